"""Convex polytopes with few corners around each link, padded so that they hold all of it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import ConvexHull

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.arm.collision.surfaces import CUBE, around_unit_ball, pieces_of, placed
from safe_rlmpc_ros.problem.robot.description import Robot
from safe_rlmpc_ros.problem.robot.extra import library
from safe_rlmpc_ros.scene.shapes import Box, Sphere

CORNERS = 64
CORNERS_ADDED_AT_ONCE = 4
# In metres: a hull that is this near to its link needs no more corners.
CLOSE_ENOUGH = 5e-4
PAYLOAD = "the payload"


@dataclass(frozen=True, eq=False)
class Hull:
    """A link, or a piece of one, is within `padding` metres of the convex hull of `corners`.

    Attributes:
        joint: The moving joint in whose frame all this is given, or -1 for the base.
        corners: Shape (corners, 3).
        normals: The faces' outward unit normals, shape (faces, 3).
        convex: The hull as coal takes it.
    """

    name: str
    joint: int
    corners: Array
    normals: Array
    padding: float
    convex: Any


def hulls_of(robot: Robot) -> list[Hull]:
    """Return the hulls of each link that has a shape, and that of the payload if it has one.

    Raises:
        ProblemError: If a mesh cannot be read.
    """
    hulls = [
        _hull(link.name, link.joint, piece) for link in robot.links for piece in pieces_of(link)
    ]
    shape = robot.payload.shape
    tool = robot.tool_link
    if isinstance(shape, Sphere):
        points = shape.center + shape.radius * around_unit_ball()
        hulls.append(_hull(PAYLOAD, tool.joint, placed(tool.origin, points)))
    elif isinstance(shape, Box):
        points = shape.center + (CUBE * shape.size) @ shape.rotation.T
        hulls.append(_hull(PAYLOAD, tool.joint, placed(tool.origin, points)))
    return hulls


def _hull(name: str, joint: int, points: Array) -> Hull:
    """Take the points that are furthest outside as corners, and pad for those that are left."""
    # A small cube gives a flat or tiny shape the volume that Qhull needs.
    points = np.vstack([points, points.mean(axis=0) + CLOSE_ENOUGH * CUBE])
    points = points[ConvexHull(points).vertices]
    chosen = _spanning(points)
    while True:
        hull = ConvexHull(points[chosen])
        heights = points @ hull.equations[:, :3].T + hull.equations[:, 3]
        room = min(CORNERS - len(chosen), CORNERS_ADDED_AT_ONCE)
        if not room or heights.max() <= CLOSE_ENOUGH:
            break
        highest = heights.argmax(axis=0)[np.argsort(-heights.max(axis=0))].tolist()
        chosen += [index for index in dict.fromkeys(highest) if index not in chosen][:room]
    convex = _convex(hull)
    padding = _furthest(convex, hull, points[heights.max(axis=1) > 1e-9])
    return Hull(name, joint, hull.points, hull.equations[:, :3], padding + 1e-9, convex)


def _spanning(points: Array) -> list[int]:
    """Return four of the points that are far from lying in a plane."""
    chosen = [int(points[:, 0].argmin())]
    rest = points - points[chosen[0]]
    for _ in range(3):
        chosen.append(int(np.linalg.norm(rest, axis=1).argmax()))
        direction = rest[chosen[-1]] / np.linalg.norm(rest[chosen[-1]])
        rest = rest - np.outer(rest @ direction, direction)
    return chosen


def _convex(hull: ConvexHull) -> Any:
    coal = library("coal")
    corners = coal.StdVec_Vec3s()
    corners.extend(list(hull.points[hull.vertices]))
    places = {index: place for place, index in enumerate(hull.vertices.tolist())}
    triangles = coal.StdVec_Triangle()
    for face in hull.simplices.tolist():
        triangles.append(coal.Triangle(*(places[index] for index in face)))
    return coal.Convex(corners, triangles)


def _furthest(convex: Any, hull: ConvexHull, points: Array) -> float:
    """Return a bound on how far any of the points is from the hull."""
    if not len(points):
        return 0.0
    coal = library("coal")
    request = coal.DistanceRequest()
    result = coal.DistanceResult()
    dot = coal.Sphere(0.0)
    origin = coal.Transform3s()
    nearest = np.empty_like(points)
    for row, point in enumerate(points):
        result.clear()
        coal.distance(convex, origin, dot, coal.Transform3s(point), request, result)
        nearest[row] = result.getNearestPoint1()
    # Whatever the solver answered, this draws it into the hull. So the distances are upper bounds.
    centre = hull.points.mean(axis=0)
    depths = -(hull.equations[:, :3] @ centre + hull.equations[:, 3])
    offsets = np.nan_to_num(nearest - centre)
    outside = np.maximum((offsets @ hull.equations[:, :3].T / depths).max(axis=1), 1.0)
    return float(np.linalg.norm(centre + offsets / outside[:, None] - points, axis=1).max())
