"""Recovery: brake, keep every limit that can still be kept, and only then do anything else.

Each step starts from the last one's plan, and may only improve on it. So a solver that fails
leaves a plan that is no worse than braking. Nothing here is a guarantee: the back-offs
count on feedback that a saturated input cannot give.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.policy import Situation
from safe_rlmpc_ros.mpc.qp.backend import SolverOptions
from safe_rlmpc_ros.mpc.recovery.braking import (
    STAYING,
    THREATENED,
    LimitKeeper,
    broken_sides,
    soonest_stop,
)
from safe_rlmpc_ros.mpc.recovery.caution import MARGIN, Caution
from safe_rlmpc_ros.mpc.recovery.descent import Descent
from safe_rlmpc_ros.mpc.recovery.forecast import OPEN, Forecast, Forecaster
from safe_rlmpc_ros.mpc.recovery.goal import TOLERANCE, Goal
from safe_rlmpc_ros.mpc.scaling import Line
from safe_rlmpc_ros.problem.schema import Problem

Guesses = Callable[[], Sequence[Array]]

# The `Goal.urgency` of getting back within a limit.
RETURNING = 1e2


class Recovery:
    """One sample's recovery: call `braking`, and then `serving` or `returning`. All is in scales.

    Args:
        forecaster: The model.
        options: The solver's settings.
        deadline: A reading of `time.perf_counter`, after which each step gets one program only.
        fixed: How many of the first inputs have left already, so that every plan starts with them.
    """

    # `braking` sets these for the steps that follow it.
    _caution: Caution
    _holding_input: Array

    def __init__(
        self,
        forecaster: Forecaster,
        options: SolverOptions,
        deadline: float | None = None,
        fixed: int = 0,
    ) -> None:
        self._forecaster = forecaster
        self._descent = Descent(options, deadline)
        self._fixed = fixed

    def braking(self, guesses: Sequence[Array]) -> Forecast | None:
        """Return the plan that stops soonest, changed to keep each limit that can still be kept.

        Args:
            guesses: Paths of the model to start from, each of shape (stages, nz).

        Returns:
            `None` if the model is not finite along any of them.
        """
        plans = self._forecaster.forecasts(guesses)
        if not plans:
            return None
        guess, stop = soonest_stop(plans, self._descent, self._fixed)
        # The guess is what the plant did last. Along `stop`, which may brake far harder than the
        # limits let it, early back-offs would be so wide that braking later always looked safer.
        self._caution = Caution(guess)
        self._holding_input = stop.inputs[-1]
        return LimitKeeper(self._caution, self._descent, self._fixed).kept(stop)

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
            braking: The plan that `braking` returned.
            anchor: A steady z to head for, where the limits leave the choice.
            guesses: Makes further paths to start from. It is called only if a limit needs it.
        """
        forecaster = braking.forecaster
        # A plant at rest needs the room of the whole tube, which is the last back-off.
        tube = self._caution.back_offs[-1]
        lacks_room = (braking.excess[-1] + tube > -THREATENED) & forecaster.is_place
        lacks_room |= broken_sides(braking)
        if not lacks_room.any() and anchor is None:
            return braking
        # Aiming further inside keeps the plant's pace up until it is back.
        levels = np.where(lacks_room, -tube - MARGIN, OPEN)
        goal = Goal(
            forecaster,
            self._caution.ceilings(braking, is_returning=True),
            self._fixed,
            anchor=braking.points[-1] if anchor is None else anchor,
            levels=np.broadcast_to(levels, braking.excess.shape),
            urgency=RETURNING,
        )
        start = min([braking, *forecaster.forecasts(guesses())], key=goal.cost)
        found = self._descent.improved(goal, start)
        if found is not None and goal.cost(found) <= goal.cost(braking):
            return found
        if start is braking:
            return braking
        return self._descent.improved(goal, braking) or braking

    def is_too_late(self, plan: Forecast) -> bool:
        """Say whether the present state breaks a limit, whatever the command is."""
        return bool(broken_sides(plan).any())

    def _filtered(self, braking: Forecast, desired: Array) -> Forecast:
        """Return a plan that breaks no limit more than braking, for `desired` in its own units."""
        forecaster = braking.forecaster
        state_unit, input_unit = np.split(forecaster.system.scale, [forecaster.nx])
        staying = self._staying(braking, desired / input_unit)
        if staying is not None:
            return staying
        ceilings = self._caution.ceilings(braking)
        goal = Goal(forecaster, ceilings, self._fixed, anchor=braking.points[-1])

        def nearest(command: Array) -> tuple[Array, Forecast]:
            plan = self._nearest(goal, braking, command / input_unit)
            return plan.inputs[self._fixed] * input_unit, plan

        state = braking.points[0, : forecaster.nx] * state_unit
        line = Line.of(forecaster.problem, state, desired)
        if line is None:
            return nearest(desired)[1]
        return line.furthest(nearest) or braking

    def _staying(self, braking: Forecast, command: Array) -> Forecast | None:
        """Return the plan that gives `command` for good, if the plant then stays where it is."""
        forecaster = braking.forecaster
        x = braking.points[self._fixed, : forecaster.nx]
        z = np.concatenate([x, command])
        if not np.abs(forecaster.advance(z) - x).max() <= STAYING:
            return None
        points = braking.points.copy()
        points[self._fixed :] = z
        plan = forecaster.forecast(points, braking.gains)
        if plan is None or (plan.excess[self._fixed][:, forecaster.is_hard] > 0.0).any():
            return None
        return plan

    def _nearest(self, goal: Goal, braking: Forecast, desired: Array) -> Forecast:
        """Return a plan that starts with `desired` if there is one, or else with the nearest."""
        forecaster = braking.forecaster
        fixed = self._fixed
        x, planned = np.split(braking.points[fixed], [forecaster.nx])
        allowed = forecaster.allowed(x, desired)
        change = np.zeros(forecaster.variables)
        change[fixed * forecaster.m : (fixed + 1) * forecaster.m] = allowed - planned
        exact = forecaster.moved(braking, change)
        if exact is not None:
            if goal.admits(exact):
                return exact
            mended = self._descent.improved(replace(goal, fixed=fixed + 1), exact)
            if mended is not None:
                return mended
        return self._descent.improved(replace(goal, desired=allowed), braking) or braking


def is_outside(problem: Problem, state: Array) -> bool:
    """Say whether x is plainly past a bound on a state, so that no plan need be looked for."""
    limits = problem.limits
    n = len(problem.states)
    beyond = np.maximum(state[:n] - limits.state_max, limits.state_min - state[:n])
    return bool((beyond > TOLERANCE * problem.system.scale[:n]).any())
