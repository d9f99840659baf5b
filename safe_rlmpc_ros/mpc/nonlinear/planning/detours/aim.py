"""Moves an objective's aim round an obstacle.

In front of an obstacle, every plan of one horizon may end further from the target than standing
does. So the aim moves to where the target would be if the shortest way round were straight.
"""

from dataclasses import replace

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.planning.detours.grid import Grid
from safe_rlmpc_ros.mpc.nonlinear.planning.detours.roadmap import Roadmap
from safe_rlmpc_ros.mpc.nonlinear.planning.detours.space import Space
from safe_rlmpc_ros.mpc.nonlinear.planning.objective import MAX_DISTANCE, Objective
from safe_rlmpc_ros.mpc.nonlinear.planning.trials import Trials

# A trajectory is left this share of its blocked stretch before that.
RUN_UP = 0.5
# In scales: how far beyond its last row a trajectory is tried for a free place.
ONWARD = np.geomspace(0.02, 4.0, 24)
# A detour keeps clear of where a moving obstacle can get while a plan stops, and this many samples.
LEAD_SAMPLES = 5


def aimed_round_obstacles(objective: Objective, trials: Trials) -> Objective:
    """Return `objective` with its aim on a way round, whose waypoints `trials` then keeps."""
    space = None if objective.desired is not None else _space(trials)
    known = trials.waypoints
    trials.waypoints = None
    if space is None:
        return objective
    if known is not None and known.shape[1] != len(space.axes):
        known = None
    objective, trials.waypoints = _guided(objective, space, trials.x, known, trials.sample)
    return objective


def _space(trials: Trials) -> Space | None:
    """Return where detours are looked for, if anywhere."""
    problem = trials.dynamics.problem
    if trials.constraints.obstacles is None:
        return problem.derived(Roadmap.of)
    if trials.situation.is_stopped:
        return None
    samples = trials.ending.braking_stages + trials.ending.stop_stages + LEAD_SAMPLES
    lead_time = samples * problem.sample_time
    return Grid(trials.dynamics, trials.constraints, trials.x, lead_time)


def _guided(
    objective: Objective, space: Space, x: Array, known: Array | None, sample: int
) -> tuple[Objective, Array | None]:
    """Return `objective` with its aim round any obstacle, and the waypoints that lead there.

    Args:
        objective: A target or a trajectory.
        space: Says what is blocked, and finds ways.
        x: The present state in scales.
        known: The waypoints of the last sample, shape (waypoints, axes).
        sample: Counts the samples.
    """
    axes = space.axes
    here = x[axes]
    target = np.array(objective.target)
    rows = np.clip(np.atleast_2d(target)[:, axes], here - MAX_DISTANCE, here + MAX_DISTANCE)
    rows = np.clip(rows, space.lower, space.upper)
    line = np.vstack([here, rows])
    is_open = space.are_open(line[:-1], line[1:])
    end = None if is_open.all() else _exit(space, rows)
    if end is None:
        return objective, None
    kept = _rows_to_keep(space, np.vstack([line, end]), entry=int(is_open.argmin()))
    start = line[kept]
    waypoints = space.waypoints(start, end, known, sample)
    if waypoints is None or (space.nears_blocked_ends and not len(waypoints)):
        return objective, waypoints
    way = np.vstack([start, waypoints, end])
    pieces = space.lengths(np.diff(np.vstack([rows[kept:], end]), axis=0))
    left = pieces[::-1].cumsum()[::-1]
    ahead = np.maximum(space.length(way) - left, 0.0)[:, None]
    direction = (way[1] - start) / (space.lengths(way[1] - start) + 1e-12)
    np.atleast_2d(target)[kept:, axes] = start + ahead * direction
    return replace(objective, target=target), waypoints


def _rows_to_keep(space: Space, line: Array, entry: int) -> int:
    """Return how many rows come before the turn-off, if `line` is blocked after its `entry`."""
    beyond = line[entry + 1 :]
    chord = space.lengths(beyond[space.are_free(beyond).argmax()] - line[entry])
    is_early = space.lengths(line[: entry + 1] - line[entry]) >= RUN_UP * chord
    return int(np.flatnonzero(is_early).max(initial=0))


def _exit(space: Space, rows: Array) -> Array | None:
    """Return the last row, or where a trajectory that goes straight on is free again."""
    last = rows[-1]
    if space.are_free(last):
        return last
    if len(rows) > 1 and (last != rows[-2]).any():
        step = last - rows[-2]
        onward = last + ONWARD[:, None] * step / np.abs(step).max()
        is_within = ((space.lower <= onward) & (onward <= space.upper)).all(axis=1)
        is_free = space.are_free(onward) & is_within
        if is_free.any():
            return onward[is_free.argmax()]
    return last if space.nears_blocked_ends else None
