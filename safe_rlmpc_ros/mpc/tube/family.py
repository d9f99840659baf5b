"""The tube MPC as the higher layers see it."""

from dataclasses import replace

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.learning.estimator import Estimator
from safe_rlmpc_ros.mpc.family import Family, LearningStep
from safe_rlmpc_ros.mpc.limit_use import LimitUse
from safe_rlmpc_ros.mpc.parameters import Parameters
from safe_rlmpc_ros.mpc.policy import Decision, Policy
from safe_rlmpc_ros.mpc.tube.design.reference import towards_target, with_room
from safe_rlmpc_ros.mpc.tube.geometry import TubeGeometry
from safe_rlmpc_ros.mpc.tube.limit_use import plan_limit_uses
from safe_rlmpc_ros.mpc.tube.mpc import TubeMpc
from safe_rlmpc_ros.mpc.tube.parameters import TubeParameters
from safe_rlmpc_ros.mpc.tube.policy import TubePolicy
from safe_rlmpc_ros.mpc.tube.robustness.bandwidth import require_bandwidth
from safe_rlmpc_ros.mpc.tube.robustness.gain_margin import require_gain_margin
from safe_rlmpc_ros.mpc.tuning import Tuning
from safe_rlmpc_ros.sets.evidence import Evidence
from safe_rlmpc_ros.text import aligned


class TubeFamily(Family):
    """θ is vetted for a positive definite H, a steady reference and a non-empty terminal set."""

    parameter_type = TubeParameters
    geometry_type = TubeGeometry
    follows_targets = has_v_hat = takes_estimator = True

    def build(self, theta: Parameters | None = None) -> TubeMpc:
        return TubeMpc(self.problem, theta)

    def policy(self, mpc: TubeMpc, evidence: Evidence, predecessor: Policy | None = None) -> Policy:
        assert predecessor is None or isinstance(predecessor, TubePolicy)
        return TubePolicy(mpc, evidence, predecessor)

    def require_robustness(self, mpc: TubeMpc, parent: TubeMpc) -> None:
        require_gain_margin(mpc.feedback, parent.feedback, self.problem.learning.gain_margin)
        require_bandwidth(self.problem, mpc.feedback, parent.feedback)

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

    def aimed(self, theta: TubeParameters, target: Array, evidence: Evidence) -> TubeParameters:
        return towards_target(self.problem, theta, target, evidence)

    def learning_step(self, seed: int, estimator: Estimator | None) -> LearningStep:
        # Imported here, so that the controller's process holds no conic solver.
        from safe_rlmpc_ros.mpc.tube.learning.methods import step_for

        return step_for(self.problem, seed, estimator)

    def limit_responses(self, mpc: TubeMpc, steps: int) -> Array:
        return mpc.feedback.responses(steps)[..., : mpc.noise.dimension]

    def limit_uses(self, decision: Decision) -> list[LimitUse]:
        return plan_limit_uses(decision)

    def describe(self, mpc: TubeMpc) -> list[str]:
        theta = mpc.parameters
        tightening = mpc.tube.tightening
        limits = self.problem.system.limits
        room = tightening.room(theta.reference)
        width = tightening.width
        table = [["limit", "room at the reference", "the tube needs", "margin"]]
        for row, side in np.argwhere(np.isfinite(room.T)):
            bound = f"<= {limits.upper[row]:g}" if side == 0 else f">= {limits.lower[row]:g}"
            figures = (room[side, row], width[side, row], room[side, row] - width[side, row])
            table.append([f"{limits.names[row]} {bound}", *(f"{value:.4g}" for value in figures)])
        return [
            f"reference: state {_show(theta.x_r[: mpc.noise.dimension])}, input {_show(theta.u_r)}",
            f"closed loop: spectral radius {mpc.feedback.spectral_radius:.4f}, horizon "
            f"{mpc.tube.horizon}, terminal set of {mpc.tube.steps - mpc.tube.horizon} steps",
            "",
            *aligned(table),
        ]


def _show(vector: Array) -> str:
    return f"[{', '.join(f'{value + 0.0:.4g}' for value in vector.round(9))}]"
