"""Recovery's first step: stop as soon as can be, and keep each limit that can still be kept."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.recovery.caution import Caution
from safe_rlmpc_ros.mpc.recovery.descent import Descent
from safe_rlmpc_ros.mpc.recovery.forecast import OPEN, Forecast
from safe_rlmpc_ros.mpc.recovery.goal import DRIFT_WEIGHT, TOLERANCE, Ceilings, Goal

# A limit needs no more than braking while this much of it is left, in scales.
THREATENED = 1e-3
# The `Goal.urgency` of keeping a limit.
KEEPING = 1e3
# A plant stays where it is if its step is this small, in scales.
STAYING = 1e-6


def soonest_stop(
    guesses: Sequence[Forecast], descent: Descent, fixed: int
) -> tuple[Forecast, Forecast]:
    """Return the best guess, and from there the plan that stops soonest within the input limits.

    The first `fixed` inputs stay as they are.
    """
    forecaster = guesses[0].forecaster
    ceilings = Ceilings(
        excess=np.broadcast_to(np.where(forecaster.is_hard, 0.0, OPEN), guesses[0].excess.shape),
        drift=np.full(forecaster.nx, OPEN),
    )
    goal = Goal(forecaster, ceilings, fixed)
    guess = min(guesses, key=lambda plan: (not goal.admits(plan), goal.cost(plan)))
    if goal.cost(guess) < STAYING**2:
        return guess, guess
    return guess, descent.improved(goal, guess) or guess


def broken_sides(plan: Forecast) -> Array:
    """Say which sides the present state breaks whatever the command is, shape (2, limits)."""
    return (plan.excess[0] > TOLERANCE) & ~plan.forecaster.is_direct


class LimitKeeper:
    """Changes a plan that stops, so that it keeps the limits too."""

    def __init__(self, caution: Caution, descent: Descent, fixed: int) -> None:
        self._caution = caution
        self._descent = descent
        self._fixed = fixed

    def kept(self, plan: Forecast) -> Forecast:
        """Take each intact limit that `plan` threatens in turn, and try to keep it.

        Limits on the motion, such as a speed or a tilt, come before those on the place, since
        plain braking keeps them too. Of either kind, the one that is least threatened comes first.
        """
        is_broken = broken_sides(plan)
        is_place = np.broadcast_to(plan.forecaster.is_place, is_broken.shape)
        is_untried = ~(is_broken | plan.forecaster.is_hard)
        is_lost = np.zeros(is_broken.shape, dtype=bool)
        while True:
            threats = self._caution.threats(plan)
            is_due = is_untried & (threats > -THREATENED)
            if not is_due.any():
                break
            is_motion = (is_due & ~is_place).any()
            is_chosen = _least(threats, is_due & (is_place != is_motion))
            is_untried &= ~is_chosen
            gives_way = is_broken | is_lost | (is_untried & (plan.excess.max(axis=0) > 0.0))
            keep = self._with_motion_kept if is_motion else self._with_place_kept
            trial = keep(plan, is_chosen, gives_way)
            if _keeps(trial, is_chosen):
                plan = trial
            else:
                is_lost |= is_chosen

        # What cannot be kept is at least broken as little as can be.
        is_too_fast = (is_lost | is_broken) & ~is_place & (plan.excess[1:].max(axis=0) > 0.0)
        if is_too_fast.any():
            plan = self._slowed(plan, is_too_fast, gives_way=np.zeros_like(is_lost))
        is_obstacle = plan.forecaster.is_obstacle
        for is_overrun in (is_lost & is_place & ~is_obstacle, is_lost & is_obstacle):
            if is_overrun.any():
                ceilings = self._caution.ceilings(plan, is_urgent=True)
                plan = self._lowered(plan, is_overrun, ceilings)
        return plan

    def _with_motion_kept(self, plan: Forecast, is_chosen: Array, gives_way: Array) -> Forecast:
        """Try to keep a limit on the motion. Each mask of sides has shape (2, limits)."""
        ceilings = self._caution.ceilings(plan, is_urgent=True)
        ceilings = ceilings.without(gives_way | plan.forecaster.is_place)
        trial = self._lowered(plan, is_chosen, ceilings)
        if _keeps(trial, is_chosen):
            return trial
        return self._slowed(plan, is_chosen, gives_way)

    def _with_place_kept(self, plan: Forecast, is_chosen: Array, gives_way: Array) -> Forecast:
        """Try to keep a limit on the place."""
        ceilings = self._caution.ceilings(plan, is_urgent=True).without(gives_way)
        trial = self._lowered(plan, is_chosen, ceilings)
        if _keeps(trial, is_chosen):
            return trial
        # A limit that would be lost counts for more than the motion's back-offs.
        return self._lowered(trial, is_chosen, self._caution.loosened(plan, ceilings))

    def _slowed(self, plan: Forecast, is_chosen: Array, gives_way: Array) -> Forecast:
        """Lower some limits on the motion, even if the plan then does not end at rest.

        The soonest rest may take speed, as when a falling pendulum is swung up the other side.
        """
        ceilings = self._caution.ceilings(plan, is_urgent=True).without(gives_way)
        any_drift = replace(ceilings, drift=np.full(plan.forecaster.nx, OPEN))
        return self._lowered(plan, is_chosen, any_drift, drift_weight=0.0)

    def _lowered(
        self,
        plan: Forecast,
        is_chosen: Array,
        ceilings: Ceilings,
        drift_weight: float = DRIFT_WEIGHT,
    ) -> Forecast:
        """Return a plan with room at the chosen sides, or as little excess there as can be."""
        goal = Goal(
            plan.forecaster,
            ceilings,
            self._fixed,
            levels=np.where(is_chosen, self._caution.wanted_excess(plan), OPEN),
            urgency=KEEPING,
            drift_weight=drift_weight,
            counts_peak_only=bool((is_chosen & plan.forecaster.is_obstacle).any()),
        )
        return self._descent.improved(goal, plan) or plan


def _keeps(plan: Forecast, sides: Array) -> bool:
    return bool(plan.excess[:, sides].max() <= 0.0)


def _least(values: Array, is_eligible: Array) -> Array:
    """Return a mask of the one eligible entry that is least."""
    is_least = np.zeros(values.shape, dtype=bool)
    is_least.flat[np.where(is_eligible, values, np.inf).argmin()] = True
    return is_least
