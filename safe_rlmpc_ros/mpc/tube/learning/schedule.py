"""When a learning step is worth the processor's time."""

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.learning.estimator import Batch
from safe_rlmpc_ros.mpc.parameters import Parameters
from safe_rlmpc_ros.mpc.tube.learning.critic import refitted_value
from safe_rlmpc_ros.mpc.tube.learning.slow_loops import (
    samples_between_steps,
    thinned,
    thinning_stride,
)
from safe_rlmpc_ros.mpc.tube.learning.step import TURNS, TubeStep
from safe_rlmpc_ros.mpc.tube.mpc import TubeMpc
from safe_rlmpc_ros.sets.evidence import Evidence

# A step is fruitful if it takes this share off the cost.
WORTHWHILE = 1e-4
# After one round of turns, each fruitless step doubles the rest, from two batches up to 32.
GRACE_STEPS = len(TURNS)
MAX_DOUBLINGS = 5


class RestSchedule:
    """Wraps a step, and skips batches while the step gains little.

    Learning resumes at once when the target, the reference or the noise changes.
    """

    def __init__(self, step: TubeStep) -> None:
        self._step = step
        self._fruitless_steps = 0.0
        self._batches_to_rest = 0
        self._circumstances = np.zeros(0)
        self._batches = 0  # since the last one that was looked at
        # The active MPC, and the same with the value fitted since it became so.
        self._refitted: tuple[TubeMpc, TubeMpc] | None = None

    def improve(
        self, mpc: TubeMpc, batch: Batch, evidence: Evidence
    ) -> tuple[Parameters, float | None]:
        """Take the step, unless it is resting, or the last was too recent for so slow a loop."""
        self._batches += 1
        if self._batches * len(batch.states) < samples_between_steps(mpc):
            return mpc.parameters, None
        batches = self._batches
        self._batches = 0
        active = mpc
        if self._refitted is not None and self._refitted[0] is active:
            mpc = self._refitted[1]
        if not np.array_equal(_circumstances(mpc, batch, evidence), self._circumstances):
            self._fruitless_steps = 0.0
            self._batches_to_rest = 0
        if self._batches_to_rest:
            self._batches_to_rest = max(self._batches_to_rest - batches, 0)
            if self._batches_to_rest % thinning_stride(mpc):
                return active.parameters, None
            return self._rest(active, mpc, thinned(mpc, batch))
        theta, td_error = self._step.improve(mpc, thinned(mpc, batch), evidence, batches)
        stepped = TubeMpc(mpc.problem, theta)
        self._plan_rest(
            cost_before=mpc.expected_cost(evidence, batch.target),
            cost_after=stepped.expected_cost(evidence, batch.target),
        )
        self._circumstances = _circumstances(stepped, batch, evidence)
        return theta, td_error

    def _plan_rest(self, cost_before: float, cost_after: float) -> None:
        gain = 1 - cost_after / cost_before if cost_after < cost_before else 0.0
        fruitless = self._fruitless_steps + 1 - gain / WORTHWHILE
        self._fruitless_steps = min(max(fruitless, 0.0), GRACE_STEPS + MAX_DOUBLINGS)
        doublings = self._fruitless_steps - GRACE_STEPS
        self._batches_to_rest = int(2**doublings) if doublings > 0 else 0

    def _rest(self, active: TubeMpc, mpc: TubeMpc, batch: Batch) -> tuple[Parameters, float | None]:
        """Fit the value alone. That changes no command, so it need not be a switch of its own."""
        if not self._step.has_critic:
            return mpc.parameters, None
        theta, td_error = refitted_value(mpc, batch)
        # The paper's constrained rule updates at every sample.
        if mpc.problem.learning.update == "constrained":
            return theta, td_error
        refitted = TubeMpc(mpc.problem, theta)
        refitted.share_solvers(mpc)
        self._refitted = (active, refitted)
        return active.parameters, td_error


def _circumstances(mpc: TubeMpc, batch: Batch, evidence: Evidence) -> Array:
    """Return the numbers whose change ends a rest.

    They are the target, the reference, W, and the extent of the residuals along each facet at
    which they have used up half of W's margin.
    """
    theta = mpc.parameters
    reach = evidence.reach(theta.M)[0]
    is_close = reach * (1 + mpc.problem.noise.margin / 2) > theta.m
    return np.concatenate([batch.target, theta.reference, theta.m, np.where(is_close, reach, 0.0)])
