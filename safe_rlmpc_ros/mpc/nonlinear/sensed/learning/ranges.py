"""The learning step for equations with `sensors` or `model.lag`, and the supervisor's check."""

from collections.abc import Callable
from typing import Any

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import UnexplainedError
from safe_rlmpc_ros.learning.estimator import Batch, Estimator
from safe_rlmpc_ros.mpc.interfaces.learning import LearningStep
from safe_rlmpc_ros.mpc.nonlinear.family import RangeLearning
from safe_rlmpc_ros.mpc.nonlinear.learning.step import least_widths, narrowed, require_around
from safe_rlmpc_ros.mpc.nonlinear.parameters import NonlinearParameters
from safe_rlmpc_ros.mpc.nonlinear.sensed.learning.samples import Samples
from safe_rlmpc_ros.mpc.nonlinear.sensed.learning.stretch import Stretch
from safe_rlmpc_ros.problem.equations.motors import full_state
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.sets.evidence import Evidence
from safe_rlmpc_ros.sets.noise import noise_rules

# A stretch has this many samples, or fewer if its states would together be over the second number,
# since the work grows with the cube of that. It never has fewer than the third.
SAMPLES = 40
MOST_STATES = 480
FEWEST_SAMPLES = 16
# After a search that narrows nothing, the next waits for twice as many stretches, up to so many.
LONGEST_REST = 16
# A stretch ends the rest if its spread is this share of the least that a search has had.
RICHER = 0.7
# One stretch that nothing explains may hold a change of load. So many show a wrong problem file.
REFUTATIONS = 2
UNEXPLAINED = (
    "no values of the unknowns within their first ranges explain the sensors, so there is no "
    "guarantee. Widen model.unknowns, model.lag, model.disturbances or the sensors' noise, or run "
    "identify on a log."
)


class SensedLearning(RangeLearning):
    """Ranges answer to the raw measurements over a stretch of samples."""

    longest_step = 20.0

    def __init__(self, problem: Problem, build: Callable[..., Any]) -> None:
        super().__init__(problem, build)
        self.batches_in_a_step = -(-stretch_length(problem) // problem.learning.batch)

    def step(self, seed: int, estimator: Estimator | None) -> LearningStep:
        """Return the step, which rests while there is nothing to learn."""
        self.refuse_estimator(estimator)
        return SensedStep(self.problem)

    def require_support(self, mpc: Any, parent: Any, seen: Callable[[], Batch | None]) -> None:
        """Raise `ParameterError` unless the latest samples rule out all that `mpc` cuts off."""
        theta = mpc.parameters
        ranges = _ranges(parent.parameters)
        claimed = _ranges(theta).clip(*ranges)
        batch = None if np.array_equal(claimed, ranges) else seen()
        length = self.batches_in_a_step * self.problem.learning.batch
        for samples in [] if batch is None else _stretches(self.problem, batch, length):
            found = Stretch(samples, ranges, _noise(parent)).proved_towards(claimed)
            if found is None:
                # What nothing explains supports no cut.
                ranges = _ranges(parent.parameters)
                break
            ranges = found
            claimed = claimed.clip(*ranges)
        require_around(theta, self.problem.model.unknowns, (ranges[0], ranges[1]))


class SensedStep:
    """Searches a stretch only if it may teach something, since that takes tenths of a second."""

    def __init__(self, problem: Problem) -> None:
        assert problem.equations is not None
        self._problem = problem
        self._equations = problem.equations
        self._last_tick: int | None = None
        # Stretches that nothing explained, since a range last narrowed or W last changed.
        self._refutations = 0
        self._noise = np.zeros(0)
        self._wake(epoch=0)

    def improve(
        self, mpc: Any, batch: Batch, evidence: Evidence
    ) -> tuple[NonlinearParameters, None]:
        """Return θ with ranges around every p that explains the batch.

        Raises:
            UnexplainedError: While stretch after stretch has ruled out all of the first ranges.
        """
        noise = _noise(mpc)
        if not np.array_equal(noise, self._noise):
            self._noise = noise
            self._refutations = 0
        theta = self._stepped(mpc.parameters, batch)
        if not np.array_equal(_ranges(theta), _ranges(mpc.parameters)):
            self._refutations = 0
        if self._refutations >= REFUTATIONS:
            raise UnexplainedError(UNEXPLAINED)
        return theta, None

    def _stepped(self, theta: NonlinearParameters, batch: Batch) -> NonlinearParameters:
        equations = self._equations
        is_fixed = equations.changes | (equations.low == equations.high)
        if is_fixed.all() or not self._is_new(batch):
            return theta
        if theta.epoch != self._epoch:
            self._wake(theta.epoch)
        ranges = _ranges(theta)
        for samples in _stretches(self._problem, batch, len(batch.states)):
            stretch = Stretch(samples, ranges, self._noise)
            if not self._is_due(stretch):
                continue
            found = stretch.narrowest(least_widths(theta, equations))
            if found is None:
                self._note(stretch, has_paid=False)
                self._refutations += 1
                return narrowed(theta, equations, None)
            widths = ranges[1] - ranges[0]
            self._note(stretch, has_paid=bool((found[1] - found[0] < RICHER * widths).any()))
            ranges = found
        return narrowed(theta, equations, (ranges[0], ranges[1]))

    def _wake(self, epoch: int) -> None:
        self._epoch = epoch
        self._least_spreads = np.full(len(self._equations.unknowns), np.inf)
        self._rest = 0
        self._rested = 0

    def _is_new(self, batch: Batch) -> bool:
        """Say whether a batch shares no sample with the last that was looked at."""
        if batch.sequence is None:
            return True
        if self._last_tick is not None and self._last_tick in batch.sequence:
            return False
        self._last_tick = int(batch.sequence[-1])
        return True

    def _is_due(self, stretch: Stretch) -> bool:
        self._rested += 1
        is_richer = (stretch.spreads < RICHER * self._least_spreads).any()
        # A surprise that no search could confirm must not keep the next from resting.
        is_urgent = stretch.is_surprising and self._rested > self._rest // 4
        return bool(is_richer or is_urgent or self._rested > self._rest)

    def _note(self, stretch: Stretch, has_paid: bool) -> None:
        self._least_spreads = np.minimum(self._least_spreads, stretch.spreads)
        self._rest = 0 if has_paid else min(max(2 * self._rest, 1), LONGEST_REST)
        self._rested = 0


def stretch_length(problem: Problem) -> int:
    """Return how many samples are looked at together."""
    states = len(problem.derived(full_state).states)
    return max(min(SAMPLES, MOST_STATES // states), FEWEST_SAMPLES)


def _stretches(problem: Problem, batch: Batch, count: int) -> list[Samples]:
    """Return the stretches among the latest `count` transitions, oldest first."""
    length = stretch_length(problem)
    total = len(batch.states)
    ends = range(total, max(total - count, 0), -length)
    rows = [slice(max(end - length, total - count, 0), end) for end in reversed(ends)]
    long_enough = [each for each in rows if each.stop - each.start >= FEWEST_SAMPLES]
    return [Samples.of(problem, batch, each) for each in long_enough]


def _ranges(theta: NonlinearParameters) -> Array:
    return np.array([theta.low, theta.high])


def _noise(mpc: Any) -> Array:
    """Return the half-widths of a box around θ's W and the first, in the inner problem's scales."""
    inner = mpc.problem.derived(full_state)
    noise = np.array(noise_rules(inner).first.radius)
    own = len(mpc.problem.states)
    noise[:own] = np.maximum(noise[:own], mpc.noise.radius)
    return noise / inner.system.scale[: len(noise)]
