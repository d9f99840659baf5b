"""The arm's MPC as the higher layers see it."""

from dataclasses import replace

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.arm.drawing import ArmDrawing
from safe_rlmpc_ros.mpc.arm.estimation import ArmEstimation
from safe_rlmpc_ros.mpc.arm.learning.ranges import RangeLearning
from safe_rlmpc_ros.mpc.arm.mpc import Arm, ArmMpc
from safe_rlmpc_ros.mpc.arm.parameters import ArmParameters
from safe_rlmpc_ros.mpc.arm.policy import ArmDecision, ArmPolicy, Progress
from safe_rlmpc_ros.mpc.arm.tool import ToolSolver
from safe_rlmpc_ros.mpc.base import Solution
from safe_rlmpc_ros.mpc.family import Family
from safe_rlmpc_ros.mpc.interfaces.steering import Steering
from safe_rlmpc_ros.mpc.limit_use import LimitUse, limit_uses
from safe_rlmpc_ros.mpc.parameters import Parameters
from safe_rlmpc_ros.mpc.policy import Decision, Policy
from safe_rlmpc_ros.scene.scene import Scene
from safe_rlmpc_ros.sets.evidence import Evidence

# In metres, besides the tube: what is this near to a stalled arm is taken to be in its way.
OBSTRUCTING = 0.03


class ArmSteering(Steering):
    """θ holds the target itself, and an arm can rest in any pose."""

    def aim(self, theta: ArmParameters) -> Array:
        return theta.aim

    def aimed(self, theta: ArmParameters, target: Array, evidence: Evidence) -> Parameters:
        return replace(theta, aim=target)

    def resting_point(self, mpc: ArmMpc) -> Array:
        return mpc.resting_point(mpc.parameters.aim)

    def stop_target(
        self, mpc: ArmMpc, plan: Solution | None, state: Array, unknowns: Array | None
    ) -> Array:
        place = state if plan is None or plan.reference is None else plan.reference
        return mpc.resting_point(place)[: len(state)]

    def tool_target(
        self, position: Array, rotation: Array | None, state: Array, scene: Scene
    ) -> Array:
        solver = ToolSolver(self.problem.derived(Arm), position, rotation)
        return self.problem.model.completed(solver.solve(state[: len(state) // 2], scene))

    def path(self, decision: Decision) -> Array:
        progress = _progress_of(decision)
        if progress is None:
            return np.zeros((0, len(self.problem.inputs)))
        return progress.plan.tube.centres

    def tool_positions(self, joints: Array) -> Array:
        arm = self.problem.derived(Arm)
        tool = arm.robot.tool_link
        frames = arm.planner.verifier.collisions.links.kinematics.frames(joints)
        return (frames[:, tool.joint] @ tool.origin)[:, :3, 3]

    def limit_uses(self, decision: Decision) -> list[LimitUse]:
        progress = _progress_of(decision)
        if progress is None:
            return []
        problem = self.problem
        tube = progress.plan.tube
        end = progress.end[: len(tube.low)]
        at_rest = np.concatenate([tube.above[-1], tube.speed_margin, 0 * tube.speed_margin])
        return limit_uses(
            names=(*problem.states, *problem.inputs),
            bounds=np.array(problem.limits.box[::-1]),
            scales=problem.system.scale[: len(end)],
            end=end,
            extent=np.array([[end, tube.high, end + at_rest], [end, tube.low, end - at_rest]]),
        )

    def obstruction(self, decision: Decision) -> str | None:
        progress = _progress_of(decision)
        if progress is None:
            return None
        check = progress.plan.check
        contacts = check.contacts
        if not len(contacts.margins) or contacts.margins.min() > OBSTRUCTING:
            return None
        link, other = contacts.pair(int(contacts.margins.argmin()))
        return (
            f"{link} is stopped by {other}. This planner is local: if the target can be reached at "
            "all, it needs a path from a global planner such as MoveIt"
        )


class ArmFamily(Family):
    """θ is vetted for ranges that the data supports, and each plan is verified as it is made."""

    parameter_type = ArmParameters
    steering_type = ArmSteering
    learning_type = RangeLearning
    estimation_type = ArmEstimation
    drawing_type = ArmDrawing

    def build(self, theta: Parameters | None = None) -> ArmMpc:
        return ArmMpc(self.problem, theta)

    def policy(self, mpc: ArmMpc, evidence: Evidence, predecessor: Policy | None = None) -> Policy:
        return ArmPolicy(mpc)


def _progress_of(decision: Decision) -> Progress | None:
    return decision.progress if isinstance(decision, ArmDecision) else None
