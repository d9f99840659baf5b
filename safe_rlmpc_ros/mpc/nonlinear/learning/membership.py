"""Set membership: the ranges of the unknowns that can explain some transitions.

A value is dropped only when rigorous bounds on the equations prove that it cannot. Two ways of
doing so take turns. Thin slices of one unknown cope with kinks and waves, and linear programs
tell apart unknowns that act alike.
"""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.learning.estimator import Batch
from safe_rlmpc_ros.mpc.nonlinear.learning.strips import Transitions
from safe_rlmpc_ros.mpc.nonlinear.model.cells import Cells
from safe_rlmpc_ros.mpc.nonlinear.model.dynamics import Dynamics

# Each round bounds the equations anew, within what the last has left. Another follows only if a
# range has shrunk to this share.
ROUNDS = 6
PROGRESS = 0.8
SLICES = 32
# What the programs pay for leaving the strips. It lets them prove that no p is in all of them.
PENALTY = 1e3

Ranges = tuple[Array, Array]


def consistent_ranges(
    dynamics: Dynamics, batch: Batch, low: Array, high: Array, noise: Array, counts: Array
) -> Ranges | None:
    """Return ranges within `low` and `high` that hold every p that explains the batch.

    The result is `None` only if it is proved that no p does.

    Args:
        dynamics: The equations.
        batch: The transitions.
        low: The least value that each unknown may have so far, shape (unknowns,).
        high: The greatest value that each may have.
        noise: The half-widths of a box around W in scales, shape (n,).
        counts: Into how many cells each first range is cut, shape (unknowns,).
    """
    transitions = Transitions(dynamics, batch, low, high, noise)
    is_constant = ~dynamics.equations.changes
    for _ in range(ROUNDS):
        width = high - low
        cells = Cells.covering(dynamics, low, high, counts)
        strips = transitions.strips(cells)
        lower, upper = _extremes(strips.rows, strips.bounds)
        found = _hull(dynamics, cells, lower, upper, (low, high))
        if found is None:
            return None
        if not strips.is_nearly_linear:
            for index in np.flatnonzero(is_constant & (width > 0)).tolist():
                found = _sliced(transitions, found, index)
                if found is None:
                    return None
        low, high = found
        if (high - low >= PROGRESS * width).all():
            break
    return low, high


def may_explain(dynamics: Dynamics, batch: Batch, values: Array, noise: Array) -> bool:
    """Say whether no strip rules out these values of the unknowns, which is quick to tell."""
    equations = dynamics.equations
    low = np.where(equations.changes, equations.low, values)
    high = np.where(equations.changes, equations.high, values)
    cell = Cells.covering(dynamics, low, high, np.ones(len(values)))
    return bool((Transitions(dynamics, batch, low, high, noise).strips(cell).bounds >= 0).all())


def _sliced(transitions: Transitions, ranges: Ranges, index: int) -> Ranges | None:
    """Cut one unknown's range into slices, and return the hull of those that are not refuted."""
    dynamics = transitions.dynamics
    low, high = dynamics.scaled_unknowns(np.array(ranges))
    centres = np.tile((high + low) / 2, (SLICES, 1))
    radii = np.tile((high - low) / 2, (SLICES, 1))
    radii[:, index] /= SLICES
    centres[:, index] = low[index] + radii[:, index] * (2 * np.arange(SLICES) + 1)
    slices = Cells(centres, radii)
    is_refuted = (transitions.strips(slices).bounds < -1).any(axis=1, keepdims=True)
    upper = np.where(is_refuted, -np.inf, np.ones_like(radii))
    return _hull(dynamics, slices, -np.ones_like(radii), upper, ranges)


def _hull(
    dynamics: Dynamics, cells: Cells, lower: Array, upper: Array, ranges: Ranges
) -> Ranges | None:
    """Return the part of `ranges` around what is left of each cell, given as δp within ±1."""
    is_left = (lower <= upper).all(axis=1)
    if not is_left.any():
        return None
    centres = cells.centres[is_left]
    radii = cells.radii[is_left]
    # The margin is for rounding, as the ends pass to scales and back.
    least = dynamics.unknowns((centres + lower[is_left] * radii).min(axis=0) - 1e-12)
    most = dynamics.unknowns((centres + upper[is_left] * radii).max(axis=0) + 1e-12)
    low, high = ranges
    changes = dynamics.equations.changes
    return (
        np.where(changes, low, np.clip(least, low, high)),
        np.where(changes, high, np.clip(most, low, high)),
    )


def _extremes(rows: Array, bounds: Array) -> tuple[Array, Array]:
    """Return the least and the greatest δp in each cell. They cross where it holds none."""
    cells, _, count = rows.shape
    lower, upper = -np.ones((cells, count)), np.ones((cells, count))
    is_empty = (bounds < -1).any(axis=1)
    lower[is_empty] = 2.0
    if count == 1:
        # Each row is then ±1, or 0 where the strip says nothing about p.
        slopes = rows[..., 0]
        with np.errstate(all="ignore"):
            ends = bounds / slopes
        lower[:, 0] = np.maximum(lower[:, 0], np.where(slopes < 0, ends, -1.0).max(axis=1))
        upper[:, 0] = np.where(slopes > 0, ends, 1.0).min(axis=1, initial=1.0)
        return lower, upper
    costs = np.vstack([np.eye(count), -np.eye(count)])
    for cell in np.flatnonzero(~is_empty & (bounds < 1).any(axis=1)):
        cuts = bounds[cell] < 1
        A, b = rows[cell, cuts], bounds[cell, cuts]
        # All of a cell's programs are the blocks of one, since a call costs more than its work.
        result = linprog(
            np.hstack([costs, np.full((2 * count, 1), PENALTY)]).ravel(),
            sparse.kron(sparse.identity(2 * count), np.hstack([A, -np.ones((len(A), 1))])),
            np.tile(b, 2 * count),
            bounds=([(-1, 1)] * count + [(0, None)]) * 2 * count,
            method="highs",
        )
        if result.status == 0:
            # Any multipliers give a true bound, by weak duality, so the solver need not be right.
            prices = np.maximum(-np.nan_to_num(result.ineqlin.marginals), 0.0)
            prices = prices.reshape(2 * count, -1)
            least = -np.abs(costs + prices @ A).sum(axis=1) - prices @ b
            lower[cell] = np.maximum(least[:count], -1)
            upper[cell] = np.minimum(-least[count:], 1)
    return lower, upper
