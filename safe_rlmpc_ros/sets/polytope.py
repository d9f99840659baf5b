"""Bounded polytopes and their support functions. Flat and one-sided ones are ordinary."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from safe_rlmpc_ros.arrays import Array, frozen
from safe_rlmpc_ros.errors import SetError
from safe_rlmpc_ros.sets.simplex import dual_simplex

# Up to this many choices of n facets the vertices are listed. Beyond it, LPs are solved.
MAX_ENUMERATED_BASES = 5000
BATCH_ENTRIES = 2**17
# The half-width of the cube from which the simplex method starts, in balanced units, in which the
# furthest facet is at one. A set that extends past it is still solved correctly, but slowly.
START_RADIUS = 100.0


@dataclass(frozen=True, eq=False)
class Support:
    """h(d) = max d'w over the set, for directions of shape (..., n).

    Attributes:
        value: h(d), shape (...).
        point: A maximiser, which is dh/dd, shape (..., n).
        multiplier: dh/dm, shape (..., facets). dh/dM is minus its outer product with `point`.
    """

    value: Array
    point: Array
    multiplier: Array


class Polytope:
    """The non-empty, bounded set {w : M w <= m}, with M of shape (facets, n).

    Raises:
        SetError: On first use, if the set is empty or unbounded.
    """

    def __init__(self, M: ArrayLike, m: ArrayLike) -> None:
        self.M = frozen(M)
        self.m = frozen(m)
        if self.M.ndim != 2 or self.m.shape != self.M.shape[:1]:
            raise SetError(f"M has shape {self.M.shape} and m {self.m.shape}, which do not match")
        if not (np.isfinite(self.M).all() and np.isfinite(self.m).all()):
            raise SetError("M and m must be finite")
        if not (self.M.any(axis=0).all() and self.M.any(axis=1).all()):
            raise SetError("M has a row or a column of zeros, so the set is unbounded")

    @classmethod
    def box(cls, lower: ArrayLike, upper: ArrayLike) -> Polytope:
        """Return {w : lower <= w <= upper}."""
        low = np.atleast_1d(frozen(lower))
        high = np.atleast_1d(frozen(upper))
        identity = np.eye(len(low))
        return cls(np.vstack([identity, -identity]), np.concatenate([high, -low]))

    @property
    def dimension(self) -> int:
        """The number of coordinates, n."""
        return int(self.M.shape[1])

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        """The least and the greatest value of each coordinate."""
        identity = np.eye(self.dimension)
        return -self.support(-identity), self.support(identity)

    @cached_property
    def radius(self) -> Array:
        """The greatest magnitude of each coordinate."""
        return np.abs(self.bounds).max(axis=0)

    def support(self, directions: Array) -> Array:
        """Return h(d) = max d'w over the set, for directions of shape (..., n)."""
        flat = directions.reshape(-1, self.dimension)
        return self._oracle.values(flat).reshape(directions.shape[:-1])

    def maximise(self, directions: Array) -> Support:
        """Return the support function with its derivatives, for directions of shape (..., n)."""
        flat = directions.reshape(-1, self.dimension)
        point, multiplier = self._oracle.solve(flat)
        shape = directions.shape[:-1]
        return Support(
            value=(flat * point).sum(axis=1).reshape(shape),
            point=point.reshape(directions.shape),
            multiplier=multiplier.reshape(*shape, len(self.m)),
        )

    @cached_property
    def _oracle(self) -> _Box | _Vertices | _LinearProgram:
        """The quickest of three ways to evaluate this set's support function.

        For directions of shape (count, n), each has `values`, which returns h(d), and `solve`,
        which returns the maximisers and the facets' multipliers.
        """
        facets, n = self.M.shape
        if np.array_equal(self.M, np.vstack([np.eye(n), -np.eye(n)])):
            return _Box(-self.m[n:], self.m[:n])
        if math.comb(facets, n) <= MAX_ENUMERATED_BASES:
            return _Vertices(_Balanced(self.M, self.m))
        return _LinearProgram(_Balanced(self.M, self.m))


class _Box:
    """The support function of a box, in closed form."""

    def __init__(self, lower: Array, upper: Array) -> None:
        if (lower > upper).any():
            raise SetError("the set is empty")
        self._lower = lower
        self._upper = upper

    def values(self, directions: Array) -> Array:
        return np.maximum(directions, 0) @ self._upper + np.minimum(directions, 0) @ self._lower

    def solve(self, directions: Array) -> tuple[Array, Array]:
        point = np.where(directions > 0, self._upper, self._lower)
        return point, np.maximum(np.hstack([directions, -directions]), 0)


class _Balanced:
    """The same set in z = w / unit, with rows of length one and offsets of order one."""

    def __init__(self, M: Array, m: Array) -> None:
        unit = np.ones(M.shape[1])
        # Equilibrate the rows and the columns in turn.
        for _ in range(8):
            rows = M * unit
            unit = unit / np.abs(rows / np.abs(rows).max(axis=1, keepdims=True)).max(axis=0)
        # Where no facet passes through the origin, the intercepts on the axes are better units.
        with np.errstate(divide="ignore", invalid="ignore"):
            steepest = np.where(m[:, None] != 0, np.abs(M / m[:, None]), 0.0).max(axis=0)
        if (m > 0).all():
            unit = 1 / steepest
        lengths = np.linalg.norm(M * unit, axis=1)
        size = float(np.abs(m / lengths).max()) or 1.0
        self.unit = unit * size
        self.lengths = lengths * size
        self.M = M * self.unit / self.lengths[:, None]
        self.m = m / self.lengths


class _Vertices:
    """The support function from a list of the vertices.

    A basis is a choice of n facets that meet in a point of the set. In a flat set, several bases
    share a point.
    """

    def __init__(self, balanced: _Balanced) -> None:
        facets, n = balanced.M.shape
        bases = np.array(list(itertools.combinations(range(facets), n)), dtype=int).reshape(-1, n)
        bases = bases[np.abs(np.linalg.det(balanced.M[bases])) > 1e-13]
        if not len(bases):
            raise SetError("the set is unbounded")
        inverses = np.linalg.inv(balanced.M[bases])
        points = np.einsum("bij,bj->bi", inverses, balanced.m[bases])
        inside = (points @ balanced.M.T <= balanced.m + 1e-11).all(axis=1)
        if not inside.any():
            raise SetError("the set is empty")
        self._balanced = balanced
        self._bases = bases[inside]
        self._inverses = inverses[inside]
        self._points = points[inside] * balanced.unit
        # A set is bounded when its facets' normals combine to each axis with no negative weight.
        axes = np.vstack([np.eye(n), -np.eye(n)])
        if (axes @ self._inverses).min(axis=2).max(axis=0).min() < -1e-9:
            raise SetError("the set is unbounded")

    def values(self, directions: Array) -> Array:
        # In batches, a slow loop's many directions stay in the processor's cache.
        batch = BATCH_ENTRIES // len(self._points) + 1
        if len(directions) > batch:
            starts = range(0, len(directions), batch)
            parts = [self.values(directions[start : start + batch]) for start in starts]
            return np.concatenate(parts)
        return (self._points @ directions.T).max(axis=0)

    def solve(self, directions: Array) -> tuple[Array, Array]:
        # The best basis is the one that makes up a direction with no negative weight.
        weights = self._inverses.transpose(2, 0, 1) @ (directions * self._balanced.unit).T
        best = weights.min(axis=0).argmax(axis=0)
        each = np.arange(len(directions))
        multiplier = np.zeros((len(directions), len(self._balanced.m)))
        multiplier[each[:, None], self._bases[best]] = weights[:, best, each].T
        return self._points[best], multiplier / self._balanced.lengths


class _LinearProgram:
    """The support function by linear programming, where the vertices are too many to list.

    Every answer is verified. HiGHS takes the directions for which the simplex method's fails.
    """

    def __init__(self, balanced: _Balanced) -> None:
        self._balanced = balanced
        facets, n = balanced.M.shape
        self._batch = max(BATCH_ENTRIES // max(facets, n * n), 1)

    def values(self, directions: Array) -> Array:
        return np.concatenate(
            [(part * self._solve(part)[0]).sum(axis=1) for part in self._batches(directions)]
        )

    def solve(self, directions: Array) -> tuple[Array, Array]:
        points, weights = zip(*map(self._solve, self._batches(directions)), strict=True)
        return np.concatenate(points), np.concatenate(weights)

    def _batches(self, directions: Array) -> list[Array]:
        return np.array_split(directions, len(directions) // self._batch + 1)

    def _solve(self, directions: Array) -> tuple[Array, Array]:
        balanced = self._balanced
        scaled = directions * balanced.unit
        sizes = np.maximum(np.abs(scaled).max(axis=1, keepdims=True), np.finfo(float).tiny)
        scaled /= sizes
        points, weights = dual_simplex(balanced.M, balanced.m, START_RADIUS, scaled)
        unproven = ~self._is_proven(scaled, points, weights, 1e-10)
        if unproven.any():
            points[unproven], weights[unproven] = self._by_highs(scaled[unproven])
        return points * balanced.unit, weights * sizes / balanced.lengths

    def _by_highs(self, directions: Array) -> tuple[Array, Array]:
        from scipy.optimize import linprog

        M = self._balanced.M
        m = self._balanced.m
        options = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
        points = np.zeros_like(directions)
        weights = np.zeros((len(directions), len(m)))
        for row, direction in enumerate(directions):
            result = linprog(
                -direction, A_ub=M, b_ub=m, bounds=(None, None), method="highs", options=options
            )
            if result.status != 0:
                raise SetError("the set is empty or unbounded")
            points[row] = result.x
            weights[row] = -result.ineqlin.marginals
        if not self._is_proven(directions, points, weights, 1e-8).all():
            raise SetError("the linear program for the set's support did not converge")
        return points, weights

    def _is_proven(self, directions: Array, points: Array, weights: Array, error: float) -> Array:
        """Say which answers are optimal up to `error`: primal and dual feasible, with no gap."""
        M = self._balanced.M
        m = self._balanced.m
        gap = np.abs(weights @ m - (directions * points).sum(axis=1))
        imbalance = np.abs(weights @ M - directions).max(axis=1)
        excess = (points @ M.T - m).max(axis=1)
        return np.max([gap, imbalance, excess, -weights.min(axis=1)], axis=0) <= error
