"""Bounds on the entries of every ξ within ±1 for which S ξ is within ±1 of b.

For any multipliers λ, entry i is within |e_i - S'λ|₁ + |λ|₁ of λ'b. Solvers only suggest λ, and
each bound is then computed from that formula, so none of them needs to be right.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import LinAlgError, cho_factor, cho_solve
from scipy.optimize import linprog

from safe_rlmpc_ros.arrays import Array

# What a linear program pays for scaling b down to zero. It lets it prove that there is no ξ.
PENALTY = 1e4
# The share of the terms in a bound that is added to it, for rounding.
ROUNDING = 1e-12
# Keeps the normal equations from being singular, as a share of their diagonal.
RIDGE = 1e-13
MOST_PIVOTS_A_ROW = 10


@dataclass(frozen=True, eq=False)
class BoundedSystem:
    """|S ξ - b| <= 1 and |ξ| <= 1, with S of shape (rows, entries) and b of shape (rows,)."""

    S: sparse.csr_matrix
    b: Array

    def least_squares_bounds(self, entries: Array) -> tuple[Array, Array]:
        """Return the middle and the half-width of an interval for each of some entries.

        The multipliers are those of the least ξ and miss together, which is quick for many entries.
        """
        columns = self.S[:, entries].toarray()
        normal = (self.S @ self.S.T).toarray()
        normal[np.diag_indices_from(normal)] += 1 + RIDGE * normal.diagonal()
        try:
            factor = cho_factor(normal, overwrite_a=True, check_finite=False)
            multipliers = cho_solve(factor, columns, check_finite=False)
        except LinAlgError:
            multipliers = np.zeros_like(columns)
        return self._bounds(entries, multipliers)

    def greatest(self, entry: int, sign: float) -> float:
        """Return an upper bound on sign · ξ[entry]. It is below -1 only if there is no ξ."""
        rows, count = self.S.shape
        if not rows:
            return 1.0
        cost = np.zeros(count + rows + 1)
        cost[entry] = -sign
        cost[-1] = PENALTY
        bounds = np.tile([-1.0, 1.0], (len(cost), 1))
        bounds[-1, 0] = 0.0
        result = linprog(
            cost,
            A_eq=self._with_slack,
            b_eq=self.b,
            bounds=bounds,
            method="highs-ds",
            options={"presolve": False, "maxiter": MOST_PIVOTS_A_ROW * rows},
        )
        if result.status != 0:
            return 1.0
        multipliers = -sign * result.eqlin.marginals
        middle, half = self._bounds(np.array([entry]), multipliers[:, None])
        return min(float(sign * middle[0] + half[0]), 1.0)

    @cached_property
    def _with_slack(self) -> sparse.csc_matrix:
        return sparse.hstack([self.S, sparse.identity(len(self.b)), self.b[:, None]], format="csc")

    @cached_property
    def _row_sizes(self) -> Array:
        return abs(self.S) @ np.ones(self.S.shape[1]) + np.abs(self.b)

    def _bounds(self, entries: Array, multipliers: Array) -> tuple[Array, Array]:
        """Return what multipliers of shape (rows, entries) prove about those entries."""
        multipliers = np.where(np.isfinite(multipliers), multipliers, 0.0)
        left = self.S.T @ multipliers
        left[entries, np.arange(len(entries))] -= 1.0
        half = np.abs(left).sum(axis=0) + (1 + ROUNDING * self._row_sizes) @ np.abs(multipliers)
        return self.b @ multipliers, half + ROUNDING
