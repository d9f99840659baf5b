"""Where to aim so that a steady load leaves no offset. Only a plan's cost uses any of this.

Under a residual w that lasts, the feedback settles at r + D w, with D = [I; -K] (I - A_K)^-1. So
the reference r is moved along the steady states, until the plant's true state settles where it
would with no load. The input that bears the load is not counted, since its weight would buy a
smaller input with an offset.
"""

from functools import cached_property

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.tube.design.tightening import Tightening
from safe_rlmpc_ros.mpc.tube.long_run import settled_error
from safe_rlmpc_ros.sets.observer import observer_of

# What the whole stage weight counts beside the states' part, where that leaves a choice.
TIE_BREAK = 1e-9


class LoadResponse:
    """One tube's answer to a steady load. Each matrix acts on w, and has shape (nx + nu, nx).

    Attributes:
        drift: D, by which the load moves (x, u) from the reference.
    """

    def __init__(self, tightening: Tightening) -> None:
        self._tightening = tightening
        self._system = tightening.problem.system
        feedback = tightening.feedback
        self.drift = feedback.lift @ settled_error(feedback, np.eye(self._system.nx))

    @cached_property
    def shift(self) -> Array:
        """The move of the reference that makes up for the load."""
        system = self._system
        problem = self._tightening.problem
        n = system.measured
        true_drift = self.drift.copy()
        if problem.sensors:
            true_drift[:n, :n] += observer_of(problem).steady_error
        weight = TIE_BREAK * system.weight
        weight[:n, :n] += system.weight[:n, :n]
        basis = system.steady_basis
        slopes = basis.T @ weight
        return -basis @ np.linalg.pinv(slopes @ basis, 1e-13, True) @ slopes @ true_drift

    @cached_property
    def displacement(self) -> Array:
        """What the load still adds to (x, u) after that move: mostly the input that bears it."""
        return self.drift + self.shift

    def could_explain(self, move: Array) -> bool:
        """Say whether some load in W drifts the plant as far as `move`, by the stage weight."""
        weight = self._system.weight
        noise = self._tightening.noise
        drift = self.drift[:, : noise.dimension]
        lengths = np.sqrt(np.abs((drift * (weight @ drift)).sum(axis=0)))
        return bool(move @ weight @ move <= lengths.dot(noise.radius) ** 2)
