"""From a transition to its residual, the part of it that W must hold."""

from typing import Any

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.problem.schema import Problem


class Predictor:
    """Call `expect` for a sample, and `explain` for the state that follows it.

    This one is for a model with nothing unknown in it: w = s+ - (A s + B a + offset).

    Attributes:
        estimate: The best guess at the model's unknowns so far, if there is one.
    """

    def __init__(self, problem: Problem) -> None:
        self._model = problem.model
        self.estimate: Array | None = None

    def expect(self, state: Array, action: Array) -> None:
        """Predict from s and the input that acts on it, so that the next command need not wait."""
        self._expected = self._model.predict_pair(np.concatenate((state, action)))

    def explain(self, measured: Array, theta: Any) -> tuple[Array, bool]:
        """Return w, shape (n,), and whether the transition contradicts what θ has learned."""
        return measured - self._expected, False

    def track(self, measured: Array, theta: Any, is_contradicted: bool) -> None:
        """Move `estimate` by the transition into `measured`."""
