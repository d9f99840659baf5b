"""θ of the nonlinear MPC."""

from __future__ import annotations

from dataclasses import dataclass, replace

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.parameters import TunedParameters, within_both


@dataclass(frozen=True, eq=False)
class NonlinearParameters(TunedParameters):
    """The model is among the parameters, as the ranges of its unknowns.

    Attributes:
        low: The least value of each unknown, in its own unit. Shape (unknowns,).
        high: The greatest value of each.
        reopenings: How often data has contradicted the ranges, so that they were opened again.
        aim: The state target that the plans head for, shape (n,).
    """

    low: Array
    high: Array
    reopenings: float
    aim: Array

    @property
    def epoch(self) -> int:
        """How often the ranges have been opened again."""
        return int(self.reopenings)

    def towards(self, goal: NonlinearParameters, alpha: float) -> NonlinearParameters:
        """Return θ + α (goal - θ). Ranges that data has contradicted reopen whole."""
        between = super().towards(goal, alpha)
        if goal.reopenings != self.reopenings:
            return replace(between, low=goal.low, high=goal.high, reopenings=goal.reopenings)
        low, high = within_both(
            (between.low, between.high), start=(self.low, self.high), goal=(goal.low, goal.high)
        )
        return replace(between, low=low, high=high)
