"""The MPC for equations with `sensors` or `model.lag`, as the higher layers see it."""

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.family import Family
from safe_rlmpc_ros.mpc.interfaces.drawing import PlanSets
from safe_rlmpc_ros.mpc.interfaces.estimation import Estimation, Observer, Predictor
from safe_rlmpc_ros.mpc.limit_use import LimitUse
from safe_rlmpc_ros.mpc.nonlinear.drawing import NonlinearDrawing
from safe_rlmpc_ros.mpc.nonlinear.family import NonlinearSteering
from safe_rlmpc_ros.mpc.nonlinear.parameters import NonlinearParameters
from safe_rlmpc_ros.mpc.nonlinear.sensed.estimation.observer import SensedObserver
from safe_rlmpc_ros.mpc.nonlinear.sensed.estimation.predictor import SensedPredictor
from safe_rlmpc_ros.mpc.nonlinear.sensed.inner import Inner
from safe_rlmpc_ros.mpc.nonlinear.sensed.learning.ranges import SensedLearning
from safe_rlmpc_ros.mpc.nonlinear.sensed.mpc import SensedMpc
from safe_rlmpc_ros.mpc.nonlinear.sensed.policy import SensedDecision, SensedPolicy
from safe_rlmpc_ros.mpc.parameters import Parameters
from safe_rlmpc_ros.mpc.policy import UNPROVED, Decision, Policy
from safe_rlmpc_ros.sets.evidence import Evidence


class SensedSteering(NonlinearSteering):
    """That of the inner problem, without the motors."""

    def limit_uses(self, decision: Decision) -> list[LimitUse]:
        return super().limit_uses(decision.inner) if isinstance(decision, SensedDecision) else []

    def steady_moves(self, mpc: SensedMpc, point: Array) -> Array:  # type: ignore[override]
        translation = self.problem.derived(Inner)
        motors = len(translation.problem.states) - len(self.problem.states)
        # At rest, each motor gives what its input asks.
        inner_point = translation.with_motors(point, point[len(point) - motors :])
        moves = NonlinearSteering(translation.problem).steady_moves(mpc.inner, inner_point)
        return np.apply_along_axis(translation.without_motors, 0, moves)


class SensedEstimation(Estimation):
    """The observer bounds the true state, and a breach is a measurement outside that bound."""

    labels = (UNPROVED,)

    def observer(self) -> Observer:
        return SensedObserver(self.problem)

    def predictor(self) -> Predictor:
        return SensedPredictor(self.problem)


class SensedDrawing(NonlinearDrawing):
    """Shows the inner problem's tubes, which hold the true state."""

    residual_caption = (
        "A residual is zero while some disturbances and unknowns explain the sensors. Otherwise it "
        "is the least error of the last step that would. The limits are guaranteed while every one "
        "lies in W."
    )

    def describe(self, mpc: SensedMpc) -> list[str]:  # type: ignore[override]
        return [
            *super().describe(mpc.inner),
            "",
            "The tube holds the true state, with the error of its estimate. After a start, nothing",
            "is guaranteed until the observer has settled.",
        ]

    def plan_sets(self, mpc: SensedMpc, decision: Decision | None) -> PlanSets:  # type: ignore[override]
        inner = decision.inner if isinstance(decision, SensedDecision) else None
        return super().plan_sets(mpc.inner, inner)

    def sample_plan(self, theta: NonlinearParameters, state: Array) -> PlanSets:
        mpc = SensedMpc(self.problem, theta)
        return self._improved_plan(mpc.inner, mpc.inner_state(state))


class SensedFamily(Family):
    """Plans for an estimate, and verifies for every state that the sensors leave possible."""

    parameter_type = NonlinearParameters
    steering_type = SensedSteering
    learning_type = SensedLearning
    estimation_type = SensedEstimation
    drawing_type = SensedDrawing

    def build(self, theta: Parameters | None = None) -> SensedMpc:
        return SensedMpc(self.problem, theta)

    def policy(
        self, mpc: SensedMpc, evidence: Evidence, predecessor: Policy | None = None
    ) -> Policy:
        return SensedPolicy(mpc)
