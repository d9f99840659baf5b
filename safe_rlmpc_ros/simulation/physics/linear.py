"""A linear model as a simulated plant's physics."""

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.problem.model import LinearModel
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.simulation.physics.interface import PARTS, Physics, Step, ending_at


class LinearPhysics(Physics):
    """s+ = A s + B a + offset."""

    def advance(self, step: Step) -> Array:
        """Return the model's own prediction."""
        return self.problem.model.predict(step.state, step.action)

    def path(self, step: Step, end: Array) -> Array:
        """Return the exact motion of a continuous model. A discrete one's is a straight line."""
        part = self.problem.derived(_part_of_a_sample)
        if part is None:
            return super().path(step, end)
        states = [step.state]
        for _ in range(PARTS):
            states.append(part.predict(states[-1], step.action))
        return ending_at(np.array(states), end)


def _part_of_a_sample(problem: Problem) -> LinearModel | None:
    continuous = problem.linear_model.continuous
    return None if continuous is None else continuous.discretised(problem.sample_time / PARTS)
