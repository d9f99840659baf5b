"""The one quadratic program that every MPC here reduces to, solved and then verified.

    minimise |y|² / 2   subject to   lower <= G y <= upper

G is fixed and only the bounds change, so a back end keeps its workspace between solves.
"""

import time
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.qp.backend import SolverOptions
from safe_rlmpc_ros.mpc.qp.solver import Solver

# Rows are expected in units where a limit is of order one.
PRIMAL_TOLERANCE = 2e-9
OPTIMALITY_TOLERANCE = 1e-7
# From this many entries of G on, a wrong guess costs little beside a call to the back end.
LARGE = 100_000


@dataclass(eq=False, slots=True)
class Optimum:
    """The minimiser y and |y|², with the active sides and their multipliers, which prove it.

    A side is a place in the excess: see `LeastNormQp`.
    """

    y: Array
    square: float
    sides: Array
    multipliers: Array


class LeastNormQp:
    """The program for one G, shape (rows, variables).

    Bounds come as one array, the excess over each side at y = 0: -upper, then lower.
    `leeway` multiplies both tolerances, for a caller that verifies the answer in its own way.
    """

    def __init__(self, G: Array, options: SolverOptions, leeway: float = 1.0) -> None:
        self._G, self._options = np.ascontiguousarray(G), options
        self._primal, self._optimality = leeway * PRIMAL_TOLERANCE, leeway * OPTIMALITY_TOLERANCE
        self._lengths = np.sqrt((G * G).sum(axis=1))
        # Rows that are mere rounding dust count as ones that y cannot move.
        self._lengths[self._lengths <= 1e-13 * self._lengths.max()] = 0.0
        self._least_square = OPTIMALITY_TOLERANCE / (float(self._lengths.max()) or 1.0) ** 2
        self._solver: Solver | None = None

    def prepare(self) -> Solver:
        """Set the back end up, if that is not yet done. It takes as long as several solves."""
        if self._solver is None:
            self._solver = Solver(self._G, self._lengths, self._options)
        return self._solver

    def solve(self, excess: Array, deadline: float | None = None) -> Optimum | None:
        """Return the minimiser, or `None` unless multipliers prove that it is one.

        Args:
            excess: Shape (2 · rows,).
            deadline: A reading of `time.perf_counter`. By default the time limit counts from now.
        """
        if deadline is None and self._options.time_limit is not None:
            deadline = time.perf_counter() + self._options.time_limit
        for sides, multipliers in self._proposals(excess, deadline):
            if optimum := self._verified(sides, multipliers, excess):
                return optimum
        return None

    def _proposals(self, excess: Array, deadline: float | None) -> Iterator[tuple[Array, Array]]:
        if self._solver is None or self._G.size >= LARGE:
            # Often the side that is broken most is the only active one.
            worst = int(excess.argmax())
            length = self._lengths[worst % len(self._G)]
            sides = np.array([worst] if excess[worst] > 0.0 < length else [], dtype=int)
            yield sides, excess[sides] / length**2
        if deadline is None or time.perf_counter() < deadline:
            yield from self.prepare().proposals(excess, deadline)

    def _verified(self, sides: Array, multipliers: Array, excess: Array) -> Optimum | None:
        """Check the KKT conditions. Stationarity holds by making y from the multipliers."""
        if sides.size and not multipliers.item(multipliers.argmin()) >= 0.0:
            return None
        rows = len(self._G)
        inward = np.where(sides < rows, -multipliers, multipliers)
        y = inward.dot(self._G.take(sides, axis=0, mode="wrap"))
        # The duality gap bounds half the squared distance from y to the true minimiser.
        square = float(y.dot(y))
        gap = square - float(multipliers.dot(excess[sides]))
        if not gap <= self._optimality * (square + self._least_square):
            return None
        moved = self._G.dot(y)
        above, below = excess[:rows] + moved, excess[rows:] - moved
        is_within = above.item(above.argmax()) <= self._primal >= below.item(below.argmax())
        return Optimum(y, square, sides, multipliers) if is_within else None
