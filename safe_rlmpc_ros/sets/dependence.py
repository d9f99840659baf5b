"""Regression of each residual on the state, the input and the residual before it."""

import numpy as np
from scipy.linalg import block_diag

from safe_rlmpc_ros.arrays import Array, symmetric
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.sets.moments import Moments
from safe_rlmpc_ros.sets.noise import noise_rules

# Every status carries the moments, so those of a larger plant are not kept.
MAX_COLUMNS = 64
ROWS_PER_COLUMN = 10  # the fewest rows for each column with which a regression is tried
# Noise is taken to be at least this share of the first W.
MIN_NOISE_SHARE = 1e-3


def columns(problem: Problem) -> int:
    """Return the length of a row (w, s, a, the w before) of `Evidence.transitions`."""
    return 3 * len(problem.states) + len(problem.inputs)


def units(problem: Problem) -> tuple[Array, Array]:
    """Return the size of w, shape (n,), and that of (s, a), shape (n + m,)."""
    system = problem.system
    signals = np.delete(system.scale, np.s_[system.measured : system.nx])
    return noise_rules(problem).template.unit, signals


def scaled_scatter(problem: Problem, moments: Moments) -> Array | None:
    """Return the scatter in `units`, made positive definite, or `None` if rows are too few."""
    if len(moments.mean) != columns(problem) or moments.count < ROWS_PER_COLUMN * columns(problem):
        return None
    residual, signals = units(problem)
    n = len(residual)
    unit = np.concatenate([residual, signals, residual])
    scatter = moments.scatter / np.outer(unit, unit)
    diagonal = np.diag(scatter)
    on_residual = np.diag(moments.count * MIN_NOISE_SHARE**2 + 1e-10 * diagonal[:n])
    on_signals = 1e-10 * np.diag(diagonal[n:-n] + 1)
    return scatter + block_diag(on_residual, on_signals, on_residual)


def unexplained(scatter: Array, size: int) -> Array:
    """Return the scatter of the first `size` columns that a regression on the others leaves."""
    cross = scatter[size:, :size]
    others = scatter[size:, size:]
    return symmetric(scatter[:size, :size] - cross.T @ np.linalg.solve(others, cross))


def explained(before: Array, after: Array) -> float:
    """Return how much a regression has shrunk the scatter: tr(after^-1 before) - n.

    Times the number of rows, this follows a χ² law if the regressors have no effect.
    """
    return float(np.trace(np.linalg.solve(after, before))) - len(before)
