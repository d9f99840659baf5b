"""The tube around a plan, in the forms that a plot needs."""

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.interfaces.drawing import Drawing, PlanSets
from safe_rlmpc_ros.mpc.nonlinear.decision import NonlinearDecision
from safe_rlmpc_ros.mpc.nonlinear.description import describe
from safe_rlmpc_ros.mpc.nonlinear.mpc import NonlinearMpc
from safe_rlmpc_ros.mpc.nonlinear.parameters import NonlinearParameters
from safe_rlmpc_ros.mpc.nonlinear.plan import Plan
from safe_rlmpc_ros.mpc.nonlinear.planning.objective import Objective
from safe_rlmpc_ros.mpc.nonlinear.verification.verifier import Tube
from safe_rlmpc_ros.mpc.policy import Decision
from safe_rlmpc_ros.problem.schema import Problem

# How many times a plan is improved in place, as it would be over as many samples.
IMPROVEMENTS = 10


class NonlinearDrawing(Drawing):
    """There is no invariant set to draw but each plan's own tail."""

    residual_caption = (
        "A residual is what the equations leave unexplained, for the disturbances and the "
        "unknowns that fit best. The limits are guaranteed while every one lies in W."
    )

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        if problem.cost.is_quadratic:
            # Only the ranges are learned then, and they have a figure of their own.
            self.titles = {}

    def describe(self, mpc: NonlinearMpc) -> list[str]:
        return describe(mpc)

    def plan_sets(self, mpc: NonlinearMpc, decision: Decision | None) -> PlanSets:
        return self._plan_sets(mpc, decision)

    def sample_plan(self, theta: NonlinearParameters, state: Array) -> PlanSets:
        return self._improved_plan(NonlinearMpc(self.problem, theta), state)

    def _improved_plan(self, mpc: NonlinearMpc, state: Array) -> PlanSets:
        decision = mpc.decision(state, mpc.problem.cost.state_target)
        objective = Objective.of(mpc.verifier.dynamics, decision.search.situation, mpc.parameters)
        for _ in range(IMPROVEMENTS if decision.tube is not None else 0):
            found = decision.search.improved(decision.scaled_plan, objective)
            if found is not None:
                decision.scaled_plan = found.plan
                decision.tube = found.tube
        return self._plan_sets(mpc, decision)

    def _plan_sets(self, mpc: NonlinearMpc, decision: Decision | None) -> PlanSets:
        if isinstance(decision, NonlinearDecision) and decision.tube is not None:
            return self._sets(mpc, decision.scaled_plan, decision.tube)
        centre = self.problem.system.operating_point[: min(len(self.problem.states), 2)]
        return PlanSets(centre, centre[None], 0 * centre[None], np.zeros((0, 2, len(centre))))

    def _sets(self, mpc: NonlinearMpc, plan: Plan, tube: Tube) -> PlanSets:
        shown = min(len(self.problem.states), 2)
        scale = self.problem.system.scale[:shown]
        path = plan.points[:, :shown] * scale
        upper, lower = tube.extent[..., :shown] * scale
        radius = mpc.noise.radius[:shown]
        return PlanSets(
            centre=path[-1],
            terminal=_corners(lower[-1], upper[-1]),
            noise=_corners(-radius, radius),
            reach=np.stack([upper - path, path - lower], axis=1),
            path=path,
        )


def _corners(lower: Array, upper: Array) -> Array:
    is_upper = np.array([[0, 0], [1, 0], [1, 1], [0, 1]], dtype=bool)[:, : len(lower)]
    return np.where(is_upper, upper, lower)
