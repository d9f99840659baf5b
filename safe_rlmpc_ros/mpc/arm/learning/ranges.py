"""The learner's step on an arm's ranges, and the supervisor's check of it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import ParameterError
from safe_rlmpc_ros.learning.estimator import Batch, Estimator
from safe_rlmpc_ros.mpc.arm.learning.lags import narrowed_lags
from safe_rlmpc_ros.mpc.arm.learning.loads import narrowed_loads
from safe_rlmpc_ros.mpc.arm.learning.runs import runs_in
from safe_rlmpc_ros.mpc.arm.mpc import Arm, ArmMpc
from safe_rlmpc_ros.mpc.arm.parameters import ArmParameters
from safe_rlmpc_ros.mpc.interfaces.learning import LearningStep
from safe_rlmpc_ros.mpc.noise_learning import NoiseLearning
from safe_rlmpc_ros.mpc.parameters import Parameters
from safe_rlmpc_ros.problem.robot.description import EFFORT
from safe_rlmpc_ros.sets.evidence import Evidence

# As shares of a range: the least gain that is worth a switch, and what a step leaves for rounding.
WORTHWHILE = 0.03
ROUNDING = 1e-4


class RangeLearning(NoiseLearning):
    """Steps narrow the ranges of the unknowns. They answer to the data, and not to a cost."""

    def step(self, seed: int, estimator: Estimator | None) -> LearningStep:
        """Return the step, which has no state and so is this object."""
        self.refuse_estimator(estimator)
        return self

    def improve(self, mpc: ArmMpc, batch: Batch, evidence: Evidence) -> tuple[Parameters, None]:
        """Return θ without what the batch refutes, or with the first ranges if that is all."""
        theta = mpc.parameters
        ranges = _supported(mpc, batch)
        if ranges is None:
            has_learned = mpc.tracker is not mpc.first_tracker
            return (self._reopened(theta, theta.epoch + 1) if has_learned else theta), None
        widths = theta.most - theta.least
        least = np.maximum(ranges[0] - ROUNDING * widths, theta.least)
        most = np.minimum(ranges[1] + ROUNDING * widths, theta.most)
        if not (most - least < (1 - WORTHWHILE) * widths).any():
            return theta, None
        return replace(theta, least=least, most=most), None

    def require_support(
        self, mpc: ArmMpc, parent: ArmMpc, seen: Callable[[], Batch | None]
    ) -> None:
        """Raise `ParameterError` unless the supervisor's own data refutes all that `mpc` drops."""
        theta = mpc.parameters
        least = parent.parameters.least
        most = parent.parameters.most
        if (theta.least <= least).all() and (theta.most >= most).all():
            return
        batch = seen()
        if batch is not None:
            least, most = _supported(parent, batch) or (least, most)
        is_dropped = (theta.least > least) | (theta.most < most)
        if is_dropped.any():
            name = self.problem.model.unknowns[is_dropped.argmax()].name
            raise ParameterError(f"the data does not rule out the values of {name} that it drops")

    def repaired(self, theta: ArmParameters, evidence: Evidence) -> Parameters:
        """Return θ with the first ranges if its own are contradicted, and with a large enough W."""
        if theta.epoch < evidence.contradictions:
            theta = self._reopened(theta, evidence.contradictions)
        return super().repaired(theta, evidence)

    def unlearned(self, theta: ArmParameters) -> ArmParameters:
        """Return θ with the first ranges and the first W."""
        return replace(self._reopened(theta, theta.epoch), m=self._first.m, origin=None)

    def unknowns(self, theta: ArmParameters) -> dict[str, tuple[float, float]]:
        """Return the range of each of the model's unknowns, by name."""
        ranges = zip(self.problem.model.unknowns, theta.least, theta.most, strict=True)
        return {unknown.name: (float(low), float(high)) for unknown, low, high in ranges}

    def summary(self, theta: ArmParameters) -> dict[str, Any]:
        """Return the ranges, and how often they were reopened."""
        return {"unknowns": self.unknowns(theta), "reopenings": theta.epoch}

    @property
    def _first(self) -> ArmParameters:
        return self.problem.derived(Arm).first

    def _reopened(self, theta: ArmParameters, epoch: int) -> ArmParameters:
        return replace(theta, least=self._first.least, most=self._first.most, reopenings=epoch)


def _supported(mpc: ArmMpc, batch: Batch) -> tuple[Array, Array] | None:
    """Return the part of the ranges of `mpc` that a batch leaves, or `None` if it leaves none."""
    narrowed = narrowed_loads if mpc.arm.robot.command == EFFORT else narrowed_lags
    return narrowed(mpc.arm, runs_in(batch), mpc.parameters.least, mpc.parameters.most)
