"""The one quadratic program that every MPC here reduces to, solved and then verified.

    minimise |y|² / 2   subject to   lower <= G y <= upper

G is fixed and only the bounds change, so a back end keeps its workspace between solves.
"""

import time

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.qp.backend import SolverOptions
from safe_rlmpc_ros.mpc.qp.relaxations import COLD, Relaxations
from safe_rlmpc_ros.mpc.qp.rows import Rows
from safe_rlmpc_ros.mpc.qp.solver import Optimum

# Rows are expected in units where a limit is of order one.
PRIMAL_TOLERANCE = 2e-9
OPTIMALITY_TOLERANCE = 1e-7
MAX_ROUNDS = 200


class LeastNormQp:
    """The program for one G, shape (rows, variables).

    The bounds come as one array, `excess`: by how much y = 0 exceeds each side of each row. It is
    -upper followed by lower, and a *side* is an index into it.

    Args:
        G: The rows.
        options: The back end, and its limits on time and iterations.
        leeway: A factor on both tolerances, for a caller that verifies the answer in its own way.
        keeps_full_sets: Whether an active set that fills most of y is the next start however far
            the bounds move. It suits a program whose cost moves, while its limits hardly do.
    """

    def __init__(
        self,
        G: Rows | Array,
        options: SolverOptions,
        leeway: float = 1.0,
        keeps_full_sets: bool = False,
    ) -> None:
        if not isinstance(G, Rows):
            G = Rows(np.ascontiguousarray(G))
        self._G = G
        self._time_limit = options.time_limit
        self._count = G.shape[0]
        self._primal = leeway * PRIMAL_TOLERANCE
        self._optimality = leeway * OPTIMALITY_TOLERANCE
        # The gap is measured against |y|² plus this, so that a tiny y can pass too.
        self._least_square = OPTIMALITY_TOLERANCE / (float(G.lengths.max()) or 1.0) ** 2
        self._relaxations = Relaxations(G, options, keeps_full_sets)
        self._last: Optimum | None = None

    def prepare(self) -> None:
        """Set the back ends up, if that is not yet done. It takes as long as several solves."""
        self._relaxations.prepare()

    def solve(
        self, excess: Array, deadline: float | None = None, guess: Array | None = None
    ) -> Optimum | None:
        """Return the minimiser, or `None` unless multipliers prove that it is one under every row.

        Args:
            excess: By how much y = 0 exceeds each side, shape (2 · rows,).
            deadline: A reading of `time.perf_counter`. By default the time limit counts from now.
            guess: The sides that are likely to be active. By default the last call suggests them.
                A guess is the only start that is tried, so it is for a caller with a fallback.
        """
        if deadline is None and self._time_limit is not None:
            deadline = time.perf_counter() + self._time_limit
        if guess is None:
            solver, start = self._relaxations.first(excess, self._last)
        else:
            solver = self._relaxations.holding(guess)
            start = guess
        self._last = None
        for _ in range(MAX_ROUNDS):
            found = solver.propose(excess, start, deadline)
            if found is not None and self._has_no_gap(found, excess):
                violations = self._violations(found.y, excess)
                if violations is None:
                    self._last = found
                    return found
                wider = self._relaxations.wider(found, violations)
                if wider is not None:
                    solver, start = wider
                    continue
            # A warm start may be what misled the back end, so it gets one try without.
            if start is COLD or guess is not None:
                break
            start = COLD
        return None

    def sharpened(self, optimum: Optimum) -> Array:
        """Return the last call's minimiser with the back end's own digits, if the two agree.

        It keeps the rows more closely as a rule, but that is for the caller to check.
        """
        own = self._relaxations.current.own_minimiser()
        if own is None:
            return optimum.y
        apart = own - optimum.y
        return own if apart.dot(apart) <= OPTIMALITY_TOLERANCE**2 * optimum.square else optimum.y

    def _has_no_gap(self, found: Optimum, excess: Array) -> bool:
        """Say whether the duality gap is within the tolerance.

        The gap bounds half the squared distance from a feasible y to the minimiser.
        """
        gap = found.square - float(found.multipliers.dot(excess[found.sides]))
        return gap <= self._optimality * (found.square + self._least_square)

    def _violations(self, y: Array, excess: Array) -> Array | None:
        """Return each row's excess at y, or `None` if y keeps them all."""
        moved = self._G.dot(y)
        after = np.maximum(excess[: self._count] + moved, excess[self._count :] - moved)
        return None if after.item(after.argmax()) <= self._primal else after
