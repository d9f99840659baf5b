"""The planner's question to a scene: which linear rows keep a path near this one clear?

The rows only guide a plan. Its safety rests on `clearance.clearances`.
"""

from typing import NamedTuple

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.scene.body import Body, Sweep
from safe_rlmpc_ros.scene.clearance import overlaps
from safe_rlmpc_ros.scene.points import Points
from safe_rlmpc_ros.scene.scene import Scene
from safe_rlmpc_ros.scene.separation import Separation, from_points, from_shape

# Each stage gets rows for this many of its nearest obstacles and points.
NEAREST = 4
# A flat side can touch with two corners at once.
CORNERS = 2


class HalfSpaces(NamedTuple):
    """margins + slopes · δs >= 0 at each stage, in metres, for a change δs of its state.

    Attributes:
        margins: Shape (stages, rows). A row that is not in use has an infinite one.
        slopes: Shape (stages, rows, n).
        entries: The index into `Scene.names` that each row is for, shape (stages, rows).
    """

    margins: Array
    slopes: Array
    entries: Array


def half_spaces(scene: Scene, path: Array, body: Sweep, excused: Sweep | None = None) -> HalfSpaces:
    """Return the planes that touch the nearest obstacles and points, as rows on the state.

    Args:
        scene: One that has a body, and something to keep clear of.
        path: The states, shape (stages, n).
        body: `scene.body.at(path, ...)`, with the times and whether the robot moves at each.
        excused: As for `clearances`.
    """
    assert scene.body is not None
    gaps = []
    directions = []
    entries = []
    for index, obstacle in enumerate(scene.obstacles):
        gap, direction = from_shape(body, obstacle.shape)
        if obstacle.speed:
            gap = np.where(body.is_moving, gap - obstacle.growth(body.ahead), np.inf)
        elif excused is not None:
            gap = gap + overlaps(from_shape(excused, obstacle.shape).gap)
        gaps.append(gap[:, None])
        directions.append(direction[:, None])
        entries.append(index)
    if scene.points is not None:
        gap, direction = _from_near_points(scene.body, body, scene.points, excused)
        gaps.append(gap)
        directions.append(direction)
        entries += [len(scene.obstacles)] * gap.shape[1]
    all_gaps = np.hstack(gaps)
    nearest = np.argsort(all_gaps, axis=1)[:, :NEAREST]
    chosen = np.arange(len(path))[:, None], nearest
    planes = Separation(all_gaps[chosen], np.concatenate(directions, axis=1)[chosen])
    return _corner_rows(scene.body, path, body, planes, np.array(entries)[nearest])


def _from_near_points(
    shape: Body, body: Sweep, points: Points, excused: Sweep | None
) -> Separation:
    """Return planes for a few points of each stage, shapes (stages, k) and (stages, k, d).

    The points nearest to the centre are neighbours on one wall. So the others are looked for from
    places all round the body.
    """
    stages, size = body.centres.shape
    axes = np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
    probes = body.centres[:, None] + body.reach[:, None, None] * axes
    if shape.heading is not None:
        probes = np.concatenate([probes, body.corners], axis=1)
    found = np.sort(points.tree.query(probes)[1], axis=1)
    count = found.shape[1]
    intervals = np.repeat(np.arange(stages), count)
    places = points.places[found.ravel()]
    gap, direction = from_points(body.rows(intervals), places)
    gap = gap - points.margin
    if excused is not None:
        gap += overlaps(from_points(excused.rows(0 * intervals), places).gap - points.margin)
    is_repeat = np.diff(found, axis=1, prepend=-1) == 0
    gap = np.where(is_repeat, np.inf, gap.reshape(stages, count))
    return Separation(gap, direction.reshape(stages, count, size))


def _corner_rows(
    shape: Body, path: Array, body: Sweep, planes: Separation, entries: Array
) -> HalfSpaces:
    """Return a row for each of the corners that are nearest to each plane."""
    stages, count = planes.gap.shape
    heights = planes.direction @ body.corners.swapaxes(1, 2)
    lowest = np.argsort(heights, axis=2)[..., :CORNERS]
    heights = np.take_along_axis(heights, lowest, axis=2)
    margins = planes.gap[..., None] + heights - heights[..., :1]
    corner_slopes = shape.corner_slopes(path)[np.arange(stages)[:, None, None], lowest]
    slopes = np.einsum("spd,spcdn->spcn", planes.direction, corner_slopes)
    rows = count * lowest.shape[2]
    return HalfSpaces(
        margins=margins.reshape(stages, rows),
        slopes=slopes.reshape(stages, rows, -1),
        entries=np.repeat(entries, lowest.shape[2], axis=1),
    )
