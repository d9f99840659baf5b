"""Which rows a back end gets: as few as will do, since each of its iterations reads them all.

The optimum under some of the rows is the optimum under all, if it keeps the others. And limits
mostly bind early in a plan. So the relaxations are the first stages, twice as many at each level,
and last the whole head with those rows of the tail that plans were found to break.
"""

from bisect import bisect_right

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.qp.backend import SolverOptions
from safe_rlmpc_ros.mpc.qp.rows import Rows
from safe_rlmpc_ros.mpc.qp.solver import Optimum, Solver

COLD = np.zeros(0, dtype=int)  # the start with no active side
# The first level's size: an iteration over this many entries takes no longer than a call to numpy,
# and fewer stages than this seldom hold all that binds.
FIRST_ENTRIES = 1400
FIRST_STAGES = 10
# A relaxation's last stages are free of the limits that follow, so they show no lasting pattern.
END_STAGES = 2
# When a plan breaks rows of the tail: about how many of them are added, how many stages on either
# side of the worst one, and how many of the rows that were added before are kept.
SAMPLED_ROWS = 12
NEIGHBOURS = 6
KEPT_ROWS = 96


class Relaxations:
    """The solvers for one G, and the active set that the next call is to start from.

    Attributes:
        level: The relaxation in use. Level 0 has the fewest rows.
    """

    def __init__(self, G: Rows, options: SolverOptions, keeps_full_sets: bool = False) -> None:
        self._keeps_full_sets = keeps_full_sets
        self._G = G
        self._options = options
        self._count = G.shape[0]
        self._ends = _ends(G)
        self._solvers: list[Solver | None] = [None] * (len(self._ends) + 1)
        self._tail = np.zeros(0, dtype=int)  # the rows of the tail that the last level has
        self.level = 0

    @property
    def current(self) -> Solver:
        """The solver of the relaxation in use."""
        return self._solver(self.level)

    def prepare(self) -> None:
        """Set every level's back end up."""
        for level in range(len(self._solvers)):
            self._solver(level)

    def first(self, excess: Array, last: Optimum | None) -> tuple[Solver, Array | None]:
        """Return the solver to try first and its start, given the `last` call's optimum."""
        before = self.level
        if before > 0:
            if last is None:
                # One infeasible state is mostly followed by another, which no lower level shows.
                return self._solver(before), COLD
            if (self._keeps_full_sets and last.is_full) or _is_near(last, excess):
                last_needed = int((last.sides % self._count).max()) + END_STAGES * self._G.stage
                self.level = min(bisect_right(self._ends, last_needed), before)
                start = None if self.level == before else last.sides
                return self._solver(self.level), start
        if self._ends:
            most_violated = int(excess.argmax()) % self._count
            self.level = bisect_right(self._ends, most_violated)
        # Only a solver that stays at level 0 may start from its own last solution.
        start = COLD if self.level or before else None
        return self._solver(self.level), start

    def holding(self, sides: Array) -> Solver:
        """Return the solver with the fewest stages that reach as far as these sides."""
        self.level = bisect_right(self._ends, int((sides % self._count).max(initial=0)))
        return self._solver(self.level)

    def wider(self, optimum: Optimum, excess: Array) -> tuple[Solver, Array] | None:
        """Return a solver with the row that `optimum` breaks most, unless this one has it.

        `excess` is over each row's worse side at that optimum, shape (rows,).
        """
        worst = int(excess.argmax())
        before = self.level
        if not (excess[worst] > 0.0 and self._G.lengths[worst] > 0.0):
            return None
        self.level = max(bisect_right(self._ends, worst), before)
        if worst >= len(self._G.head) and worst not in self._tail:
            self._add_to_tail(optimum.sides % self._count, excess, worst)
        elif self.level == before:
            return None
        start = optimum.sides if self.level == before else self._continued(optimum.sides, before)
        return self._solver(self.level), start

    def _solver(self, level: int) -> Solver:
        solver = self._solvers[level]
        if solver is None:
            if level < len(self._ends):
                rows = np.arange(self._ends[level])
            else:
                rows = np.append(np.arange(len(self._G.head)), np.sort(self._tail))
            solver = Solver(self._G, rows, self._options)
            self._solvers[level] = solver
        return solver

    def _continued(self, sides: Array, level: int) -> Array:
        """Guess that the limits which bind at the end of a level's stages bind for the next's."""
        stage = self._G.stage
        rows = sides % self._count
        end = self._ends[level] - END_STAGES * stage
        binding = sides[(end - stage <= rows) & (rows < end)]
        if not len(binding):
            return sides
        next_end = [*self._ends, self._G.stages * stage][level + 1]
        shifts = np.arange(stage, next_end - end + 1, stage)
        return np.append(sides[rows < end], binding + shifts[:, None])

    def _add_to_tail(self, active: Array, excess: Array, worst: int) -> None:
        """Choose the tail's rows anew, with some of the broken ones among them.

        A slow loop's rows change little from stage to stage, so a sample stands for all.
        """
        head = len(self._G.head)
        broken = head + np.flatnonzero(excess[head:] > 0.0)
        around = worst + self._G.stage * np.arange(-NEIGHBOURS, NEIGHBOURS + 1)
        spread = broken[:: len(broken) // SAMPLED_ROWS + 1]
        # The active rows stay, so the cost rises with each round and no set of rows comes back.
        wanted = np.concatenate([active, around, spread, self._tail[:KEPT_ROWS]])
        wanted = wanted[(head <= wanted) & (wanted < self._count)]
        self._tail = np.fromiter(dict.fromkeys(wanted.tolist()), dtype=int)
        self._solvers[-1] = None


def _ends(G: Rows) -> list[int]:
    """Return how many rows each level has, but for the last."""
    ends: list[int] = []
    if G.stages:
        variables_a_stage = max(G.shape[1] / G.stages, 1)
        stages = max(int((FIRST_ENTRIES / G.stage / variables_a_stage) ** 0.5), FIRST_STAGES)
        while 1.5 * stages <= G.stages:
            ends.append(stages * G.stage)
            stages *= 2
    return ends


def _is_near(last: Optimum, excess: Array) -> bool:
    """Say whether the last multipliers still fit: at their own bounds, μ'excess is |y|²."""
    fit = float(last.multipliers.dot(excess[last.sides]))
    return fit > 0 if last.is_full else 0.5 * last.square < fit < 1.5 * last.square
