"""The verifier's question to a scene: how far does a sweep stay from everything in it?"""

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.scene.body import Sweep
from safe_rlmpc_ros.scene.points import Points
from safe_rlmpc_ros.scene.scene import Scene
from safe_rlmpc_ros.scene.separation import from_faces, from_points, from_shape
from safe_rlmpc_ros.scene.shapes import Obstacle

# An overlap that is excused may grow by this much, in metres, which is only rounding.
ROUNDING = 1e-9
# Points are judged in blocks of this many, to bound the memory.
BLOCK = 1024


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
    if scene.points is not None:
        found.append(_from_nearest_point(body, scene.points, scene.body.lever))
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
    """Judge the points in three rounds, each of which leaves few to the next and dearer one."""
    # 1. Most intervals have no point in the ball around them.
    nearest, _ = points.tree.query(sweep.centres)
    gap = nearest - sweep.reach - points.margin
    (doubtful,) = np.nonzero(~(gap >= 0))
    if not len(doubtful):
        return gap
    gap[doubtful] = 0.0
    near = sweep.rows(doubtful)
    candidates = points.around(near.centres, near.reach + points.margin)
    for start in range(0, len(candidates), BLOCK):
        block = candidates[start : start + BLOCK]
        # 2. Most points near the others are outside that ball, or beyond one of the faces.
        intervals, members = np.nonzero(~(from_faces(near, block) >= points.margin))
        if not len(intervals):
            continue
        # 3. The rest are separated one by one.
        places = block[members]
        each = from_points(near.rows(intervals), places).gap - points.margin
        if excused is not None:
            now = from_points(excused.rows(0 * intervals), places).gap - points.margin
            each += overlaps(now)
        np.minimum.at(gap, doubtful[intervals], each)
    return gap


def _from_nearest_point(body: Sweep, points: Points, lever: float) -> float:
    # For one centre, to measure every point is quicker than to build the tree.
    apart = points.places - body.centres[0]
    nearest = np.sqrt(np.einsum("ij,ij->i", apart, apart).min())
    if not lever:
        return float(nearest - body.radius[0])
    # A point further out than this cannot be closer to the body than the one nearest its centre.
    candidates = points.around(body.centres, nearest + body.reach + ROUNDING)
    (bounds,) = from_faces(body, candidates)
    (likeliest,) = from_points(body, candidates[[bounds.argmin()]]).gap
    rivals = candidates[bounds < likeliest]
    gaps = from_points(body.rows(np.zeros(len(rivals), dtype=int)), rivals).gap
    return float(gaps.min(initial=likeliest))
