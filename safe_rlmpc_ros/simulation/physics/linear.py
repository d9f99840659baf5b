"""A linear model as a simulated plant's physics."""

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.simulation.physics.interface import Physics, Step


class LinearPhysics(Physics):
    """s+ = A s + B a + offset."""

    def advance(self, step: Step) -> Array:
        """Return the model's own prediction."""
        return self.problem.model.predict(step.state, step.action)
