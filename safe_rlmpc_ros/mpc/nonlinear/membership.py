"""Set membership: the ranges of the unknowns that can explain some transitions.

Along any direction c, a transition confines p to a strip, since all else in it is bounded:

    |c'(s+ - F) - c'F_p δp| <= |c'F_d| 1 + |c|' w + the terms of higher order

Two linear programs for each unknown then bound it within all the strips of one cell.
"""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.learning.estimator import Batch
from safe_rlmpc_ros.mpc.nonlinear.cells import Cells
from safe_rlmpc_ros.mpc.nonlinear.dynamics import Dynamics

# Each round expands the equations anew, within what the last has left.
ROUNDS = 3
# The second-order terms count this many times, which leaves room for those of higher order.
MARGIN = 2.0
# What the programs pay for leaving the strips. It lets them prove that no p is in all of them.
PENALTY = 1e3


def consistent_ranges(
    dynamics: Dynamics, batch: Batch, low: Array, high: Array, noise: Array, counts: Array
) -> tuple[Array, Array] | None:
    """Return ranges within `low` and `high` that hold every p that explains the batch, or `None`.

    Args:
        dynamics: The equations.
        batch: The transitions.
        low: With `high`, the ranges so far, shape (np,).
        noise: The half-widths of a box around W in scales, shape (n,).
        counts: As in `Design`.
    """
    changes = dynamics.equations.changes
    for _ in range(ROUNDS):
        cells = Cells.covering(dynamics, low, high, counts)
        lower, upper = _bounds(*_strips(dynamics, batch, cells, noise))
        if not (is_possible := (lower <= upper).all(axis=1)).any():
            return None
        least = dynamics.unknowns((cells.centres + lower * cells.radii)[is_possible].min(axis=0))
        most = dynamics.unknowns((cells.centres + upper * cells.radii)[is_possible].max(axis=0))
        width = high - low
        low, high = (
            np.where(changes, old, np.clip(new, low, high))
            for old, new in ((low, least), (high, most))
        )
        if (high - low >= 0.8 * width).all():
            break
    return low, high


def _strips(dynamics: Dynamics, batch: Batch, cells: Cells, noise: Array) -> tuple[Array, Array]:
    """Return rows δp <= bounds for δp within ±1, shapes (cells, strips, np) and (cells, strips)."""
    n, nd, own, changes = (
        dynamics.n,
        dynamics.nd,
        dynamics.own,
        dynamics.equations.changes,
    )
    z = np.hstack([batch.states, batch.actions]) / dynamics.scale
    after = batch.next_states[:, :n] / dynamics.scale[:n]
    v = dynamics.arguments(np.tile(z, (len(cells.centres), 1, 1)), cells.centres[:, None])
    # The margin keeps a slight misfit of the model from ruling the truth out.
    inflation = 1 + dynamics.problem.noise.margin
    spread = np.ones((*v.shape[:2], nd + dynamics.np))
    v[..., own : own + nd], spread[..., :nd] = _disturbances(dynamics, batch, inflation)
    spread[..., nd:] = cells.radii[:, None]
    with np.errstate(all="ignore"):
        y, slope, curvature = dynamics.expansion(v)
    is_finite = np.isfinite(
        y[..., :n].sum(2) + curvature[:, :, :n].sum((2, 3, 4)) + slope[:, :, :n].sum((2, 3))
    )
    slope = np.nan_to_num(slope[:, :, :n, own:], posinf=0, neginf=0) * spread[:, :, None]
    terms = np.nan_to_num(curvature[:, :, :n, own:, own:], posinf=0, neginf=0)
    terms = (terms * spread[:, :, None, None] * spread[:, :, None, :, None]).reshape(
        *v.shape[:2], n, -1
    )

    box = np.broadcast_to(np.diag(inflation * noise + 1e-9), (*v.shape[:2], n, n))
    parts = [slope[..., :nd], slope[..., nd:][..., changes], MARGIN / 2 * terms, box]
    others, effect = np.concatenate(parts, axis=3), slope[..., nd:] * ~changes
    # Generalised least squares finds the directions in which p shows best: alone, and together.
    clearest = np.linalg.pinv(others @ others.swapaxes(2, 3), 1e-14, hermitian=True) @ effect
    apart = clearest @ np.linalg.pinv(effect.swapaxes(2, 3) @ clearest, 1e-10, hermitian=True)
    directions = np.concatenate([clearest, apart, box], axis=3).swapaxes(2, 3)
    rows, width = directions @ effect, np.abs(directions @ others).sum(axis=3)
    seen = (directions @ np.nan_to_num(after - y[..., :n])[..., None])[..., 0]
    width = np.where(is_finite[..., None], width, np.inf)
    size = np.maximum(np.abs(rows).sum(axis=3), 1e-300)
    rows = np.concatenate([rows / size[..., None], -rows / size[..., None]], axis=2)
    with np.errstate(over="ignore"):
        bounds = np.concatenate([(width + seen) / size, (width - seen) / size], axis=2)
    return rows.reshape(len(v), -1, dynamics.np), np.clip(bounds.reshape(len(v), -1), -2, 2)


def _disturbances(dynamics: Dynamics, batch: Batch, inflation: float) -> tuple[Array, Array]:
    """Return the middle and the half-width of each d in each transition, shape (samples, nd).

    A switch such as dry friction is known, while the plant is clearly to one side of it.
    """
    equations, n = dynamics.equations, dynamics.n
    middle = np.zeros((len(batch.states), dynamics.nd))
    half = middle + inflation
    if (switches := equations.switches) is not None:
        acting = np.hstack([batch.states, batch.actions])[:, dynamics.problem.system.acting]
        before, after = (
            switches.arguments(s[:, :n], acting)[0] for s in (batch.states, batch.next_states)
        )
        nearest = np.minimum(np.abs(before), np.abs(after)) - np.abs(after - before)
        least = np.where(nearest > 0, np.tanh(nearest), -1.0)
        own, copies = len(equations.disturbances), 2 if equations.duration else 1
        middle[:, own : own + switches.count] = np.sign(before) * (1 + least) / 2
        half[:, own : own + copies * switches.count] = np.tile((1 - least) / 2, copies)
    return middle, half


def _bounds(rows: Array, bounds: Array) -> tuple[Array, Array]:
    """Return the least and the greatest δp in each cell. They cross where it holds none."""
    cells, _, count = rows.shape
    lower, upper = -np.ones((cells, count)), np.ones((cells, count))
    is_empty = (bounds < -1).any(axis=1)
    lower[is_empty] = 2.0
    costs = np.vstack([np.eye(count), -np.eye(count)])
    for cell in np.flatnonzero(~is_empty & (bounds < 1).any(axis=1)):
        A, b = rows[cell, bounds[cell] < 1], bounds[cell, bounds[cell] < 1]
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
            prices = np.maximum(-np.nan_to_num(result.ineqlin.marginals), 0.0).reshape(
                2 * count, -1
            )
            least = -np.abs(costs + prices @ A).sum(axis=1) - prices @ b
            lower[cell], upper[cell] = np.maximum(least[:count], -1), np.minimum(-least[count:], 1)
    return lower, upper
