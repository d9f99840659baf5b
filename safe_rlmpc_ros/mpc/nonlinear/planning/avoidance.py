"""The obstacles as rows of the planner's program. They only guide it."""

from dataclasses import dataclass

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.model.constraints import Obstacles
from safe_rlmpc_ros.mpc.nonlinear.model.dynamics import Dynamics
from safe_rlmpc_ros.scene.body import Body, Sweep
from safe_rlmpc_ros.scene.half_spaces import HalfSpaces, half_spaces

# In metres: how far plans stay from an obstacle besides their tube, unless the robot is nearer now.
ROOM = 0.01
# In metres: the least such room, which is for the solver's tolerance.
LEAST_ROOM = 1e-4
# A path that goes this share of the body's size into an obstacle, and this many metres, has run
# into it. Its nearest planes may then be on the far side.
DEEP_SHARE = 0.25
DEEP = 0.01
# In metres: a stage that is further than this from everything gets no planes.
FAR = 0.3
# Planes are found at every so many stages of a long path, and serve the stages beside those too.
STRIDE = 3
LONG_PATH = 10
# In scales: how far a path may move before its planes are found anew.
NEARBY = 0.15
# In metres: the unit of a row. It is small, so that no cost outweighs a row that has a slack.
UNIT = 0.02
# The value of a row that is not in use.
UNUSED = -1e5


@dataclass(frozen=True, eq=False)
class Planes:
    """values + slopes · δs <= 0 at each stage, for a change δs of a path's state in scales.

    Attributes:
        path: The states that they were found along, shape (stages, n).
        values: Shape (stages, rows).
        slopes: Shape (stages, rows, n).
    """

    path: Array
    values: Array
    slopes: Array

    def along(self, points: Array) -> "Planes | None":
        """Return the same planes for a plan's points, shape (stages, nz), if those are near."""
        path = points[:, : self.path.shape[1]]
        change = path - self.path
        if np.abs(change).max() > NEARBY:
            return None
        return Planes(path, self.values + (self.slopes @ change[..., None])[..., 0], self.slopes)


def padding_of(sweep: Sweep, body: Body, path: Array) -> Array:
    """Return how far a sweep reaches beyond the body along a path, shape (stages, n), in metres.

    Returns:
        For each stage the reach along each axis, and then a radius. Shape (stages, d + 1).
    """
    count = len(body.footprint)
    # Each stage is the end of the interval before it.
    intervals = np.clip(np.arange(len(path)) - 1, 0, len(sweep.radius) - 1)
    offsets = np.abs(sweep.corners[intervals, count:] - body.corners(path))
    along_axes = (offsets + sweep.half_widths[intervals, count:]).max(axis=1)
    return np.column_stack([along_axes, sweep.radius[intervals] - body.radius])


def planes_along(
    dynamics: Dynamics, obstacles: Obstacles, points: Array, padding: Array | None, last_moving: int
) -> Planes | None:
    """Return the planes that keep a plan near some points clear, unless all is far from them.

    Args:
        dynamics: For the scales.
        obstacles: What to keep clear of.
        points: The plan's, shape (stages, nz).
        padding: What the latest tube took, as `padding_of` returns it, if that is known.
        last_moving: The stage after which the state stays as it is.
    """
    body = obstacles.scene.body
    assert body is not None
    scale = dynamics.scale[: dynamics.n]
    path = points[: last_moving + 1, : dynamics.n] * scale
    ahead = dynamics.problem.sample_time * np.arange(1, len(path) + 1)
    found = _half_spaces(obstacles, body, path, ahead)
    if found is None:
        return None
    margins, slopes, entries = found
    is_still = obstacles.speeds[entries] == 0
    depth = DEEP + DEEP_SHARE * (body.radius + body.lever)
    is_inside = ((margins < -depth) & is_still).any(axis=1)
    if is_inside.any():
        # The planes of the last stage before the obstacle serve for all later ones.
        before = max(int(is_inside.argmax()) - 1, 0)
        margins[before:] = margins[before] + (path[before:] - path[before]) @ slopes[before].T
        slopes[before:] = slopes[before]

    # A robot that touches something gets no room, since that would push it out unasked.
    is_touching = obstacles.still_gap < 0
    room = 0.0 if is_touching else np.clip(obstacles.still_gap, LEAST_ROOM, ROOM)
    needed = np.full(margins.shape, room)
    if padding is not None and not is_touching:
        padding = padding[: len(path)]
        along_axes = np.abs(slopes[..., body.position]) @ padding[:, :-1, None]
        needed += along_axes[..., 0] + padding[:, -1:]

    values = np.full((len(points), margins.shape[1]), UNUSED)
    values[: len(path)] = np.maximum((needed - margins) / UNIT, UNUSED)
    scaled_slopes = np.zeros((*values.shape, dynamics.n))
    scaled_slopes[: len(path)] = -slopes * scale / UNIT
    return Planes(points[:, : dynamics.n], values, scaled_slopes)


def _half_spaces(obstacles: Obstacles, body: Body, path: Array, ahead: Array) -> HalfSpaces | None:
    """Return `half_spaces` for a path, from as few of its stages as will do."""
    stride = STRIDE if len(path) > LONG_PATH else 1
    # The last stage lasts longest, so it has planes of its own.
    stages = np.arange(len(path))
    sources = np.maximum(stages[-1] - (stages[-1] - stages + stride // 2) // stride * stride, 0)
    furthest = body.radius + body.lever + FAR
    is_near = obstacles.distances(path[:, body.position], ahead, furthest) < furthest
    chosen = np.unique(sources[is_near])
    if not len(chosen):
        return None
    placed = body.at(path[chosen], ahead[chosen])
    found = half_spaces(obstacles.scene, path[chosen], placed, obstacles.excused)
    index = np.minimum(np.searchsorted(chosen, sources), len(chosen) - 1)
    slopes = found.slopes[index]
    entries = found.entries[index]
    moved = (slopes @ (path - path[sources])[..., None])[..., 0]
    grown = obstacles.speeds[entries] * (ahead - ahead[sources])[:, None]
    has_planes = (chosen[index] == sources)[:, None]
    margins = np.where(has_planes, found.margins[index] + moved - grown, np.inf)
    return HalfSpaces(margins, slopes, entries)
