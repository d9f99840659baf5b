"""A linear model's residuals, and the steady load in them."""

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.interfaces.estimation import Predictor
from safe_rlmpc_ros.mpc.load import LoadEstimate
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.sets.noise import noise_rules


class LoadPredictor(Predictor):
    """With `sensors`, the residuals are the estimate's, and so is the load."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._load_estimate = LoadEstimate(noise_rules(problem).resolution)

    def count(self, residual: Array) -> None:
        """Move `load` by a residual."""
        self._load_estimate.add(residual)
        self.load = self._load_estimate.value
