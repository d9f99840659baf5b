"""Recovery: brake, keep every limit that can still be kept, and only then do anything else.

Each step starts from the last one's plan, and may only improve on it. So a solver that fails
leaves a plan that is no worse than braking. Nothing here is a guarantee: the back-offs
count on feedback that a saturated input cannot give.

A scene's narrower limits and still obstacles are further limits. A robot that is too close to an
obstacle may stay or leave, and is never pushed out. Near a moving obstacle it only brakes.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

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
from safe_rlmpc_ros.mpc.recovery.caution import MARGIN, RESERVE, Caution
from safe_rlmpc_ros.mpc.recovery.descent import Descent
from safe_rlmpc_ros.mpc.recovery.forecast import OPEN, Forecast, Forecaster
from safe_rlmpc_ros.mpc.recovery.goal import TOLERANCE, Goal
from safe_rlmpc_ros.mpc.recovery.scene_limits import Narrowed, Obstructed, still_part, sweep_of
from safe_rlmpc_ros.mpc.scaling import Line
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.scene.body import Sweep
from safe_rlmpc_ros.scene.clearance import clearances
from safe_rlmpc_ros.scene.scene import Scene

Guesses = Callable[[], Sequence[Array]]

# The `Goal.urgency` of getting back within a limit.
RETURNING = 1e2
# In metres: an obstacle is at stake if a plan comes this near, unless the caller knows better.
NEAR = 0.05
# In metres: if even braking goes this far into an obstacle, the plant does nothing but brake.
COLLIDING = 0.01
# One sample of another command can put the stop off by about so many samples.
LATER_STOP = 3


@dataclass(frozen=True)
class _Stop:
    """A plan that brakes, the room that it was to leave, and the input that holds the plant."""

    plan: Forecast
    caution: Caution
    holding_input: Array


class Recovery:
    """One sample's recovery: call `braking`, and then `serving` or `returning`. All is in scales.

    Args:
        forecaster: The model.
        options: The solver's settings.
        deadline: A reading of `time.perf_counter`, after which each step gets one program only.
        fixed: How many of the first inputs have left already, so that every plan starts with them.
        scene: The narrower limits and the obstacles. By default those of the problem file.
        near: In metres: how close to an obstacle the family can have no plan, such as its tube's
            width. Within that, the obstacle is `unmet`, and a target may lead the robot away.
    """

    # `braking` sets this for the steps that follow it.
    _stop: _Stop

    def __init__(
        self,
        forecaster: Forecaster,
        options: SolverOptions,
        deadline: float | None = None,
        fixed: int = 0,
        *,
        scene: Scene | None = None,
        near: float = NEAR,
    ) -> None:
        self._forecaster = forecaster
        self._descent = Descent(options, deadline)
        self._fixed = fixed
        self._scene = scene or forecaster.problem.scene
        self._near = near
        self._own_limits = slice(len(forecaster.is_hard))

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
        if not self._scene.narrowed:
            self._stop = self._stopped(plans)
            return self._stop.plan

        narrowed = Narrowed(self._forecaster, self._scene, plans[0].points, self._fixed)
        self._stop = self._stopped([narrowed.adopted(plan) for plan in plans])
        # A narrower limit gives way where it would cost one of the problem file's.
        overrun = self._overrun(self._stop.plan)
        if overrun > 0.0:
            wider = self._stopped(plans)
            if self._overrun(wider.plan) < overrun - THREATENED:
                self._stop = wider
        return self._stop.plan

    def serving(
        self,
        braking: Forecast,
        situation: Situation,
        guesses: Guesses = tuple,
        goal: Array | None = None,
    ) -> Forecast:
        """Return the plan for what is asked of the plant.

        Args:
            braking: The plan that `braking` returned.
            situation: What is asked.
            guesses: As for `returning`.
            goal: The steady z that a target or a trajectory asks for. A robot that is too close
                to an obstacle heads there, as far as that leads no deeper.
        """
        if self._must_brake(braking):
            plan = braking
        elif situation.desired is not None:
            plan = self._filtered(braking, situation.desired)
        elif situation.is_stopped:
            plan = self._staying(braking, self._stop.holding_input) or braking
        elif goal is not None and self._is_too_close(braking):
            plan = self.returning(braking, self._way_out(braking, goal), guesses)
        else:
            plan = self.returning(braking, None, guesses)
        return self._without_rounding(plan) if self._scene.narrowed else plan

    def unmet(self, plan: Forecast) -> tuple[str, ...]:
        """Name the narrower limits that `plan` breaks, and the obstacles that it comes too near."""
        scene = self._scene
        problem = self._forecaster.problem
        system = problem.system
        points = plan.points * system.scale
        signals = np.delete(points, slice(system.measured, system.nx), axis=1)
        tolerance = 2 * TOLERANCE * np.delete(system.scale, slice(system.measured, system.nx))
        is_broken = np.maximum(signals - scene.upper, scene.lower - signals).max(axis=0) > tolerance
        signal_names = (*problem.states, *problem.inputs)
        names = [signal_names[index] for index in scene.narrowed if is_broken[index]]
        if scene.has_obstacles:
            sweep = sweep_of(self._stop.plan, scene, LATER_STOP)
            reserve = RESERVE * np.linalg.norm(sweep.centres[-1] - sweep.centres[0])
            widened = replace(sweep, radius=sweep.radius + self._near + reserve)
            is_near = clearances(scene, widened).min(axis=0) < 0
            names += [name for name, near in zip(scene.names, is_near, strict=True) if near]
        return tuple(names)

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
        caution = self._stop.caution
        tube = caution.back_offs[-1]
        lacks_room = (braking.excess[-1] + tube > -THREATENED) & forecaster.is_place
        lacks_room = (lacks_room | broken_sides(braking)) & ~forecaster.is_obstacle
        if not lacks_room.any() and anchor is None:
            return braking
        # Aiming further inside keeps the plant's pace up until it is back.
        levels = np.where(lacks_room, -tube - MARGIN, OPEN)
        goal = Goal(
            forecaster,
            caution.ceilings(braking, is_returning=True),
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
        """Say whether the present state breaks a limit of the file, whatever the command is."""
        return bool(broken_sides(plan)[:, self._own_limits].any())

    def _stopped(self, guesses: list[Forecast]) -> _Stop:
        guess, stop = soonest_stop(guesses, self._descent, self._fixed)
        still = still_part(self._scene)
        if still.has_obstacles:
            obstructed = Obstructed(stop, still)
            guess = obstructed.adopted(guess)
            stop = obstructed.adopted(stop)
        # The guess is what the plant did last. Along `stop`, which may brake far harder than the
        # limits let it, early back-offs would be so wide that braking later always looked safer.
        caution = Caution(guess)
        plan = LimitKeeper(caution, self._descent, self._fixed).kept(stop)
        return _Stop(plan, caution, holding_input=stop.inputs[-1])

    def _overrun(self, plan: Forecast) -> float:
        """Return how far `plan` passes the file's limits, beyond what they are passed by now."""
        excess = plan.excess[..., self._own_limits]
        return float((excess.max(axis=0) - np.maximum(excess[0], 2 * TOLERANCE)).max(initial=0.0))

    def _must_brake(self, braking: Forecast) -> bool:
        """Say whether the robot runs into an obstacle, or a moving one could meet it in motion."""
        scene = self._scene
        if not scene.has_obstacles:
            return False
        sweep = sweep_of(braking, scene, LATER_STOP)
        return bool(clearances(scene, sweep, self._body_now(braking)).min() < -COLLIDING)

    def _is_too_close(self, braking: Forecast) -> bool:
        """Say whether a still obstacle is so near that no plan may be verified, even at rest."""
        still = still_part(self._scene)
        if not still.has_obstacles:
            return False
        now = self._body_now(braking)
        return bool(clearances(still, replace(now, radius=now.radius + self._near)).min() < 0)

    def _way_out(self, braking: Forecast, goal: Array) -> Array:
        """Return a steady z in the direction of `goal`, a scale away for each metre up to one.

        The pace of a plan goes by scales, so the goal itself would be a crawl in a large hall.
        """
        assert self._scene.body is not None
        position = list(self._scene.body.position)
        rest = braking.points[-1]
        move = goal - rest
        metres = np.linalg.norm((move * self._forecaster.system.scale)[position])
        scales = np.linalg.norm(move[position])
        wanted = min(float(metres), 1.0)
        return rest + move * (wanted / scales) if wanted > scales > 0 else goal

    def _body_now(self, plan: Forecast) -> Sweep:
        assert self._scene.body is not None
        system = self._forecaster.system
        return self._scene.body.at((plan.points[:1] * system.scale)[:, : system.measured])

    def _without_rounding(self, plan: Forecast) -> Forecast:
        """Return `plan` with a first input that the solver's tolerance has not put past a limit."""
        forecaster = plan.forecaster
        x, planned = np.split(plan.points[self._fixed], [forecaster.nx])
        allowed = forecaster.allowed(x, planned)
        if not 0 < np.abs(allowed - planned).max() < THREATENED:
            return plan
        points = plan.points.copy()
        points[self._fixed, forecaster.nx :] = allowed
        return replace(plan, points=points)

    def _filtered(self, braking: Forecast, desired: Array) -> Forecast:
        """Return a plan that breaks no limit more than braking, for `desired` in its own units."""
        forecaster = braking.forecaster
        state_unit, input_unit = np.split(forecaster.system.scale, [forecaster.nx])
        staying = self._staying(braking, desired / input_unit)
        if staying is not None:
            return staying
        ceilings = self._stop.caution.ceilings(braking)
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
