"""The one quadratic program that every MPC here reduces to, solved and then verified.

    minimise |y|² / 2   subject to   lower <= G y <= upper

G is fixed and only the bounds change. So a back end keeps its workspace between solves, and an
active set that was optimal once is worth trying again before the back end is called.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.solver import Solver, SolverOptions

# Rows are expected in units where a limit is of order one.
PRIMAL_TOLERANCE = 2e-9
OPTIMALITY_TOLERANCE = 1e-7
# What is remembered: patterns of broken sides, active sets for each, and sides in each of those.
MAX_PATTERNS, MAX_GUESSES, MAX_SIDES = 64, 3, 16


@dataclass(eq=False)
class ActiveSet:
    """Sides that hold with equality.

    Attributes:
        sides: Their places in the excess, shape (active,).
        normals: Their inward normals: ∓ rows of G, shape (active, variables).
        effects: How each variable moves the excess, up to the last one that the normals involve.
            An input cannot mend what comes before it, so in an MPC these are often few.
    """

    sides: Array
    normals: Array
    effects: Array

    @cached_property
    def gain(self) -> Array:
        """Takes the sides' excess to the multipliers at which they hold with equality."""
        try:
            return np.linalg.inv(self.normals @ self.normals.T)
        except np.linalg.LinAlgError:
            return np.zeros((len(self.sides),) * 2)


@dataclass(eq=False, slots=True)
class Optimum:
    """The minimiser y and |y|², with the active sides and their multipliers, which prove it."""

    y: Array
    square: float
    sides: Array
    multipliers: Array


class LeastNormQp:
    """The program for one G, shape (rows, variables).

    Bounds come as one array, the excess over each side at y = 0: -upper, then lower. At this size
    a numpy call costs more than its arithmetic, so `solve` makes as few as it can.
    """

    def __init__(self, G: Array, options: SolverOptions) -> None:
        self._G, self._options = G, options
        self._lengths = np.sqrt((G * G).sum(axis=1))
        # Rows that are mere rounding dust count as ones that y cannot move.
        self._lengths[self._lengths <= 1e-13 * self._lengths.max()] = 0.0
        self._least_square = OPTIMALITY_TOLERANCE / (float(self._lengths.max()) or 1.0) ** 2
        self._effects = np.empty((G.shape[1], 2 * len(G)))
        self._effects[:, : len(G)], self._effects[:, len(G) :] = G.T, -G.T
        self._guesses: dict[bytes, list[ActiveSet]] = {}
        self._solver: Solver | None = None

    def prepare(self) -> Solver:
        """Set the back end up, if that is not yet done. It takes as long as many solves."""
        if self._solver is None:
            self._solver = Solver(self._G, self._lengths, self._options)
        return self._solver

    def solve(self, excess: Array) -> Optimum | None:
        """Return the minimiser, or `None` unless multipliers prove that it is one."""
        pattern = np.signbit(excess).tobytes()
        guesses = self._guesses.get(pattern, [])
        for guess in guesses:
            if optimum := self._verified(guess, guess.gain.dot(excess[guess.sides]), excess):
                if guess is not guesses[0]:
                    guesses.insert(0, guesses.pop(guesses.index(guess)))
                return optimum
        for active, multipliers in self._proposals(excess):
            if optimum := self._verified(active, multipliers, excess):
                self._remember(pattern, active)
                return optimum
        return None

    def _proposals(self, excess: Array) -> Iterator[tuple[ActiveSet, Array]]:
        if self._solver is None:
            # Many programs are solved just once, and meet only the side that is broken most.
            worst = int(excess.argmax())
            can_mend = excess[worst] > 0.0 and self._lengths[worst % len(self._G)] > 0.0
            active = self._active_set(np.array([worst] if can_mend else [], dtype=int))
            yield active, active.gain.dot(excess[active.sides])
        for sides, multipliers in self.prepare().proposals(excess):
            yield self._active_set(sides), multipliers

    def _active_set(self, sides: Array) -> ActiveSet:
        normals = -self._effects.T[sides]
        moved = np.flatnonzero(normals.any(axis=0))
        reach = moved.item(-1) + 1 if len(moved) else 0
        return ActiveSet(sides, normals, self._effects[:reach])

    def _verified(self, active: ActiveSet, multipliers: Array, excess: Array) -> Optimum | None:
        """Check the KKT conditions. Stationarity holds by making y from the multipliers."""
        if multipliers.size and not min(multipliers.tolist()) >= 0.0:
            return None
        y = multipliers.dot(active.normals)
        left = y[: len(active.effects)].dot(active.effects)
        left += excess
        if not left.item(left.argmax()) <= PRIMAL_TOLERANCE:
            return None
        # The duality gap bounds half the squared distance from y to the true minimiser.
        square, gap = float(y.dot(y)), -float(multipliers.dot(left[active.sides]))
        if not gap <= OPTIMALITY_TOLERANCE * (square + self._least_square):
            return None
        return Optimum(y, square, active.sides, multipliers)

    def _remember(self, pattern: bytes, active: ActiveSet) -> None:
        if len(active.sides) <= MAX_SIDES:
            self._guesses[pattern] = [active, *self._guesses.pop(pattern, ())][:MAX_GUESSES]
            if len(self._guesses) > MAX_PATTERNS:
                del self._guesses[next(iter(self._guesses))]
