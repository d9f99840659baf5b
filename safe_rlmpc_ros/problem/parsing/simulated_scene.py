"""The scene of a simulation: `simulation.lidar`, and a schedule entry's obstacles and limits."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from safe_rlmpc_ros.arrays import frozen
from safe_rlmpc_ros.problem.parsing.limits import signal_range
from safe_rlmpc_ros.problem.parsing.scene import FURTHEST, SHAPES, parse_obstacles
from safe_rlmpc_ros.problem.parsing.section import Section
from safe_rlmpc_ros.problem.schema import Outline
from safe_rlmpc_ros.problem.simulation import LidarSettings, ScheduledObstacle
from safe_rlmpc_ros.scene.shapes import Box, Obstacle, Sphere

LIDAR_KEYS = ("rays", "range", "noise", "obstacles")
RAYS = (8, 100_000)


def parse_lidar(simulation: Section, dimension: int) -> LidarSettings | None:
    """Validate `simulation.lidar`, for a robot in so many dimensions."""
    if "lidar" not in simulation:
        return None
    section = simulation.section("lidar", LIDAR_KEYS)
    if dimension != 2:
        cause = "it needs a robot in a plane, as in body: {position: [x, y], radius: 0.2}"
        raise simulation.error("lidar", cause)
    obstacles = parse_obstacles(section, dimension)
    for obstacle in obstacles:
        if obstacle.speed:
            cause = "a scan's points count as still. Put what moves in simulation.schedule"
            raise section.error(f"obstacles.{obstacle.name}.speed", cause)
    return LidarSettings(
        rays=section.integer("rays", 720, RAYS),
        range=section.number("range", 10, (0, 1e6), "(]"),
        noise=section.number("noise", 0.01, (0, 1e6)),
        obstacles=obstacles,
    )


def parse_scheduled_obstacles(
    entry: Section, dimension: int, seconds: float
) -> tuple[ScheduledObstacle, ...]:
    """Validate the `obstacles` of an entry that lasts so many seconds."""
    given = entry.raw("obstacles", {})
    # Without their waypoints, they are written as the file's own are.
    shapes = given
    if isinstance(given, Mapping):
        shapes = {
            name: _without_waypoints(keys) for name, keys in given.items() if keys is not None
        }
    plain = Section(
        entry.document, entry.place("").rstrip("."), {"obstacles": shapes}, ["obstacles"]
    )
    obstacles = parse_obstacles(plain, dimension)
    named = entry.section("obstacles", list(given))
    return tuple(
        _scheduled(named.section(name, (*SHAPES, "speed", "waypoints")), obstacle, seconds)
        for name, obstacle in zip(shapes, obstacles, strict=True)
    )


def parse_scheduled_limits(entry: Section, outline: Outline) -> dict[str, Any]:
    """Validate the form of an entry's `limits`. A simulation compares them with the file's."""
    section = entry.section("limits", (*outline.states, *outline.inputs))
    ranges = {name: signal_range(section, name) for name in section}
    return {
        name: [float(end) if np.isfinite(end) else None for end in ends]
        for name, ends in ranges.items()
    }


def _without_waypoints(keys: Any) -> Any:
    if not isinstance(keys, Mapping):
        return keys
    return {key: value for key, value in keys.items() if key != "waypoints"}


def _scheduled(section: Section, obstacle: Obstacle, seconds: float) -> ScheduledObstacle:
    given = {kind: section.raw(kind) for kind in SHAPES if kind in section}
    if "waypoints" not in section:
        return ScheduledObstacle(obstacle, {**given, "speed": obstacle.speed})
    shape = obstacle.shape
    if not isinstance(shape, (Sphere, Box)):
        raise section.error("waypoints", "only a sphere or a box can move")
    waypoints = np.vstack([shape.center, section.matrix("waypoints", None, len(shape.center))])
    longest_leg = np.linalg.norm(np.diff(waypoints, axis=0), axis=1).max()
    top_speed = float(longest_leg * (len(waypoints) - 1) / seconds)
    if max(np.abs(waypoints).max(), top_speed) > FURTHEST:
        raise section.error("waypoints", f"they are over the limit of {FURTHEST:g} m, or m/s")
    speed = obstacle.speed if "speed" in section else top_speed
    return ScheduledObstacle(
        obstacle=Obstacle(obstacle.name, shape, speed),
        given={**given, "speed": speed},
        waypoints=frozen(waypoints),
        top_speed=top_speed,
    )
