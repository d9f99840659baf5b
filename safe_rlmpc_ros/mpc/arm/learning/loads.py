"""Keeps the payloads and frictions that fit the torque balance of every window."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import linprog

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.arm.learning.balance import strips_of
from safe_rlmpc_ros.mpc.arm.learning.runs import Run
from safe_rlmpc_ros.mpc.arm.mpc import Arm

INFEASIBLE = 2


def narrowed_loads(
    arm: Arm, runs: Sequence[Run], least: Array, most: Array
) -> tuple[Array, Array] | None:
    """Return the ranges without what the runs refute, or `None` if that is all of them."""
    strips = [each for run in runs for each in strips_of(arm, run, least, most)]
    if not strips:
        return least, most
    rows = np.vstack([each.rows for each in strips])
    values = np.concatenate([each.values for each in strips])
    tolerances = np.concatenate([each.tolerances for each in strips])
    # In the box's own units, x within ±1, the strips are A x <= b.
    middle = (least + most) / 2
    half = (most - least) / 2
    A = np.vstack([rows * half, -rows * half])
    b = np.concatenate([tolerances + values - rows @ middle, tolerances - values + rows @ middle])
    cuts = np.abs(A).sum(axis=1) > b
    extent = _extent(A[cuts], b[cuts]) if cuts.any() else np.ones((2, len(least)))
    if extent is None:
        return None
    low = np.where(extent[0] < 1, middle - half * extent[0], least)
    high = np.where(extent[1] < 1, middle + half * extent[1], most)
    # All of the mass is within the radius, so less mass has less moment.
    moment = high[0] * arm.robot.payload.radius
    low[1:4] = np.maximum(low[1:4], -moment)
    high[1:4] = np.minimum(high[1:4], moment)
    return (low, high) if (low <= high).all() else None


def _extent(A: Array, b: Array) -> Array | None:
    """Return bounds on -x and on x, shape (2, size), for A x <= b and |x| <= 1, if any x fits.

    Each bound comes from the solver's multipliers y by weak duality: c'x <= y'b + |c - A'y|. That
    holds for any y >= 0, so an inexact answer only makes it wider.
    """
    size = A.shape[1]
    extent = np.ones((2, size))
    is_open = np.ones((2, size), dtype=bool)
    for side, index in np.ndindex(2, size):
        if not is_open[side, index]:
            continue
        direction = np.eye(size)[index] * (1 if side else -1)
        answer = linprog(-direction, A_ub=A, b_ub=b, bounds=(-1, 1), method="highs")
        if answer.status == INFEASIBLE:
            return None
        if answer.x is None:
            continue
        # A point that fits shows which other ends cannot move.
        is_open &= np.array([-answer.x, answer.x]) < 1 - 1e-9
        multipliers = np.maximum(-answer.ineqlin.marginals, 0.0)
        bound = multipliers @ b + np.abs(direction - multipliers @ A).sum()
        extent[side, index] = min(bound, 1.0)
    return extent
