"""What the residuals seen so far say about the noise, in memory that does not grow.

For each of some fixed directions the evidence keeps the residual that reaches furthest. That is an
outer bound on their convex hull which needs no Qhull, does not depend on the order of arrival, and
merges by taking maxima, so a lost message is healed by the next.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.sets.moments import Moments
from safe_rlmpc_ros.sets.polytope import Polytope
from safe_rlmpc_ros.sets.template import Template

T = TypeVar("T")

MAX_BREACHES = 32
MAX_DISMISSED = 256
MAX_LOGS = 2000
SIGNIFICANT_STANDARD_ERRORS = 4.0  # a mean residual nearer to zero than this is no bias
TRANSITIONS_REMEMBERED = 20_000  # beyond so many, the older transitions lose weight


@dataclass(frozen=True)
class Breach:
    """A residual that fell outside the active W. It is kept apart so that it can be dismissed."""

    time: float
    residual: tuple[float, ...]


@dataclass(frozen=True, eq=False)
class Evidence:
    """A summary of every residual so far.

    Attributes:
        template: The directions in which the extreme residuals are kept.
        count: How many residuals there were, without breaches and repeats of the one before.
        extremes: For each direction of the template, the residual that reaches furthest, shape
            (directions, n), or (0, n) before the first.
        mean: The mean of the counted residuals, shape (n,).
        scatter: Their summed squared deviations, shape (n, n).
        breaches: The latest breaches. Older ones are folded into `extremes`.
        dismissed: Breaches that an operator has ruled out.
        contradictions: How often a transition has contradicted the learned ranges of the unknowns.
        transitions: The moments of the rows (w, s, a, the w before), without breaches. Old rows
            lose weight.
        is_simulated: Whether any of it comes from a simulated plant.
        logs: The digests of the latest logs that were counted.
    """

    template: Template
    count: int
    extremes: Array
    mean: Array
    scatter: Array
    breaches: tuple[Breach, ...] = ()
    dismissed: tuple[Breach, ...] = ()
    contradictions: int = 0
    transitions: Moments | None = None
    is_simulated: bool = False
    logs: tuple[str, ...] = ()

    @classmethod
    def empty(cls, template: Template) -> Evidence:
        """Return the evidence of no residual."""
        n = len(template.unit)
        return cls(
            template, count=0, extremes=np.zeros((0, n)), mean=np.zeros(n), scatter=np.zeros((n, n))
        )

    @cached_property
    def points(self) -> Array:
        """The extreme residuals and the breaches, shape (points, n)."""
        residuals = [breach.residual for breach in self.breaches]
        return np.vstack([self.extremes, *residuals]) if residuals else self.extremes

    @cached_property
    def covariance(self) -> Array:
        """The sample covariance of the counted residuals, shape (n, n)."""
        return self.scatter / max(self.count - 1, 1)

    @cached_property
    def bias(self) -> Array:
        """The mean residual, shape (n,), with zero in the entries that are not significant."""
        if self.count <= 1:
            return np.zeros_like(self.mean)
        standard_error = np.sqrt(np.diag(self.covariance) / self.count)
        is_significant = np.abs(self.mean) > SIGNIFICANT_STANDARD_ERRORS * standard_error
        return np.where(is_significant, self.mean, 0.0)

    def reach(self, normals: Array) -> tuple[Array, Array]:
        """Return an upper bound on normal'w over every residual so far, for each normal.

        Returns:
            The bounds, shape (rows,), which are -inf before the first residual, and their
            gradients in the normals, shape (rows, n).
        """
        if not len(self.points):
            return np.full(len(normals), -np.inf), np.zeros_like(normals)
        return self.template.reach(self._extents, normals)

    def open_breaches(self, noise: Polytope) -> tuple[Breach, ...]:
        """Return the breaches that lie outside `noise`, the furthest last."""
        lengths = np.linalg.norm(noise.M * self.template.unit, axis=1)
        distances = {
            breach: ((noise.M @ breach.residual - noise.m) / lengths).max()
            for breach in self.breaches
        }
        outside = [breach for breach, distance in distances.items() if distance > 0]
        return tuple(sorted(outside, key=distances.__getitem__))

    def worst_breach(self, noise: Polytope) -> Breach | None:
        """Return the breach that lies furthest outside `noise`, or `None` if it holds them all."""
        return next(reversed(self.open_breaches(noise)), None)

    def with_residuals(self, residuals: Array) -> Evidence:
        """Return the evidence with some more residuals, shape (samples, n), counted in."""
        moments = Moments(self.count, self.mean, self.scatter).with_rows(residuals)
        return replace(
            self,
            count=moments.count,
            extremes=self._furthest(self.extremes, residuals),
            mean=moments.mean,
            scatter=moments.scatter,
        )

    def with_transitions(self, rows: Array) -> Evidence:
        """Return the evidence with some more rows of `transitions` counted in."""
        known = self.transitions
        size = rows.shape[1]
        if known is None or len(known.mean) != size:
            known = Moments.empty(size)
        moments = known.with_rows(rows).faded(TRANSITIONS_REMEMBERED)
        return replace(self, transitions=moments)

    def with_breach(self, breach: Breach) -> Evidence:
        """Return the evidence with one more breach."""
        return self.merged(replace(self, breaches=(breach,)))

    def without(self, breach: Breach) -> Evidence:
        """Return the evidence with one breach dismissed."""
        return self.merged(replace(self, dismissed=(breach,)))

    def merged(self, other: Evidence) -> Evidence:
        """Return evidence that holds both. Merging the same twice changes nothing.

        A robot's evidence takes in nothing from a simulation's.
        """
        if self._is_later_copy_of(other) or (other.is_simulated and not self.is_simulated):
            return self
        dismissed = _union(self.dismissed, other.dismissed)[-MAX_DISMISSED:]
        breaches = [each for each in _union(self.breaches, other.breaches) if each not in dismissed]
        breaches.sort(key=lambda breach: (breach.time, breach.residual))
        # Breaches that no longer fit into the list become ordinary extremes.
        oldest = [breach.residual for breach in breaches[:-MAX_BREACHES]]
        folded = np.reshape(oldest, (-1, len(self.mean)))
        # Moments cannot be merged without counting residuals twice, so the larger count's stay.
        return replace(
            other if other.count > self.count else self,
            extremes=self._furthest(self.extremes, other.extremes, folded),
            breaches=tuple(breaches[-MAX_BREACHES:]),
            dismissed=dismissed,
            contradictions=max(self.contradictions, other.contradictions),
            is_simulated=self.is_simulated,
            logs=_union(self.logs, other.logs)[-MAX_LOGS:],
        )

    def includes(self, other: Evidence) -> bool:
        """Say whether merging `other` in would add nothing."""
        merged = self.merged(other)
        return merged is self or (
            (merged.count, merged.contradictions) == (self.count, self.contradictions)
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
        # Bisection on ε.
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
        """The largest value of direction'w so far, for each direction of the template."""
        return (self.template.directions @ self.points.T).max(axis=1)

    def _is_later_copy_of(self, other: Evidence) -> bool:
        """Recognise the usual case cheaply: the other is this evidence a little earlier."""
        return (
            self.count >= other.count
            and self.contradictions >= other.contradictions
            and (self.breaches, self.dismissed) == (other.breaches, other.dismissed)
            and self.extremes.tobytes() == other.extremes.tobytes()
        )

    def _furthest(self, *groups: Array) -> Array:
        """Return, for each direction of the template, the point of `groups` furthest along it."""
        points = np.concatenate(groups)
        if not len(points):
            return points
        return points[(self.template.directions @ points.T).argmax(axis=1)]


def _union(first: tuple[T, ...], second: tuple[T, ...]) -> tuple[T, ...]:
    """Return the entries of both, each once, in the order of their first appearance."""
    return tuple(dict.fromkeys(first + second))
