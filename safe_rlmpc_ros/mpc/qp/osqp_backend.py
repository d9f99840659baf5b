"""OSQP, a first-order solver, whose rough answer is polished to the accuracy that limits need."""

import math
import time

import numpy as np
import osqp
from scipy import sparse
from scipy.optimize import nnls

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.qp.backend import SolverOptions

_INFINITY = 1e30
_MAX_POLISHING_ROUNDS = 30


class OsqpBackend:
    """A kept OSQP workspace."""

    def __init__(self, rows: Array, options: SolverOptions) -> None:
        count, size = rows.shape
        self._rows = rows
        # Only the multipliers are polished, so OSQP's own y is of no use.
        self.minimiser: Array | None = None
        self._may_polish_unsolved = options.max_iterations is None and options.time_limit is None
        self._solver = osqp.OSQP()
        self._solver.setup(
            P=sparse.identity(size, format="csc"),
            q=np.zeros(size),
            A=sparse.csc_matrix(rows),
            l=-np.ones(count),
            u=np.ones(count),
            eps_abs=1e-5,
            eps_rel=1e-5,
            max_iter=options.max_iterations or 2000,
            # OSQP's default interval depends on timing, which would make runs differ under load.
            adaptive_rho_interval=25,
            verbose=False,
        )

    def multipliers(
        self, lower: Array, upper: Array, start: Array | None, seconds: float | None
    ) -> Array | None:
        """Return the multipliers, starting from the last solution unless there is a `start`."""
        if (lower > upper).any():
            return None
        self._solver.update(l=np.maximum(lower, -_INFINITY), u=np.minimum(upper, _INFINITY))
        deadline = math.inf
        if seconds is not None:
            deadline = time.perf_counter() + seconds
            # OSQP 0.6 refuses a call that changes nothing but the time limit.
            self._solver.update_settings(time_limit=seconds, verbose=False)
        if start is not None:
            self._solver.warm_start(x=np.zeros(self._rows.shape[1]), y=np.zeros(len(lower)))
        no_raising = {"raise_error": False} if osqp.__version__ >= "1" else {}
        result = self._solver.solve(**no_raising)
        solved = result.info.status.startswith("solved")
        if not (solved or self._may_polish_unsolved):
            return None
        guess = np.nan_to_num(result.y) if solved else np.zeros(len(lower))
        return self._polished(guess, lower, upper, deadline)

    def _polished(self, guess: Array, lower: Array, upper: Array, deadline: float) -> Array | None:
        """Solve exactly on the sides that OSQP found active, adding any that are then broken."""
        count = len(lower)
        sides = np.vstack([self._rows, -self._rows])
        bounds = np.concatenate([upper, -lower])
        working = np.concatenate([guess, -guess]) > 1e-6 * np.abs(guess).max()
        # The exact solve cannot be interrupted, so it gets as few sides as may do.
        if not working.any():
            working = bounds < 0
        working &= np.isfinite(bounds)
        weights = np.zeros(2 * count)
        for _ in range(_MAX_POLISHING_ROUNDS):
            if time.perf_counter() > deadline:
                return None
            if working.any():
                found = _least_distance(sides[working], bounds[working])
                if found is None:
                    return None
                weights[working] = found
            broken = (sides @ -(weights @ sides) > bounds + 1e-10) & ~working
            if not broken.any():
                break
            working |= broken
        return weights[:count] - weights[count:]


def _least_distance(rows: Array, bounds: Array) -> Array | None:
    """Return the multipliers of min |y|²/2 with rows y <= bounds (Lawson and Hanson, ch. 23)."""
    size = float(np.maximum(-bounds, 0).max()) or 1.0
    for _ in range(2):
        matrix = -np.vstack([rows.T, bounds / size])
        try:
            mix, _ = nnls(matrix, np.eye(len(matrix))[-1], maxiter=50 * len(bounds))
        except (RuntimeError, np.linalg.LinAlgError):
            return None
        remainder = 1 - matrix[-1] @ mix
        if remainder < 1e-14:
            return None
        weights = size * mix / remainder
        # The division loses digits unless y is of order one, so go again in units of this y.
        size = float(np.linalg.norm(weights @ rows)) or 1.0
    return weights
