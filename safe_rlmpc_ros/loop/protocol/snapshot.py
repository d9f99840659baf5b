"""A picture of the scene and of the plan's tube, for the record. Nothing is decided from it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.loop.protocol.tick import MAX_NAME
from safe_rlmpc_ros.mpc.policy import Decision
from safe_rlmpc_ros.problem.parsing.scene import MAX_OBSTACLES
from safe_rlmpc_ros.scene.body import Sweep
from safe_rlmpc_ros.scene.scene import Scene
from safe_rlmpc_ros.scene.shapes import Box, Obstacle, Plane, Shape, Sphere

MAX_POINTS = 360
MAX_INTERVALS = 16
# No snapshot has more characters than this in JSON.
MAX_LENGTH = 2**19
# The tube is outlined by its extent along these, in the body's first two coordinates.
_ANGLES = np.linspace(0, 2 * np.pi, 24, endpoint=False)
DIRECTIONS = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])
# Each shape's class, and how many axes each of its fields has.
_SHAPES: dict[str, tuple[type[Shape], dict[str, int]]] = {
    "sphere": (Sphere, {"center": 1, "radius": 0}),
    "box": (Box, {"center": 1, "size": 1, "rotation": 2}),
    "plane": (Plane, {"point": 1, "normal": 1}),
}


@dataclass(frozen=True, eq=False)
class Snapshot:
    """One sample's scene, in d dimensions and at a bounded size.

    Attributes:
        obstacles: Each where it was last seen.
        points: An even selection of the scene's, to a millimetre. Shape (k, d).
        limits: A row (index into (s, a), least, greatest) for each narrower limit. An open side is
            infinite.
        tube: How far the body can reach along `DIRECTIONS` in some intervals of the plan. Shape
            (intervals, directions).
    """

    obstacles: tuple[Obstacle, ...]
    points: Array
    limits: Array
    tube: Array

    def as_dict(self) -> dict[str, Any]:
        """Return it as JSON can hold it."""
        return {
            "obstacles": [_obstacle_as_dict(obstacle) for obstacle in self.obstacles],
            "points": self.points.tolist(),
            "limits": [[_or_none(value) for value in row] for row in self.limits.tolist()],
            "tube": self.tube.tolist(),
        }

    @classmethod
    def from_dict(cls, content: Any, dimension: int) -> Snapshot:
        """Return what `as_dict` wrote, or raise `KeyError`, `TypeError` or `ValueError`."""
        if len(content["obstacles"]) > 2 * MAX_OBSTACLES:
            raise ValueError("its scene has too many obstacles")
        limits = np.array(content["limits"], dtype=float).reshape(-1, 3)
        return cls(
            obstacles=tuple(_obstacle(each, dimension) for each in content["obstacles"]),
            points=_rows(content["points"], dimension, MAX_POINTS),
            limits=np.where(np.isnan(limits), [0, -np.inf, np.inf], limits),
            tube=_rows(content["tube"], len(DIRECTIONS), MAX_INTERVALS),
        )


def snapshot_of(scene: Scene, decision: Decision | None) -> Snapshot | None:
    """Return a scene and the tube behind a decision in it, unless the scene is empty."""
    if scene.is_empty:
        return None
    points = np.zeros((0, 0))
    if scene.points is not None:
        places = scene.points.places
        points = places[:: math.ceil(len(places) / MAX_POINTS)].round(3)
    limits = [(index, scene.lower[index], scene.upper[index]) for index in scene.narrowed]
    return Snapshot(
        obstacles=scene.obstacles,
        points=points,
        limits=np.reshape(limits, (-1, 3)),
        tube=_outline(None if decision is None else decision.body_sweep()),
    )


def _outline(sweep: Sweep | None) -> Array:
    if sweep is None or not len(sweep.radius):
        return np.zeros((0, len(DIRECTIONS)))
    intervals, _, dimension = sweep.corners.shape
    directions = np.pad(DIRECTIONS, ((0, 0), (0, dimension - 2)))
    extents = -sweep.least_along(np.broadcast_to(-directions, (intervals, *directions.shape)))
    # Neighbouring intervals are joined, so that the outlines still cover the whole tube.
    starts = np.arange(0, intervals, math.ceil(intervals / MAX_INTERVALS))
    joined = np.maximum.reduceat(extents, starts)
    return joined[np.isfinite(joined).all(axis=1)].round(3)


def _obstacle_as_dict(obstacle: Obstacle) -> dict[str, Any]:
    kind = type(obstacle.shape).__name__.lower()
    fields = {
        name: np.round(getattr(obstacle.shape, name), 5).tolist() for name in _SHAPES[kind][1]
    }
    return {"name": obstacle.name[:MAX_NAME], "shape": kind, **fields, "speed": obstacle.speed}


def _obstacle(content: Any, dimension: int) -> Obstacle:
    shape_type, axes = _SHAPES[content["shape"]]
    fields = {name: _finite(content[name], (dimension,) * count) for name, count in axes.items()}
    speed = float(_finite(content["speed"], ()))
    return Obstacle(str(content["name"])[:MAX_NAME], shape_type(**fields), speed)


def _rows(values: Any, columns: int, most: int) -> Array:
    if len(values) > most:
        raise ValueError(f"its scene has {len(values)} rows where the limit is {most}")
    return _finite(values, (len(values), columns))


def _finite(values: Any, shape: tuple[int, ...]) -> Array:
    array = np.array(values, dtype=float).reshape(shape)
    if not np.isfinite(array).all():
        raise ValueError("a number of its scene is not finite")
    return array


def _or_none(value: float) -> float | None:
    return value if math.isfinite(value) else None
