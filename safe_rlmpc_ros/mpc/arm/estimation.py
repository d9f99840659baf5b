"""From an arm's encoders to its state, and from that to how far it is outside its tube."""

from typing import Any

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.arm.mpc import Arm
from safe_rlmpc_ros.mpc.arm.policy import ArmDecision
from safe_rlmpc_ros.mpc.interfaces.estimation import Estimation, Explanation, Observer, Predictor
from safe_rlmpc_ros.mpc.policy import UNPROVED, Decision
from safe_rlmpc_ros.problem.robot.description import EFFORT
from safe_rlmpc_ros.problem.schema import Problem


class DifferencingObserver(Observer):
    """Takes each speed from the last two positions. An arm that was not seen is taken to rest."""

    def __init__(self, problem: Problem) -> None:
        super().__init__()
        assert problem.robot is not None
        self._period = problem.sample_time
        # No feedback uses a servo's speed, so it is reported as the least that is certain.
        is_servo = problem.robot.command != EFFORT
        self._flicker = 2 * problem.robot.position_error * is_servo
        self._last: Array | None = None
        self._velocity = np.zeros(len(problem.inputs))

    def update(self, measured: Array, follows: bool) -> Array:
        """Return the positions and the speeds. After a gap, the speeds stay as they were."""
        if follows and self._last is not None:
            change = measured - self._last
            certain = np.maximum(np.abs(change) - self._flicker, 0.0)
            self._velocity = np.sign(change) * certain / self._period
        self._last = measured
        return np.concatenate([measured, self._velocity])

    def forget(self) -> None:
        """Take the arm to be at rest when it is next seen."""
        self._last = None
        self._velocity = np.zeros_like(self._velocity)


class TubePredictor(Predictor):
    """A residual is how far the measurement is outside the tube of the last command's plan."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._first = problem.derived(Arm).first
        self._decision: Decision | None = None
        self._theta = self._first

    def expect(self, state: Array, action: Array) -> None:
        """Do nothing: the tube is the prediction."""

    def follow(self, decision: Decision | None) -> None:
        """Take note of the plan whose tube the next state must be in."""
        self._decision = decision

    def explain(self, measured: Array, theta: Any) -> Explanation:
        """Return the residual. One outside W contradicts any ranges that were learned."""
        if not isinstance(self._decision, ArmDecision):
            return Explanation(np.zeros_like(measured))
        residual = self._decision.excess(measured)
        escapes = bool((theta.M @ residual > theta.m).any())
        if not escapes:
            return Explanation(residual)
        return Explanation(residual, contradicts=self._has_learned(theta))

    def track(self, measured: Array, theta: Any, is_contradicted: bool) -> None:
        """Take the middle of the learned ranges as the estimate, which an idle arm is held with."""
        if theta is not self._theta and self._has_learned(theta):
            self.estimate = (theta.least + theta.most) / 2
        self._theta = theta

    def _has_learned(self, theta: Any) -> bool:
        return bool(((theta.least > self._first.least) | (theta.most < self._first.most)).any())


class ArmEstimation(Estimation):
    """Makes an arm's observers and predictors."""

    labels = (UNPROVED,)

    def observer(self) -> Observer:
        """Return what turns measurements into states."""
        return DifferencingObserver(self.problem) if self.problem.sensors else Observer()

    def predictor(self) -> Predictor:
        """Return what turns transitions into residuals."""
        return TubePredictor(self.problem)
