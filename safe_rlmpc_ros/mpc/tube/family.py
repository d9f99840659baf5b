"""The tube MPC as the higher layers see it."""

from dataclasses import replace

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.learning.estimator import Estimator
from safe_rlmpc_ros.mpc.family import Family
from safe_rlmpc_ros.mpc.interfaces.learning import LearningStep
from safe_rlmpc_ros.mpc.interfaces.steering import Steering
from safe_rlmpc_ros.mpc.limit_use import LimitUse
from safe_rlmpc_ros.mpc.noise_learning import PolicyLearning
from safe_rlmpc_ros.mpc.parameters import Parameters
from safe_rlmpc_ros.mpc.policy import Decision, Policy
from safe_rlmpc_ros.mpc.tube.design.reference import towards_target, with_room
from safe_rlmpc_ros.mpc.tube.drawing import TubeDrawing, TubeStability
from safe_rlmpc_ros.mpc.tube.estimation.observer import TubeEstimation
from safe_rlmpc_ros.mpc.tube.limit_use import plan_limit_uses
from safe_rlmpc_ros.mpc.tube.mpc import TubeMpc
from safe_rlmpc_ros.mpc.tube.parameters import TubeParameters
from safe_rlmpc_ros.mpc.tube.policy import TubePolicy
from safe_rlmpc_ros.mpc.tube.robustness.step import require_robustness
from safe_rlmpc_ros.mpc.tuning import Tuning
from safe_rlmpc_ros.sets.evidence import Evidence


class TubeSteering(Steering):
    """θ heads for its reference (x_r, u_r)."""

    def aim(self, theta: TubeParameters) -> Array:
        return theta.x_r[: len(self.problem.states)]

    def aimed(self, theta: TubeParameters, target: Array, evidence: Evidence) -> TubeParameters:
        return towards_target(self.problem, theta, target, evidence)

    def resting_point(self, mpc: TubeMpc) -> Array:
        return mpc.parameters.reference

    def limit_uses(self, decision: Decision) -> list[LimitUse]:
        return plan_limit_uses(decision)


class TubeLearning(PolicyLearning):
    """A step must also keep the feedback's tolerance to a wrong model."""

    def step(self, seed: int, estimator: Estimator | None) -> LearningStep:
        # Imported here, so that the controller's process holds no conic solver.
        from safe_rlmpc_ros.mpc.tube.learning.methods import step_for

        return step_for(self.problem, seed, estimator)

    def require_no_worse(
        self, mpc: TubeMpc, parent: TubeMpc, evidence: Evidence, target: Array
    ) -> None:
        require_robustness(mpc, parent)
        super().require_no_worse(mpc, parent, evidence, target)

    def with_room(self, theta: TubeParameters) -> TubeParameters:
        return with_room(self.problem, theta)

    def unlearned(self, theta: TubeParameters) -> TubeParameters:
        first = self.build().parameters.with_reference(theta.reference)
        if not theta.aim_offset.size:
            return first
        return first.with_tuning(Tuning(theta.aim_offset, np.ones_like(theta.weight_factors)))

    def tuned(self, theta: TubeParameters, tuning: Tuning) -> TubeParameters:
        first = self.build().parameters
        system = self.problem.system
        H = first.H + (system.reweighted(tuning.weight_factors) - system.weight)
        # Moves are made with the first W, so it must leave these weights room too.
        self.build(self.with_room(replace(first, H=H)))
        return self.with_room(replace(theta.with_tuning(tuning), H=H))


class TubeFamily(Family):
    """For a linear model. `design/admissible.py` checks that θ is in Θ_L and in Θ_F."""

    parameter_type = TubeParameters
    steering_type = TubeSteering
    learning_type = TubeLearning
    estimation_type = TubeEstimation
    drawing_type = TubeDrawing
    stability_type = TubeStability

    def build(self, theta: Parameters | None = None) -> TubeMpc:
        return TubeMpc(self.problem, theta)

    def policy(self, mpc: TubeMpc, evidence: Evidence, predecessor: Policy | None = None) -> Policy:
        assert predecessor is None or isinstance(predecessor, TubePolicy)
        return TubePolicy(mpc, evidence, predecessor)
