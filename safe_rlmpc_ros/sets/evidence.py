"""What the residuals seen so far say about the noise, in memory that does not grow.

For each of some fixed directions the evidence keeps the residual that reaches furthest. That is an
outer bound on their convex hull which needs no Qhull, does not depend on the order of arrival, and
merges by taking maxima, so a lost message is healed by the next.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from safe_rlmpc_ros.arrays import Array, frozen
from safe_rlmpc_ros.sets.polytope import Polytope

MAX_BREACHES = 32
MAX_DISMISSED = 256
_FAN_SIZES = {2: 32, 3: 80}


class Fan:
    """Fixed directions, each with its opposite, that include the axes and the given normals.

    Args:
        normals: Shape (rows, n). Along these the evidence is exact.
        unit: A size for each coordinate, shape (n,). In two and three dimensions, further
            directions are spread evenly in these units. In more, too many would be needed.
    """

    def __init__(self, normals: Array, unit: Array) -> None:
        n = len(unit)
        self.unit = unit
        self.is_dense = n in _FAN_SIZES
        rows = np.vstack([np.eye(n), normals * unit, _spread(n)])
        rows /= np.linalg.norm(rows, axis=1, keepdims=True)
        repeats = np.tril(np.abs(rows @ rows.T) > 1 - 1e-14, k=-1).any(axis=1)
        self._rays = np.vstack([rows[~repeats], -rows[~repeats]])
        self.directions = frozen(self._rays / unit)

    def reach(self, extents: Array, normals: Array) -> tuple[Array, Array]:
        """Bound max normal'w over all w with directions @ w <= extents.

        A normal is written as a non-negative mix of directions; the same mix of extents bounds it.

        Returns:
            The bounds, shape (rows,), and their gradients in the normals, shape (rows, n).
        """
        return self._reach(extents.tobytes(), np.asarray(normals, dtype=float).tobytes())

    # The extents rarely move, and each role keeps asking about the same few sets of normals.
    @lru_cache(maxsize=16)  # noqa: B019
    def _reach(self, extent_bytes: bytes, normal_bytes: bytes) -> tuple[Array, Array]:
        n, half = len(self.unit), len(self._rays) // 2
        extents, normals = np.frombuffer(extent_bytes), np.frombuffer(normal_bytes).reshape(-1, n)
        scaled = normals * self.unit
        if self.is_dense:
            cones, inverses = self._cones
            best = (scaled @ inverses).min(axis=2).argmax(axis=0)
            corners = np.einsum("rij,rj->ri", inverses[best], extents[cones[best]])
            return frozen((scaled * corners).sum(axis=1)), frozen(corners * self.unit)
        corners = np.where(scaled > 0, extents[:n], -extents[half : half + n])
        lengths = np.linalg.norm(scaled, axis=1)
        alignment = scaled @ self._rays.T / lengths[:, None]
        known = alignment.max(axis=1) > 1 - 1e-14
        exact = extents[alignment.argmax(axis=1)] * lengths
        bounds = np.where(known, exact, (scaled * corners).sum(axis=1))
        return frozen(bounds), frozen(corners * self.unit)

    @cached_property
    def _cones(self) -> tuple[Array, Array]:
        from scipy.spatial import ConvexHull

        cones = ConvexHull(self._rays).simplices
        return cones, np.linalg.inv(self._rays[cones])


def _spread(n: int) -> Array:
    """Return directions spread evenly over half the circle or sphere."""
    index = np.arange(_FAN_SIZES.get(n, 0))
    if n == 2:
        angles = np.pi * index / len(index)
        return np.column_stack([np.cos(angles), np.sin(angles)])
    if n == 3:
        height, angles = (index + 0.5) / len(index), np.pi * (3 - np.sqrt(5)) * index + 0.5
        ring = np.sqrt(1 - height**2)
        return np.column_stack([ring * np.cos(angles), ring * np.sin(angles), height])
    return np.zeros((0, n))


@dataclass(frozen=True)
class Breach:
    """A residual that fell outside the active W. It is kept apart so that it can be dismissed."""

    time: float
    residual: tuple[float, ...]


@dataclass(frozen=True, eq=False)
class Evidence:
    """A summary of every residual so far.

    Attributes:
        count: How many residuals, leaving out breaches and repeats of the one before.
        extremes: For each direction of the fan, the residual that reaches furthest, shape
            (directions, n), or (0, n) before the first.
        mean: Of the counted residuals, shape (n,).
        scatter: Their summed squared deviations, shape (n, n).
        breaches: The latest breaches. Older ones are folded into `extremes`.
        dismissed: Breaches that an operator has ruled out.
    """

    fan: Fan
    count: int
    extremes: Array
    mean: Array
    scatter: Array
    breaches: tuple[Breach, ...] = ()
    dismissed: tuple[Breach, ...] = ()

    @classmethod
    def empty(cls, fan: Fan) -> Evidence:
        """Return the evidence of no residual."""
        n = len(fan.unit)
        return cls(fan, 0, np.zeros((0, n)), np.zeros(n), np.zeros((n, n)))

    @cached_property
    def points(self) -> Array:
        """The extreme residuals and the breaches, shape (points, n)."""
        residuals = [breach.residual for breach in self.breaches]
        return np.vstack([self.extremes, *residuals]) if residuals else self.extremes

    @property
    def covariance(self) -> Array:
        """Of the counted residuals, shape (n, n)."""
        return self.scatter / max(self.count - 1, 1)

    def reach(self, normals: Array) -> tuple[Array, Array]:
        """Bound max normal'w over every residual: see `Fan.reach`. With none, it is -inf."""
        if not len(self.points):
            return np.full(len(normals), -np.inf), np.zeros_like(normals)
        return self.fan.reach(self._extents, normals)

    def worst_breach(self, noise: Polytope) -> Breach | None:
        """Return the breach that lies furthest outside `noise`, or `None` if it holds them all."""
        lengths = np.linalg.norm(noise.M * self.fan.unit, axis=1)
        excess = {b: ((noise.M @ b.residual - noise.m) / lengths).max() for b in self.breaches}
        worst = max(excess, key=excess.__getitem__, default=None)
        return worst if worst is not None and excess[worst] > 0 else None

    def with_residuals(self, residuals: Array) -> Evidence:
        """Return the evidence with some more residuals, shape (samples, n), counted in."""
        added, count = len(residuals), self.count + len(residuals)
        centre = residuals.sum(axis=0) / added
        deviations, shift = residuals - centre, centre - self.mean
        between = shift[:, None] * shift * (self.count * added / count)
        return replace(
            self,
            count=count,
            extremes=self._furthest(self.extremes, residuals),
            mean=self.mean + shift * (added / count),
            scatter=self.scatter + deviations.T.dot(deviations) + between,
        )

    def with_breach(self, breach: Breach) -> Evidence:
        """Return the evidence with one more breach."""
        return self.merged(replace(self, breaches=(breach,)))

    def without(self, breach: Breach) -> Evidence:
        """Return the evidence with one breach dismissed."""
        return self.merged(replace(self, dismissed=(breach,)))

    def merged(self, other: Evidence) -> Evidence:
        """Return evidence that holds both. Merging the same twice changes nothing."""
        if self._plainly_includes(other):
            return self
        dismissed = tuple(dict.fromkeys(self.dismissed + other.dismissed))[-MAX_DISMISSED:]
        breaches = [b for b in dict.fromkeys(self.breaches + other.breaches) if b not in dismissed]
        breaches.sort(key=lambda breach: (breach.time, breach.residual))
        folded = np.reshape([b.residual for b in breaches[:-MAX_BREACHES]], (-1, len(self.mean)))
        return replace(
            other if other.count > self.count else self,
            extremes=self._furthest(self.extremes, other.extremes, folded),
            breaches=tuple(breaches[-MAX_BREACHES:]),
            dismissed=dismissed,
        )

    def includes(self, other: Evidence) -> bool:
        """Say whether merging `other` in would add nothing."""
        merged = self.merged(other)
        return merged is self or (
            merged.count == self.count
            and set(merged.dismissed) == set(self.dismissed)
            and np.array_equal(merged.points, self.points)
        )

    def escape_bound(self, confidence: float) -> float:
        """Return an upper confidence bound on the chance that the next residual escapes W.

        W holds the polytope that k of N samples determine. If residuals are independent and
        identically distributed, then with confidence 1 - β the chance is below the ε that solves
        β/(N+1) · P(Bin(N+1, ε) > k) = ε · P(Bin(N, ε) = k) (Campi and Garatti, "Wait-and-judge
        scenario optimization", 2018).
        """
        from scipy.special import bdtrc, gammaln

        N = self.count + len(self.breaches)
        k = len(np.unique(self._furthest(self.points), axis=0))
        if k >= N:
            return 1.0
        log_choices = gammaln(N + 1) - gammaln(k + 1) - gammaln(N - k + 1)
        low, high = k / N, 1.0
        for _ in range(50):
            middle = (low + high) / 2
            log_mass = log_choices + (k + 1) * np.log(middle) + (N - k) * np.log1p(-middle)
            if (1 - confidence) / (N + 1) * bdtrc(k, N + 1, middle) > np.exp(log_mass):
                high = middle
            else:
                low = middle
        return high

    @cached_property
    def _extents(self) -> Array:
        return (self.fan.directions @ self.points.T).max(axis=1)

    def _plainly_includes(self, other: Evidence) -> bool:
        """Spot the usual case cheaply: the other is this evidence a little earlier."""
        return (
            self.count >= other.count
            and (self.breaches, self.dismissed) == (other.breaches, other.dismissed)
            and self.extremes.tobytes() == other.extremes.tobytes()
        )

    def _furthest(self, *groups: Array) -> Array:
        points = np.concatenate(groups)
        return points[(self.fan.directions @ points.T).argmax(axis=1)] if len(points) else points
