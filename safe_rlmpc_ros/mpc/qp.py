"""The one quadratic program that every MPC here reduces to, solved and then verified.

    minimise |y|² / 2   subject to   lower <= G y <= upper

G is fixed and only the bounds change, so a back end keeps its workspace between solves.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from safe_rlmpc_ros.arrays import Array

# Rows are expected in units where a limit is of order one.
PRIMAL_TOLERANCE = 2e-9
OPTIMALITY_TOLERANCE = 1e-7


@dataclass(frozen=True)
class SolverOptions:
    """Which back end, and how long it may take. `time_limit` is in seconds."""

    name: str = "daqp"
    max_iterations: int | None = None
    time_limit: float | None = None


class Backend(Protocol):
    """A solver for rows of length one. It is not trusted: it only proposes multipliers."""

    def multipliers(self, lower: Array, upper: Array, warm: bool) -> Array | None:
        """Return μ with y = -G'μ, positive at upper bounds, or `None` if it found no solution."""


class LeastNormQp:
    """The program for one G, shape (rows, variables)."""

    def __init__(self, G: Array, options: SolverOptions) -> None:
        lengths = np.linalg.norm(G, axis=1)
        # One scale for y makes the longest row of length one. Solvers drop or misjudge short rows,
        # so they get each row at length one, and never see those that y cannot move.
        self._size = float(lengths.max(initial=0.0)) or 1.0
        self._movable = np.flatnonzero(lengths > 1e-13 * self._size)
        self._fixed = np.flatnonzero(lengths <= 1e-13 * self._size)
        self._stretch = self._size / lengths[self._movable]
        self._G = np.ascontiguousarray(G / self._size)
        rows = np.ascontiguousarray(self._G[self._movable] * self._stretch[:, None])
        self._backend = _backend_class(options.name)(rows, options) if len(rows) else None

    def solve(self, lower: Array, upper: Array) -> tuple[Array, Array] | None:
        """Return y and the multipliers, shape (rows,), or `None` unless they prove optimality."""
        if len(self._fixed):
            worst = np.maximum(lower[self._fixed], -upper[self._fixed]).max()
            if not worst <= PRIMAL_TOLERANCE:
                return None
        if self._backend is None:
            return np.zeros(self._G.shape[1]), np.zeros(len(lower))
        low, high = lower[self._movable] * self._stretch, upper[self._movable] * self._stretch
        for warm in (True, False):
            proposed = self._backend.multipliers(low, high, warm)
            if proposed is not None and (solution := self._verified(proposed, lower, upper)):
                return solution
        return None

    def _verified(self, proposed: Array, lower: Array, upper: Array) -> tuple[Array, Array] | None:
        """Check the KKT conditions. Stationarity holds by making y from the multipliers."""
        picked = proposed.nonzero()[0]
        active, weights = self._movable[picked], proposed[picked] * self._stretch[picked]
        y = -(weights @ self._G[active])
        values = self._G @ y
        above, below = values - upper, lower - values
        if not np.maximum(above, below).max() <= PRIMAL_TOLERANCE:
            return None
        # The duality gap bounds half the squared distance from y to the true minimiser.
        gap = -np.abs(weights) @ np.where(weights > 0, above[active], below[active])
        if not gap <= OPTIMALITY_TOLERANCE * (y @ y + OPTIMALITY_TOLERANCE):
            return None
        multipliers = np.zeros(len(lower))
        multipliers[active] = weights / self._size**2
        return y / self._size, multipliers


def _backend_class(name: str) -> Callable[[Array, SolverOptions], Backend]:
    if name == "osqp":
        from safe_rlmpc_ros.mpc.osqp_backend import OsqpBackend

        return OsqpBackend
    from safe_rlmpc_ros.mpc.daqp_backend import DaqpBackend

    return DaqpBackend
