"""Set membership: how small the noise set W = {w : M w <= m} may be, given the evidence."""

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import ProblemError, SetError
from safe_rlmpc_ros.problem.attitude.noise import after_normalising
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.problem.settings import Halfspaces
from safe_rlmpc_ros.sets.evidence import Evidence
from safe_rlmpc_ros.sets.observer import observer_of
from safe_rlmpc_ros.sets.polytope import Polytope
from safe_rlmpc_ros.sets.template import Template

# The least margin around the residuals, as a share of the first W. If the first W holds the error
# of a linear model over each signal's whole scale, then this share of it covers the change in that
# error over the same share of the scale. So W stays valid a little beyond the states visited.
EXTRAPOLATION = 0.05


class NoiseRules:
    """The rules that W obeys for one problem.

    Attributes:
        process: The noise set that the problem file gives.
        first: The W to start with. It is `process`, or with sensors the set that holds the
            residuals of the observer's estimate.
        resolution: Residuals that differ by less than this, shape (n,), differ by rounding alone.
        template: The directions in which the evidence keeps its extreme residuals.
        learns_normals: Whether the evidence is fine enough for M to be learned.
    """

    def __init__(self, problem: Problem) -> None:
        settings = problem.noise
        self._settings = settings
        self.process = _bounded(problem, "noise.M", settings.first)
        self.first = self.process
        if problem.quaternions:
            widened = after_normalising(settings.first, self.process.radius, problem.quaternions)
            self.first = _bounded(problem, "noise.M", widened)
        self._floor = _bounded(problem, "noise.floor", settings.floor) if settings.floor else None
        if problem.sensors and problem.model.has_linear_observer:
            self.first = _bounded(problem, "sensors", observer_of(problem).residuals())
            # An innovation sums the noise of many samples, so those seen say little of the worst.
            self._floor = self.first
        scale = problem.system.scale[: len(problem.states)]
        magnitude = np.maximum(problem.system.state_magnitude, np.abs(problem.model.tangent.offset))
        self.resolution = 1e-10 * scale + 1e-14 * magnitude
        radius = self.first.radius
        has_width = radius > self.resolution
        normals = [self.first.M] if self._floor is None else [self.first.M, self._floor.M]
        self.template = Template(np.vstack(normals), np.where(has_width, radius, 1e-3 * scale))
        self.learns_normals = (
            self.template.is_dense and bool(has_width.all()) and not problem.sensors
        )
        # One tuple, so that another thread never pairs a question with an older answer.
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
        last_question, answer = self._last_answer
        if question != last_question:
            least = self.least_offsets(noise.M, evidence)
            answer = bool((least <= noise.m + self._tolerance(noise.M)).all())
            self._last_answer = (question, answer)
        return answer

    def is_breached(self, noise: Polytope, evidence: Evidence) -> bool:
        """Say whether `noise` leaves out a residual that no plan was made for.

        A move is planned for the first set, so a residual inside that set does no harm even if it
        lies outside `noise`.
        """
        if self.allows(noise, evidence):
            return False
        is_foreseen = (evidence.reach(self.first.M)[0] <= self.first_offsets()).all()
        return evidence.worst_breach(noise) is not None or not is_foreseen

    def holds(self, outer: Polytope, inner: Polytope) -> bool:
        """Say whether `outer` holds `inner`, up to rounding."""
        return bool((inner.support(outer.M) <= outer.m + self._tolerance(outer.M)).all())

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
            support, extreme = evidence.reach(normals)
            mirrored_support, opposite = evidence.reach(-normals)
            margin = self._margin(np.abs(evidence.points).max(axis=0))
            fitted_points = np.where((support >= mirrored_support)[:, None], extreme, -opposite)
            fitted_points = fitted_points + np.sign(normals) * margin
            fitted = np.maximum(support, mirrored_support) + np.abs(normals) @ margin
            must_grow = support > offsets + self._tolerance(normals)
            may_shrink = evidence.count >= self._settings.min_samples
            takes_fit = must_grow | (may_shrink & (fitted < offsets))
            offsets = np.where(takes_fit, fitted, offsets)
            points = np.where(takes_fit[:, None], fitted_points, points)
        if self._floor is not None:
            floor = self._floor.maximise(normals)
            points = np.where((floor.value > offsets)[:, None], floor.point, points)
            offsets = np.maximum(offsets, floor.value)
        return offsets, points

    def enlarged_offsets(self, normals: Array, offsets: Array, evidence: Evidence) -> Array:
        """Return `offsets`, with each facet that the rules no longer allow moved out to its fit."""
        least = self.least_offsets(normals, evidence)
        too_close = least > offsets + self._tolerance(normals)
        if not too_close.any():
            return offsets
        return np.where(too_close, self.fitted_offsets(normals, evidence)[0], offsets)

    def _tolerance(self, normals: Array) -> Array:
        """Return how far rounding can move a residual along each normal, shape (facets,)."""
        return np.abs(normals) @ self.resolution

    def _margin(self, radius: Array) -> Array:
        """Return the room to keep around residuals of this size. A margin of zero asks for none."""
        share = self._settings.margin
        return np.maximum(share * radius, min(share, EXTRAPOLATION) * self.first.radius)


def noise_rules(problem: Problem) -> NoiseRules:
    """Return the problem's rules, made once."""
    return problem.derived(NoiseRules)


def _bounded(problem: Problem, key: str, halfspaces: Halfspaces) -> Polytope:
    """Return the polytope, or raise `ProblemError` about `key` if it is empty or unbounded."""
    try:
        polytope = Polytope(halfspaces.M, halfspaces.m)
        _ = polytope.bounds
    except SetError as error:
        raise ProblemError(f"{problem.source}: {key}: {error}") from None
    return polytope
