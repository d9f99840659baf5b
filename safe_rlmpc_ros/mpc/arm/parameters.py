"""θ of an arm."""

from __future__ import annotations

from dataclasses import dataclass, replace

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.parameters import NoiseParameters, within_both


@dataclass(frozen=True, eq=False)
class ArmParameters(NoiseParameters):
    """The ranges of the unknowns, and a box W for how far a measurement may be from the tube.

    W starts as the encoders' error. It grows only after a breach, and then widens the tube.

    Attributes:
        least: The lower end of each unknown's range, shape (unknowns,).
        most: The upper ends.
        reopenings: How often the ranges were opened again, after a contradiction or for a change.
        aim: The state target that the plans head for, shape (2n,).
    """

    least: Array
    most: Array
    reopenings: float
    aim: Array

    @property
    def epoch(self) -> int:
        """`reopenings`, as a whole number."""
        return int(self.reopenings)

    def towards(self, goal: ArmParameters, alpha: float) -> ArmParameters:
        """Return θ + α (goal - θ). Ranges that reopen do so whole."""
        between = super().towards(goal, alpha)
        if goal.reopenings != self.reopenings:
            return replace(between, least=goal.least, most=goal.most, reopenings=goal.reopenings)
        least, most = within_both(
            (between.least, between.most),
            start=(self.least, self.most),
            goal=(goal.least, goal.most),
        )
        return replace(between, least=least, most=most)
