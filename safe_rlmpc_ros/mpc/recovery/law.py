"""Recovery: brake, keep every limit that can still be kept, and only then do anything else.

Each step starts from the last one's plan, and may only improve on it. So a solver that fails
leaves a plan that is no worse than braking. Nothing here is a guarantee: the back-offs
count on feedback that a saturated input cannot give.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.policy import Situation
from safe_rlmpc_ros.mpc.qp.backend import SolverOptions
from safe_rlmpc_ros.mpc.recovery.forecast import OPEN, Forecast, Forecaster
from safe_rlmpc_ros.mpc.recovery.goal import (
    CURVATURE_TOLERANCE,
    TOLERANCE,
    UNREST_WEIGHT,
    Ceilings,
    Goal,
)
from safe_rlmpc_ros.mpc.scaling import Line
from safe_rlmpc_ros.problem.schema import Problem

Guesses = Callable[[], Sequence[Array]]

# The model is least to be trusted here, so three cautions come on top of its back-offs. First, a
# plan stays so many scales from a limit on its motion, and from one on its place.
MARGIN = 0.05
PLACE_MARGIN = 0.005
# Second, it leaves room for braking to go further by this share.
RESERVE = 0.3
# Third, one sample gives up only this share of the room that is left then. With the strongest
# inputs that the unknowns allow, that may come to the second figure.
SHARE = 2 / 3
MOST_SHARE = 0.8
# A limit needs no more than braking while this much of it is left, in scales.
THREATENED = 1e-3
# The `Goal.urgency` of keeping a limit, and of getting back within one.
KEEPING = 1e3
RETURNING = 1e2
# A limit that braking leaves broken may get worse by this much a sample on the way back, in scales:
# a balancing robot has to roll away before it can lean towards home.
LEEWAY = 0.01
# The `Forecast.unrest` up to which a plan ends at rest, and a step up to which a plant stays.
AT_REST = 0.05
STAYING = 1e-6
# For equations: a goal gets so many programs, or until its step is this small, in scales. If none
# of them helps, these shares of the first step are tried.
MOST_ROUNDS = 4
SMALL_STEP = 0.2
SHORTER_STEPS = (0.5, 0.15)


class Recovery:
    """One sample's recovery. All is in scales.

    Args:
        forecaster: The model.
        options: Of the solver.
        deadline: A reading of `time.perf_counter`, after which each step gets one program only.
            That one is never left out: a fast loop would then leave its plant outside for good.
        fixed: How many of the first inputs have left already, so that every plan starts with them.
    """

    def __init__(
        self,
        forecaster: Forecaster,
        options: SolverOptions,
        deadline: float | None = None,
        fixed: int = 0,
    ) -> None:
        self._forecaster = forecaster
        self._options = options
        self._deadline = deadline
        self._fixed = fixed
        # One set serves for all plans, so that each program is consistent.
        self._back_offs = np.zeros(0)
        self._holding_input = np.zeros(0)
        self._margins = np.where(forecaster.is_place, PLACE_MARGIN, MARGIN)
        self._share = min(SHARE, MOST_SHARE / forecaster.gain_ratio)

    def braking(self, guesses: Sequence[Array]) -> Forecast | None:
        """Return the plan that stops soonest, changed to keep each limit that can still be kept.

        Args:
            guesses: Paths of the model to start from, each of shape (stages, nz).

        Returns:
            `None` if the model is not finite along any of them.
        """
        plans = [plan for plan in map(self._forecaster.forecast, guesses) if plan is not None]
        if not plans:
            return None
        is_hard = self._forecaster.is_hard
        ceilings = Ceilings(
            np.broadcast_to(np.where(is_hard, 0.0, OPEN), plans[0].excess.shape),
            np.full(self._forecaster.nx, OPEN),
        )
        goal = Goal(self._forecaster, ceilings, self._fixed)
        start = min(plans, key=lambda plan: (not goal.admits(plan), goal.cost(plan)))
        plan = start if goal.cost(start) < STAYING**2 else self._improved(goal, start) or start
        # The guess is what the plant did last. Along `plan`, which may brake far harder than the
        # limits let it, early back-offs would be so wide that braking later always looked safer.
        self._back_offs = self._forecaster.back_offs(start)
        self._holding_input = plan.inputs[-1]
        return self._keeping(plan)

    def serving(
        self, braking: Forecast, situation: Situation, guesses: Guesses = tuple
    ) -> Forecast:
        """Return the plan for what is asked of the plant, with the arguments of `returning`."""
        if situation.desired is not None:
            return self._filtered(braking, situation.desired)
        if situation.is_stopped:
            return self._staying(braking, self._holding_input) or braking
        return self.returning(braking, None, guesses)

    def returning(
        self,
        braking: Forecast,
        anchor: Array | None = None,
        guesses: Guesses = tuple,
    ) -> Forecast:
        """Return the plan that gets back within the limits soonest, and gives up no other.

        Args:
            braking: As `braking` returned it.
            anchor: A steady z to head for, where the limits leave the choice.
            guesses: Makes further paths to start from. It is called only if a limit needs it.
        """
        ceilings = self._ceilings(braking, is_returning=True)
        # A plant at rest needs the room of the whole tube, which is the last back-off.
        is_short = braking.excess[-1] + self._back_offs[-1] > -THREATENED
        is_short = (is_short & self._forecaster.is_place) | self._is_broken(braking)
        # Aiming further inside keeps the plant's pace up until it is back.
        levels = -self._back_offs[-1] - MARGIN
        if not is_short.any() and anchor is None:
            return braking
        goal = Goal(
            self._forecaster,
            ceilings,
            self._fixed,
            anchor=braking.points[-1] if anchor is None else anchor,
            levels=np.broadcast_to(np.where(is_short, levels, OPEN), braking.excess.shape),
            urgency=RETURNING,
        )
        others = [plan for plan in map(self._forecaster.forecast, guesses()) if plan is not None]
        start = min([braking, *others], key=goal.cost)
        found = self._improved(goal, start)
        if found is None or goal.cost(found) > goal.cost(braking):
            found = None if start is braking else self._improved(goal, braking)
        return found or braking

    def is_too_late(self, plan: Forecast) -> bool:
        """Say whether the present state breaks a limit, whatever the command is."""
        return bool(self._is_broken(plan).any())

    def _filtered(self, braking: Forecast, desired: Array) -> Forecast:
        """Return a plan that breaks no limit more than braking, for `desired` in its own units."""
        forecaster = self._forecaster
        state_unit, unit = np.split(forecaster.system.scale, [forecaster.nx])
        staying = self._staying(braking, desired / unit)
        if staying is not None:
            return staying
        goal = Goal(forecaster, self._ceilings(braking), self._fixed, braking.points[-1])

        def nearest(command: Array) -> tuple[Array, Forecast]:
            plan = self._nearest(goal, braking, command / unit)
            return plan.inputs[self._fixed] * unit, plan

        line = Line.of(forecaster.problem, braking.points[0, : forecaster.nx] * state_unit, desired)
        if line is None:
            return nearest(desired)[1]
        return line.furthest(nearest) or braking

    def _keeping(self, plan: Forecast) -> Forecast:
        """Take each intact limit that `plan` threatens in turn, and try to keep it.

        Limits on the motion, such as a speed or a tilt, come before those on the place, since
        plain braking keeps them too. Of either kind, the one that is least threatened comes first.
        """
        is_broken = self._is_broken(plan)
        is_place = np.broadcast_to(self._forecaster.is_place, is_broken.shape)
        is_untried = ~(is_broken | self._forecaster.is_hard)
        is_lost = np.zeros(is_broken.shape, dtype=bool)
        while True:
            threats = self._threats(plan)
            is_due = is_untried & (threats > -THREATENED)
            if not is_due.any():
                break
            is_motion = (is_due & ~is_place).any()
            is_chosen = _least(threats, is_due & (is_place != is_motion))
            is_untried &= ~is_chosen
            gives_way = is_broken | is_lost | (is_untried & (plan.excess.max(axis=0) > 0.0))
            ceilings = self._ceilings(plan, is_urgent=True)
            ceilings = ceilings.without(gives_way | (is_place & is_motion))
            trial = self._lowered(plan, is_chosen, ceilings)
            if trial.excess[:, is_chosen].max() > 0.0:
                if is_motion:
                    trial = self._slowed(plan, is_chosen, gives_way)
                else:
                    # A limit that would be lost counts for more than the motion's back-offs.
                    trial = self._lowered(trial, is_chosen, self._loosened(plan, ceilings))
            if trial.excess[:, is_chosen].max() <= 0.0:
                plan = trial
            else:
                is_lost |= is_chosen
        is_too_fast = (is_lost | is_broken) & ~is_place & (plan.excess[1:].max(axis=0) > 0.0)
        if is_too_fast.any():
            plan = self._slowed(plan, is_too_fast, np.zeros_like(is_lost))
        if (is_lost & is_place).any():
            plan = self._lowered(plan, is_lost & is_place, self._ceilings(plan, is_urgent=True))
        return plan

    def _slowed(self, plan: Forecast, is_chosen: Array, gives_way: Array) -> Forecast:
        """Lower some limits on the motion, even if the plan then does not end at rest.

        The soonest rest may take speed, as when a falling pendulum is swung up the other side.
        """
        ceilings = self._ceilings(plan, is_urgent=True).without(gives_way)
        restless = replace(ceilings, unrest=np.full(self._forecaster.nx, OPEN))
        return self._lowered(plan, is_chosen, restless, unrest_weight=0.0)

    def _threats(self, plan: Forecast) -> Array:
        """Return how far each side may be passed if the model errs, shape (2, limits)."""
        reserve = _reserve(plan) * self._forecaster.is_place
        return (plan.excess + self._back_offs).max(axis=0) + reserve

    def _loosened(self, plan: Forecast, ceilings: Ceilings) -> Ceilings:
        """Return ceilings that let the motion take a share of all the room that `plan` leaves."""
        forecaster = self._forecaster
        peak = plan.excess.max(axis=0)
        allowed = np.maximum(ceilings.excess, np.minimum(peak * (1 - self._share), 0.0))
        is_motion = ~(forecaster.is_place | forecaster.is_hard)
        return replace(ceilings, excess=np.where(is_motion, allowed, ceilings.excess))

    def _lowered(
        self,
        plan: Forecast,
        is_chosen: Array,
        ceilings: Ceilings,
        unrest_weight: float = UNREST_WEIGHT,
    ) -> Forecast:
        """Return a plan with room at the chosen sides, or as little excess there as can be."""
        room = self._margins + self._back_offs + _reserve(plan) * self._forecaster.is_place
        levels = np.where(is_chosen, -room, OPEN)
        goal = Goal(
            self._forecaster,
            ceilings,
            self._fixed,
            levels=levels,
            urgency=KEEPING,
            unrest_weight=unrest_weight,
        )
        return self._improved(goal, plan) or plan

    def _ceilings(
        self, plan: Forecast, is_returning: bool = False, is_urgent: bool = False
    ) -> Ceilings:
        """Return the ceilings under which a plan is as safe as `plan`.

        Args:
            plan: It stays under them itself.
            is_returning: Whether only the peak counts of a limit that `plan` leaves broken.
            is_urgent: Whether a limit is at stake, so that inputs and motion need no reserve.
        """
        is_hard = self._forecaster.is_hard
        stays_broken = (plan.excess[-1] > 0.0) & ~is_hard
        back_offs = self._back_offs * ~(stays_broken | (is_hard & is_urgent))
        excess = plan.excess + back_offs
        peak = excess.max(axis=0)
        level = -self._margins - _reserve(plan) * (self._forecaster.is_place | (not is_urgent))
        allowed = np.where(is_hard, 0.0, np.minimum(level, peak + self._share * (level - peak)))
        if is_returning:
            allowed = np.where(stays_broken, peak + LEEWAY, allowed)
        unrest = np.maximum(np.abs(plan.unrest), AT_REST)
        return Ceilings(np.maximum(excess, allowed) - back_offs, unrest)

    def _staying(self, braking: Forecast, desired: Array) -> Forecast | None:
        """Return the plan that gives `desired` for good, if the plant then stays where it is."""
        forecaster = self._forecaster
        x = braking.points[self._fixed, : self._forecaster.nx]
        z = np.concatenate([x, desired])
        if not np.abs(forecaster.advance(z) - x).max() <= STAYING:
            return None
        points = braking.points.copy()
        points[self._fixed :] = z
        is_allowed = (forecaster.excess(z[None])[0][:, forecaster.is_hard] <= 0.0).all()
        return forecaster.forecast(points, braking.gains) if is_allowed else None

    def _nearest(self, goal: Goal, braking: Forecast, desired: Array) -> Forecast:
        """Return a plan that starts with `desired` if there is one, or else with the nearest."""
        forecaster = self._forecaster
        fixed = self._fixed
        x, planned = np.split(braking.points[fixed], [forecaster.nx])
        allowed = forecaster.allowed(x, desired)
        change = np.zeros(forecaster.variables)
        change[fixed * forecaster.m : (fixed + 1) * forecaster.m] = allowed - planned
        exact = forecaster.moved(braking, change)
        if exact is not None:
            found = exact if goal.admits(exact) else None
            found = found or self._improved(replace(goal, fixed=fixed + 1), exact)
            if found is not None:
                return found
        return self._improved(replace(goal, desired=allowed), braking) or braking

    def _improved(self, goal: Goal, start: Forecast) -> Forecast | None:
        """Return the best plan that the ceilings admit, of `start` and some steps from it."""
        forecaster = self._forecaster
        plan = start
        steps = []
        admitted = [start] if goal.admits(start) else []
        for _ in range(1 if forecaster.is_linear else MOST_ROUNDS):
            step = goal.step(plan, self._options)
            moved = None if step is None else forecaster.moved(plan, step)
            if step is None or moved is None:
                break
            plan = moved
            steps.append(step)
            if goal.admits(plan, is_solved=True):
                admitted.append(plan)
                if np.abs(step).max() < SMALL_STEP:
                    break
            if self._is_late:
                break
        best = min(admitted, key=goal.cost, default=None)
        if best is not start or not steps or forecaster.is_linear:
            return best
        for share in SHORTER_STEPS:
            if np.abs(steps[0]).max() < CURVATURE_TOLERANCE:
                break
            moved = forecaster.moved(start, share * steps[0])
            is_admitted = moved is not None and goal.admits(moved, is_solved=True)
            if moved is not None and is_admitted and goal.cost(moved) < goal.cost(start):
                return moved
        return start

    def _is_broken(self, plan: Forecast) -> Array:
        """Say which sides the present state breaks whatever the command is, shape (2, limits)."""
        return (plan.excess[0] > TOLERANCE) & ~self._forecaster.is_direct

    @property
    def _is_late(self) -> bool:
        return self._deadline is not None and time.perf_counter() > self._deadline


def is_outside(problem: Problem, state: Array) -> bool:
    """Say whether x is plainly past a bound on a state, so that no plan need be looked for."""
    limits = problem.limits
    n = len(problem.states)
    beyond = np.maximum(state[:n] - limits.state_max, limits.state_min - state[:n])
    return bool((beyond > TOLERANCE * problem.system.scale[:n]).any())


def _least(values: Array, is_eligible: Array) -> Array:
    """Return a mask of the one eligible entry that is least."""
    is_least = np.zeros(values.shape, dtype=bool)
    is_least.flat[np.where(is_eligible, values, np.inf).argmin()] = True
    return is_least


def _reserve(plan: Forecast) -> Array:
    """Return how much further each side's value may rise, if braking is weaker than planned."""
    return RESERVE * (plan.excess.max(axis=0) - plan.excess[0])
