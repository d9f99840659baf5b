"""The verifier's question to a scene: how far does a sweep stay from everything in it?"""

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.scene.body import Sweep
from safe_rlmpc_ros.scene.points import Points
from safe_rlmpc_ros.scene.scene import Scene
from safe_rlmpc_ros.scene.separation import from_points, from_shape
from safe_rlmpc_ros.scene.shapes import Obstacle

# An overlap that is excused may grow by this much, in metres, which is only rounding.
ROUNDING = 1e-9
# Pairs of an interval and a point are judged in blocks of this many, to bound the memory.
BLOCK = 20_000


def clearances(scene: Scene, sweep: Sweep, excused: Sweep | None = None) -> Array:
    """Return a lower bound on each distance, in metres. It is tight where it is near zero.

    A moving obstacle has grown by its speed until each interval's end. It counts only while the
    robot may move, since no robot can promise that nothing runs into it.

    Args:
        scene: The obstacles and the points.
        sweep: Where the body can be.
        excused: The body as it is now, with one interval. If this is given, each still obstacle and
            point counts as smaller by as much as the body overlaps it already. So a robot that is
            too close may stay or move away, but go no deeper.

    Returns:
        Shape (intervals, entries), for the entries of `scene.names`.
    """
    columns = [_from_obstacle(sweep, obstacle, excused) for obstacle in scene.obstacles]
    if scene.points is not None:
        columns.append(_from_all_points(sweep, scene.points, excused))
    return np.array(columns).reshape(len(columns), len(sweep.radius)).T


def distances_now(scene: Scene, state: Array) -> Array:
    """Return the body's distance in a state, shape (n,), from each entry of `scene.names`.

    A moving obstacle is taken where it was last seen.
    """
    assert scene.body is not None
    body = scene.body.at(state[None])
    found = [from_shape(body, obstacle.shape).gap[0] for obstacle in scene.obstacles]
    points = scene.points
    if points is not None:
        nearest, _ = points.tree.query(body.centres)
        # No point beyond this radius can be closer to the body than the one nearest to its centre.
        intervals, chosen = points.within(body.centres, nearest + scene.body.lever * 2 + ROUNDING)
        found.append(from_points(body.rows(intervals), points.places[chosen]).gap.min())
    return np.array(found)


def overlaps(gaps: Array) -> Array:
    """Return what is excused of some present gaps: the depth of each overlap, or else zero."""
    return np.where(gaps < 0, ROUNDING - gaps, 0.0)


def _from_obstacle(sweep: Sweep, obstacle: Obstacle, excused: Sweep | None) -> Array:
    growth = obstacle.growth(sweep.ahead)
    gap = obstacle.shape.distance(sweep.centres)[0] - sweep.reach
    if not (gap > growth).all():
        gap = np.maximum(gap, from_shape(sweep, obstacle.shape).gap)
    if obstacle.speed:
        return np.where(sweep.is_moving, gap - growth, np.inf)
    if excused is not None:
        gap = gap + overlaps(from_shape(excused, obstacle.shape).gap)
    return gap


def _from_all_points(sweep: Sweep, points: Points, excused: Sweep | None) -> Array:
    reach = sweep.reach + points.margin
    nearest, _ = points.tree.query(sweep.centres)
    gap = nearest - reach
    (doubtful,) = np.nonzero(gap < 0)
    if not len(doubtful):
        return gap
    # Every point outside an interval's ball is clear of it. Those inside are judged one by one.
    balls, members = points.within(sweep.centres[doubtful], reach[doubtful])
    gap[doubtful] = 0.0
    for start in range(0, len(balls), BLOCK):
        intervals = doubtful[balls[start : start + BLOCK]]
        places = points.places[members[start : start + BLOCK]]
        each = from_points(sweep.rows(intervals), places).gap - points.margin
        if excused is not None:
            now = from_points(excused.rows(0 * intervals), places).gap - points.margin
            each += overlaps(now)
        is_short = ~(each >= 0)
        np.minimum.at(gap, intervals[is_short], each[is_short])
    return gap
