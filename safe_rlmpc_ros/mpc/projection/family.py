"""The scalar MPC as the higher layers see it."""

import math
from dataclasses import replace

import numpy as np

from safe_rlmpc_ros.errors import SetError
from safe_rlmpc_ros.learning.estimator import Estimator
from safe_rlmpc_ros.mpc.family import Family
from safe_rlmpc_ros.mpc.interfaces.drawing import (
    MINIMAL_SET_ERROR,
    ConvexSet,
    Drawing,
    Stability,
    floor_note,
    minimal_error_set,
)
from safe_rlmpc_ros.mpc.interfaces.learning import LearningStep
from safe_rlmpc_ros.mpc.noise_learning import PolicyLearning
from safe_rlmpc_ros.mpc.parameters import Parameters
from safe_rlmpc_ros.mpc.projection.mpc import ProjectionMpc, ProjectionParameters
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.sets.invariant import MinimalSet


class ProjectionLearning(PolicyLearning):
    """The policy gradient of the paper's first example."""

    def step(self, seed: int, estimator: Estimator | None) -> LearningStep:
        self.refuse_estimator(estimator)
        # This imports cvxpy, which takes a second and much memory, so only a learner pays for it.
        from safe_rlmpc_ros.mpc.projection.step import ProjectionStep

        return ProjectionStep(self.problem)


class ProjectionStability(Stability):
    """The sets of the stability report, which are intervals since the plant has one state."""

    def sets(self, theta: ProjectionParameters) -> dict[str, ConvexSet]:
        low, high = ProjectionMpc(self.problem, theta).region
        return {"region of attraction": lambda directions: np.where(directions > 0, high, low)}

    def minimal_set(self, theta: ProjectionParameters) -> MinimalSet:
        mpc = ProjectionMpc(self.problem, theta)
        system = self.problem.system
        pole = mpc.A - mpc.B * theta.K
        error = MINIMAL_SET_ERROR * system.scale[:1]
        found = minimal_error_set(self.problem, [[pole]], theta)
        steady = (mpc.B * theta.a_s + system.tangent.offset) / (1 - pole)
        found = replace(found, centre=found.centre + steady)
        low, high = found.bounds
        # The value is the squared change that the projection makes to the input.
        for state in (low + error, high - error):
            if not math.sqrt(mpc.solve(state).value) * abs(mpc.B) <= error[0]:
                raise SetError("the input is projected there, so the loop is not linear")
        return found


class ProjectionDrawing(Drawing):
    """The gain, the offset and the region of attraction."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.titles = {"K": "K, the gain", "a_s": "a_s, the offset", **self.titles}

    def describe(self, mpc: ProjectionMpc) -> list[str]:
        return [f"region of attraction: [{mpc.region[0]:.4g}, {mpc.region[1]:.4g}]"]

    def notes(self) -> list[str]:
        return floor_note(self.problem)

    def levels(self, theta: ProjectionParameters) -> dict[str, dict[int, float]]:
        mpc = ProjectionMpc(self.problem, theta)
        edge = mpc.region[0]
        return {"edge of the region of attraction": {0: edge}, "derated limit": {1: mpc.input_max}}


class ProjectionFamily(Family):
    """The scalar MPC. It has no reference to move, and may learn its way to a dead-beat gain."""

    parameter_type = ProjectionParameters
    learning_type = ProjectionLearning
    drawing_type = ProjectionDrawing
    stability_type = ProjectionStability

    def build(self, theta: Parameters | None = None) -> ProjectionMpc:
        return ProjectionMpc(self.problem, theta)
