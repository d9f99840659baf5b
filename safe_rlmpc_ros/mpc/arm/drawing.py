"""What `check` and the report show of an arm."""

from safe_rlmpc_ros.mpc.arm.mpc import Arm, ArmMpc
from safe_rlmpc_ros.mpc.interfaces.drawing import Drawing
from safe_rlmpc_ros.problem.schema import Problem


class ArmDrawing(Drawing):
    """The tube at rest, and the pairs that are not checked."""

    residual_caption = (
        "A residual is how far a measurement is outside the tube around the arm's reference. The "
        "limits are guaranteed while it is within W, which starts as the encoders' error."
    )

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.titles = {"least": "Lower ends of the ranges", "most": "Upper ends of the ranges"}

    def describe(self, mpc: ArmMpc) -> list[str]:
        problem = self.problem
        start = problem.simulation.initial_state
        state = mpc.resting_point(problem.cost.state_target if start is None else start)
        plan = mpc.arm.planner.started(mpc.tracker, state[: len(problem.states)], problem.scene)
        grid = mpc.arm.grid
        basis = "is proved" if mpc.tracker.is_proved else "rests on a margin"
        lines = [
            f"plan: {grid.ahead} intervals of {grid.step:g} s, which end at rest. Its tube {basis}",
            "tube at rest, before learning:",
        ]
        widths = zip(mpc.arm.robot.joints, plan.tube.above[-1], strict=True)
        return lines + [f"  {joint}: ±{width:.2g}" for joint, width in widths]

    def notes(self) -> list[str]:
        arm = self.problem.derived(Arm)
        collisions = arm.planner.verifier.collisions
        notes = [
            f"note: {link} touches {other} in every pose, so that pair is not checked."
            for link, other in collisions.always_touching
        ]
        return ["", *notes] if notes else []
