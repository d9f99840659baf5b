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
    """The program for one G, shape (rows, variables).

    Bounds come as one array, the excess over each side at y = 0: -upper, then lower. At this size
    a numpy call costs more than its arithmetic, so `solve` makes as few as it can. Each row's
    multiplier comes back times its `unit`.
    """

    def __init__(self, G: Array, options: SolverOptions, unit: Array | float = 1.0) -> None:
        lengths = np.linalg.norm(G, axis=1)
        # One scale for y makes the longest row of length one. Solvers drop or misjudge short rows,
        # so they get each row at length one, and never see those that y cannot move.
        self._size = size = float(lengths.max(initial=0.0)) or 1.0
        self._movable = movable = np.flatnonzero(lengths > 1e-13 * size)
        stretch = size / lengths[movable]
        self._G, self._rows = np.ascontiguousarray(G), G[movable] / lengths[movable, None]
        self._sides = np.concatenate([movable, movable + len(G)])
        self._side_factors = np.concatenate([-stretch, stretch])
        self._multiplier_factors = stretch / size**2 * np.broadcast_to(unit, len(G))[movable]
        self._backend = _backend_class(options.name)(self._rows, options) if len(movable) else None

    def solve(self, excess: Array) -> tuple[Array, Array] | None:
        """Return y and the multipliers, shape (rows,), or `None` unless they prove optimality."""
        count = len(self._movable)
        if self._backend is None:
            return self._verified(np.zeros(0), excess, np.zeros(0))
        bounds = excess.take(self._sides)
        bounds *= self._side_factors
        for warm in (True, False):
            proposed = self._backend.multipliers(bounds[count:], bounds[:count], warm)
            if proposed is not None and (solution := self._verified(proposed, excess, bounds)):
                return solution
        return None

    def _verified(
        self, proposed: Array, excess: Array, bounds: Array
    ) -> tuple[Array, Array] | None:
        """Check the KKT conditions. Stationarity holds by making y from the multipliers."""
        active, rows = proposed.nonzero()[0], len(self._G)
        weights = proposed.take(active)
        y = weights.dot(self._rows.take(active, axis=0))
        # The duality gap bounds half the squared distance from y to the true minimiser.
        gap = square = float(y.dot(y))
        multipliers = np.zeros(rows)
        for index, weight in zip(active.tolist(), weights.tolist(), strict=True):
            gap += weight * bounds.item(index if weight > 0 else index + len(proposed))
            multipliers[self._movable.item(index)] = weight * self._multiplier_factors.item(index)
        if not gap <= OPTIMALITY_TOLERANCE * (square + OPTIMALITY_TOLERANCE):
            return None
        y *= -1 / self._size
        moved = self._G.dot(y)
        above, below = excess[:rows] + moved, excess[rows:] - moved
        is_within = above.item(above.argmax()) <= PRIMAL_TOLERANCE >= below.item(below.argmax())
        return (y, multipliers) if is_within else None


def _backend_class(name: str) -> Callable[[Array, SolverOptions], Backend]:
    if name == "osqp":
        from safe_rlmpc_ros.mpc.osqp_backend import OsqpBackend

        return OsqpBackend
    from safe_rlmpc_ros.mpc.daqp_backend import DaqpBackend

    return DaqpBackend
