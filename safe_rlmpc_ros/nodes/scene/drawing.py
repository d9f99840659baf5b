"""RViz markers of the scene, the body, where it can be along the plan, and its clearance."""

import math
from dataclasses import dataclass
from itertools import combinations, product

import numpy as np
from geometry_msgs.msg import Point
from std_msgs.msg import ColorRGBA
from visualization_msgs.msg import Marker

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.scene.body import Sweep
from safe_rlmpc_ros.scene.scene import Scene
from safe_rlmpc_ros.scene.shapes import Box, Obstacle, Plane, Sphere

COLOURS = {
    "obstacles": (0.9, 0.2, 0.2),
    "points": (0.9, 0.5, 0.2),
    "body": (0.2, 0.7, 0.3),
    "body path": (1.0, 1.0, 1.0),
    "body tube": (0.4, 0.6, 0.9),
    "clearance": (1.0, 1.0, 1.0),
}
# Each point is a Python object, so only so many are drawn.
MAX_POINTS = 1000
MAX_OUTLINES = 10
SIDES = 24
# In metres.
LINE_WIDTH = 0.01
TEXT_HEIGHT = 0.12
PLANE_REACH = 10.0


@dataclass(frozen=True, eq=False)
class SceneView:
    """What there is to draw of one sample.

    Attributes:
        scene: The one in force.
        state: The plant's, shape (n,).
        sweep: Where the body can be along the plan, if that was verified against obstacles.
        clearance: The robot's distance from the scene, in metres.
    """

    scene: Scene
    state: Array
    sweep: Sweep | None
    clearance: float


def scene_markers(view: SceneView, frame: str) -> list[Marker]:
    """Return one marker for each of `COLOURS`. Those with nothing to show are deleted."""
    scene = view.scene
    drawn = {}
    if scene.obstacles:
        drawn["obstacles"] = np.vstack([_obstacle_lines(each) for each in scene.obstacles])
    if scene.points is not None:
        places = scene.points.places
        drawn["points"] = places[:: math.ceil(len(places) / MAX_POINTS)]
    if scene.body is not None:
        drawn["body"] = _outlines(scene.body.at(view.state[None]))
    if view.sweep is not None:
        centres = view.sweep.centres
        drawn["body path"] = np.stack([centres[:-1], centres[1:]], axis=1)
        chosen = np.linspace(0, len(centres) - 1, MAX_OUTLINES).round().astype(int)
        drawn["body tube"] = _outlines(view.sweep.rows(np.unique(chosen)))
    markers = {name: _marker(name, drawn.get(name), frame) for name in COLOURS}
    markers["points"].type = Marker.POINTS
    markers["points"].scale.x = 2 * LINE_WIDTH
    markers["points"].scale.y = 2 * LINE_WIDTH
    if math.isfinite(view.clearance):
        text = markers["clearance"]
        text.action = Marker.ADD
        text.type = Marker.TEXT_VIEW_FACING
        text.text = f"{view.clearance:.3f}m"
        text.scale.z = TEXT_HEIGHT
        if scene.body is not None:
            (text.pose.position,) = _points(view.state[list(scene.body.position)])
    return list(markers.values())


def _obstacle_lines(obstacle: Obstacle) -> Array:
    """Return line segments, shape (k, 2, d). A moving obstacle is as large as it may be by now."""
    shape = obstacle.shape
    growth = obstacle.speed * obstacle.age
    if isinstance(shape, Sphere):
        rings = [
            shape.center + (shape.radius + growth) * each for each in _rings(len(shape.center))
        ]
        return np.vstack([_closed(ring) for ring in rings])
    if isinstance(shape, Box):
        return shape.center + _box_edges(shape.size / 2 + growth) @ shape.rotation.T
    assert isinstance(shape, Plane)
    # The first of these directions is the normal, and the others lie in the plane.
    _, _, directions = np.linalg.svd(shape.normal[None])
    half_sides = np.append(0.0, np.full(len(directions) - 1, PLANE_REACH))
    return shape.point + growth * shape.normal + _box_edges(half_sides) @ directions


def _box_edges(half_sides: Array) -> Array:
    corners = np.array(list(product((-1.0, 1.0), repeat=len(half_sides))))
    edges = [pair for pair in combinations(corners, 2) if (pair[0] != pair[1]).sum() == 1]
    return np.array(edges) * half_sides


def _outlines(sweep: Sweep) -> Array:
    """Return line segments around each interval's set, in each plane of two axes."""
    segments = []
    for ring in _rings(sweep.centres.shape[1]):
        directions = np.broadcast_to(ring, (len(sweep.centres), *ring.shape))
        extents = -sweep.least_along(-directions) - sweep.centres @ ring.T
        # Each corner is where the tangent of one direction meets that of the next.
        step = math.tau / SIDES
        along = (np.roll(extents, -1, axis=1) - extents * math.cos(step)) / math.sin(step)
        tangents = np.roll(ring, -SIDES // 4, axis=0)
        corners = sweep.centres[:, None] + extents[..., None] * ring + along[..., None] * tangents
        segments += [_closed(each) for each in corners]
    return np.vstack(segments)


def _rings(dimension: int) -> list[Array]:
    """Return `SIDES` unit vectors round each plane of two axes."""
    angles = np.linspace(0.0, math.tau, SIDES, endpoint=False)
    return [
        np.outer(np.cos(angles), first) + np.outer(np.sin(angles), second)
        for first, second in combinations(np.eye(dimension), 2)
    ]


def _closed(corners: Array) -> Array:
    return np.stack([corners, np.roll(corners, -1, axis=0)], axis=1)


def _points(places: Array) -> list[Point]:
    """Return places, shape (..., d), as messages."""
    rows = places.reshape(-1, places.shape[-1])
    rows = np.pad(rows, ((0, 0), (0, 3 - rows.shape[1])))
    return [Point(x=x, y=y, z=z) for x, y, z in rows.tolist()]


def _marker(name: str, places: Array | None, frame: str) -> Marker:
    red, green, blue = COLOURS[name]
    marker = Marker(ns=name, type=Marker.LINE_LIST, color=ColorRGBA(r=red, g=green, b=blue, a=1.0))
    marker.header.frame_id = frame
    marker.scale.x = LINE_WIDTH
    if places is None or not places.size:
        marker.action = Marker.DELETE
    else:
        marker.points = _points(places)
    return marker
