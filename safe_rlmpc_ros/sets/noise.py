"""Set membership: how small the noise set W = {w : M w <= m} may be, given the evidence."""

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import ProblemError, SetError
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.problem.settings import Halfspaces
from safe_rlmpc_ros.sets.evidence import Evidence
from safe_rlmpc_ros.sets.observer import observer_of
from safe_rlmpc_ros.sets.polytope import Polytope
from safe_rlmpc_ros.sets.template import Template

# How far past what was seen a residual is taken to speak, as a share of each signal's scale. If the
# first W holds the error of a linear model, that error changes over this distance by at most the
# same share of the first W. So W keeps that much around the residuals.
EXTRAPOLATION = 0.05


class NoiseRules:
    """The rules that W obeys for one problem.

    Attributes:
        process: The engineer's first noise set.
        first: The first W. With sensors it holds the estimate's residual, and else it is `process`.
        resolution: Residuals that differ by less than this, shape (n,), differ by rounding alone.
        learns_normals: Whether the evidence is fine enough for M to be learned.
    """

    def __init__(self, problem: Problem) -> None:
        self._settings = settings = problem.noise
        self.first = self.process = _bounded(problem, "noise.M", settings.first)
        self._floor = _bounded(problem, "noise.floor", settings.floor) if settings.floor else None
        if problem.sensors:
            # An innovation sums the noise of many samples, so those seen say little of the worst.
            self.first = self._floor = _bounded(
                problem, "sensors", observer_of(problem).residuals()
            )
        scale = problem.system.scale[: len(problem.states)]
        magnitude = np.maximum(problem.system.state_magnitude, np.abs(problem.model.tangent.offset))
        self.resolution = 1e-10 * scale + 1e-14 * magnitude
        radius = self.first.radius
        is_full = radius > self.resolution
        normals = [self.first.M] if self._floor is None else [self.first.M, self._floor.M]
        self.template = Template(np.vstack(normals), np.where(is_full, radius, 1e-3 * scale))
        self.learns_normals = self.template.is_dense and bool(is_full.all()) and not problem.sensors
        self._last_answer: tuple[object, bool] = (None, False)

    def first_offsets(self) -> Array:
        """Return the m of the first set, enlarged to hold the floor."""
        return self.enlarged_offsets(self.first.M, self.first.m, Evidence.empty(self.template))

    def least_offsets(self, normals: Array, evidence: Evidence) -> Array:
        """Return the m below which W is unsafe, shape (facets,).

        W holds every residual and the floor, and holds the first set until `min_samples`.
        """
        offsets = evidence.reach(normals)[0]
        if evidence.count < self._settings.min_samples:
            offsets = np.maximum(offsets, self.first.support(normals))
        if self._floor is not None:
            offsets = np.maximum(offsets, self._floor.support(normals))
        return offsets

    def allows(self, noise: Polytope, evidence: Evidence) -> bool:
        """Say whether `noise` is at least as large as the rules demand."""
        # Every role asks at every switch, and W and the extreme residuals seldom change.
        question = (noise, evidence.points.tobytes(), evidence.count < self._settings.min_samples)
        if question != (last := self._last_answer)[0]:
            slack = np.abs(noise.M) @ self.resolution
            answer = bool((self.least_offsets(noise.M, evidence) <= noise.m + slack).all())
            self._last_answer = last = (question, answer)
        return last[1]

    def is_breached(self, noise: Polytope, evidence: Evidence) -> bool:
        """Say whether `noise` leaves out a residual that no plan was made for.

        A move is planned for the first set, so what stays inside that outgrows W without harm.
        """
        if self.allows(noise, evidence):
            return False
        is_foreseen = (evidence.reach(self.first.M)[0] <= self.first_offsets()).all()
        return evidence.worst_breach(noise) is not None or not is_foreseen

    def holds(self, outer: Polytope, inner: Polytope) -> bool:
        """Say whether `outer` holds `inner`, up to rounding."""
        return bool((inner.support(outer.M) <= outer.m + np.abs(outer.M) @ self.resolution).all())

    def fitted_offsets(self, normals: Array, evidence: Evidence) -> tuple[Array, Array]:
        """Return the m that learning aims for, and its gradient in each facet's own normal.

        It holds the residuals and their mirror image, since friction and slopes change sign with
        the motion, and keeps `margin` around them. The first set is the engineer's claim, so no
        facet moves out past it until a residual contradicts it there.

        Returns:
            Shapes (facets,) and (facets, n).
        """
        first = self.first.maximise(normals)
        offsets = first.value
        points = first.point
        if len(evidence.points):
            ahead, front = evidence.reach(normals)
            behind, back = evidence.reach(-normals)
            margin = self._margin(np.abs(evidence.points).max(axis=0))
            seen = np.where((ahead >= behind)[:, None], front, -back)
            seen = seen + np.sign(normals) * margin
            wanted = np.maximum(ahead, behind) + np.abs(normals) @ margin
            contradicted = ahead > offsets + np.abs(normals) @ self.resolution
            may_shrink = evidence.count >= self._settings.min_samples
            follows = contradicted | (may_shrink & (wanted < offsets))
            offsets = np.where(follows, wanted, offsets)
            points = np.where(follows[:, None], seen, points)
        if self._floor is not None:
            floor = self._floor.maximise(normals)
            points = np.where((floor.value > offsets)[:, None], floor.point, points)
            offsets = np.maximum(offsets, floor.value)
        return offsets, points

    def enlarged_offsets(self, normals: Array, offsets: Array, evidence: Evidence) -> Array:
        """Return `offsets`, with each facet that the rules no longer allow moved out to its fit."""
        least = self.least_offsets(normals, evidence)
        too_close = least > offsets + np.abs(normals) @ self.resolution
        if not too_close.any():
            return offsets
        return np.where(too_close, self.fitted_offsets(normals, evidence)[0], offsets)

    def _margin(self, radius: Array) -> Array:
        """Return the room to keep around residuals of this size. A margin of zero asks for none."""
        share = self._settings.margin
        return np.maximum(share * radius, min(share, EXTRAPOLATION) * self.first.radius)


def noise_rules(problem: Problem) -> NoiseRules:
    """Return the problem's rules, made once."""
    return problem.derived(NoiseRules)


def _bounded(problem: Problem, key: str, halfspaces: Halfspaces) -> Polytope:
    try:
        polytope = Polytope(halfspaces.M, halfspaces.m)
        _ = polytope.bounds
    except SetError as error:
        raise ProblemError(f"{problem.source}: {key}: {error}") from None
    return polytope
