"""How much room recovery leaves at each limit. All is in scales.

The model is least to be trusted where there is no plan, so three cautions come on top of its
back-offs: a margin, a reserve for weak braking, and a share that one sample may give up.
"""

from dataclasses import replace

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.recovery.forecast import OPEN, Forecast
from safe_rlmpc_ros.mpc.recovery.goal import TOLERANCE, Ceilings

# A plan stays this far from a limit on its motion, and from one on its place.
MARGIN = 0.05
PLACE_MARGIN = 0.005
# It leaves room for braking to go further by this share.
RESERVE = 0.3
# One sample gives up only this share of the room that is left then. With the strongest inputs that
# the unknowns allow, that may come to the second figure.
SHARE = 2 / 3
MOST_SHARE = 0.8
# A limit that braking leaves broken may get worse by this much a sample on the way back: a
# balancing robot has to roll away before it can lean towards home.
LEEWAY = 0.01
# The `Forecast.drift` up to which a plan ends at rest.
AT_REST = 0.05


class Caution:
    """The room for all of one sample's plans. They share it, so that each program is consistent.

    Args:
        guess: The plan along which the model's back-offs are taken.

    Attributes:
        back_offs: What the model's uncertainty can add to an excess, shape (stages, 2, limits).
    """

    def __init__(self, guess: Forecast) -> None:
        forecaster = guess.forecaster
        self.back_offs = forecaster.back_offs(guess)
        self._forecaster = forecaster
        self._margins = np.where(forecaster.is_place, PLACE_MARGIN, MARGIN)
        self._share = min(SHARE, MOST_SHARE / forecaster.gain_ratio)

    def threats(self, plan: Forecast) -> Array:
        """Return how far each side may be passed if the model errs, shape (2, limits)."""
        reserve = _reserve(plan) * self._forecaster.is_place
        threats = (plan.excess + self.back_offs).max(axis=0) + reserve
        # However close an obstacle is, it is no threat to a plan that comes no closer.
        comes_closer = plan.excess.max(axis=0) > plan.excess[0] + TOLERANCE
        return np.where(self._forecaster.is_obstacle & ~comes_closer, -OPEN, threats)

    def wanted_excess(self, plan: Forecast) -> Array:
        """Return the excess that leaves each side all its room, shape (stages, 2, limits)."""
        reserve = _reserve(plan) * self._forecaster.is_place
        wanted = -(self._margins + self.back_offs + reserve)
        # Nothing pushes the robot further from an obstacle than it is now.
        return np.where(self._forecaster.is_obstacle, np.maximum(wanted, plan.excess[0]), wanted)

    def ceilings(
        self, plan: Forecast, *, is_returning: bool = False, is_urgent: bool = False
    ) -> Ceilings:
        """Return the ceilings under which a plan is as safe as `plan`.

        Args:
            plan: It stays under them itself.
            is_returning: Whether only the peak counts of a limit that `plan` leaves broken.
            is_urgent: Whether a limit is at stake, so that inputs and motion need no reserve.
        """
        is_hard = self._forecaster.is_hard
        stays_broken = (plan.excess[-1] > 0.0) & ~is_hard
        back_offs = self.back_offs * ~(stays_broken | (is_hard & is_urgent))
        excess = plan.excess + back_offs
        peak = excess.max(axis=0)
        needs_reserve = self._forecaster.is_place | (not is_urgent)
        level = -self._margins - _reserve(plan) * needs_reserve
        allowed = np.minimum(level, peak + self._share * (level - peak))
        allowed = np.where(is_hard, 0.0, allowed)
        if is_returning:
            allowed = np.where(stays_broken & ~self._forecaster.is_obstacle, peak + LEEWAY, allowed)
        return Ceilings(
            excess=np.maximum(excess, allowed) - back_offs,
            drift=np.maximum(np.abs(plan.drift), AT_REST),
        )

    def loosened(self, plan: Forecast, ceilings: Ceilings) -> Ceilings:
        """Return ceilings that let the motion take a share of all the room that `plan` leaves."""
        peak = plan.excess.max(axis=0)
        allowed = np.maximum(ceilings.excess, np.minimum(peak * (1 - self._share), 0.0))
        is_motion = ~(self._forecaster.is_place | self._forecaster.is_hard)
        return replace(ceilings, excess=np.where(is_motion, allowed, ceilings.excess))


def _reserve(plan: Forecast) -> Array:
    """Return how much further each side's value may rise, if braking is weaker than planned."""
    return RESERVE * (plan.excess.max(axis=0) - plan.excess[0])
