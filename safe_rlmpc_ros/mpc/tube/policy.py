"""The tube MPC's control law: move with the first W's room, and hold with the learned one's.

Model error grows with the motion, so residuals seen so far validate θ's W only near where the
plant has come to rest. Everywhere else only the engineer's first W does.
"""

from __future__ import annotations

import time
from dataclasses import dataclass, replace

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import ParameterError
from safe_rlmpc_ros.mpc.base import Solution, no_plan
from safe_rlmpc_ros.mpc.policy import Decision, Mode, Situation
from safe_rlmpc_ros.mpc.recovery.law import is_outside
from safe_rlmpc_ros.mpc.scaling import Line
from safe_rlmpc_ros.mpc.tube.design.reference import with_room
from safe_rlmpc_ros.mpc.tube.mpc import TubeMpc
from safe_rlmpc_ros.mpc.tube.tracking.governor import ReferenceGovernor, within
from safe_rlmpc_ros.mpc.tube.tracking.mpc import TrackingMpc
from safe_rlmpc_ros.mpc.tube.tracking.rest import Rest
from safe_rlmpc_ros.sets.evidence import Evidence
from safe_rlmpc_ros.sets.noise import EXTRAPOLATION, noise_rules

# Samples at rest in a place before θ's W is trusted there.
DWELL = 20
# How far a goal may lead the plan, in scales. More would only cost digits.
LEAD = 30.0


@dataclass(eq=False, slots=True, kw_only=True)
class TubeDecision(Decision):
    """A decision, with the tube that made it and the plant's progress towards rest."""

    tracker: TrackingMpc
    rest: Rest
    creeps: bool = False
    is_holding: bool = False


class TubePolicy:
    """Each sample, plans with the first of these that can.

    1. *Holding*, with θ's tube, once the plant has rested at its goal for `DWELL` samples. The
       reference only creeps, which is how it comes closer to a limit than the first W allows.
    2. *Moving*, with the first parameters' tube, widened to hold θ's W, and with θ's weights if
       those were tuned on the task. If θ's W holds the first one, it is θ's own tube, and there
       is no holding.
    3. The first parameters' own tube, so that learning costs no start its plan.
    4. θ's tube, which creeps back from a limit until moving is feasible.
    5. Recovery.

    A trajectory and a desired command are always a move. They change only the plan's cost.

    Args:
        mpc: θ's own MPC.
        evidence: The residuals so far.
        predecessor: The policy that this one may replace, whose tubes it shares where it can.
    """

    def __init__(self, mpc: TubeMpc, evidence: Evidence, predecessor: TubePolicy | None) -> None:
        self.mpc = mpc
        self._problem = mpc.problem
        self._own = ReferenceGovernor(TrackingMpc(mpc))
        if predecessor is not None:
            self._first: ReferenceGovernor = predecessor._first
        else:
            self._first = ReferenceGovernor(TrackingMpc(TubeMpc(mpc.problem)))
        self._moving = self._moving_tube(evidence, predecessor)
        self._can_hold = self._moving is not self._own
        # Learned weights may have no plan where the first ones, whose W is no larger, have one.
        has_other_tube = self._first.tracker.tightening is not self._moving.tracker.tightening
        self._has_fallback = has_other_tube and not self._sticks_out
        mpc.prepare(None if predecessor is None else predecessor.mpc)
        self._moving.tracker.prepare()
        if self._has_fallback:
            self._first.tracker.prepare()

    def decide(self, state: Array, situation: Situation, last: Decision | None) -> TubeDecision:
        """Return the command for `state`, shape (nx,), one sample after `last`."""
        assert last is None or isinstance(last, TubeDecision)
        moving = self._moving
        own = self._own
        reference = self.mpc.parameters.reference
        has_task = situation.preview is not None or situation.desired is not None
        if has_task:
            goal = moving.resting_place(state, situation)
        else:
            goal = moving.goal(state, situation, reference)
        rest = self._rest(state, goal, situation, None if has_task else last)
        has_backup = last is not None and last.plan is not None
        if last is not None and not has_backup and is_outside(self._problem, state):
            return self._recovery(state, goal, situation)
        # With no plan to fall back on, some of the time is left to recovery.
        deadline = situation.deadline if has_backup else _halfway(situation.deadline)

        def attempt(tube: ReferenceGovernor, aim: Array, is_validated: bool) -> TubeDecision | None:
            creeps = tube is own and self._can_hold
            if has_task and not creeps:
                return _for_task(tube.tracker, state, goal, situation, rest, last, deadline)
            aim = moving.admissible(goal) if has_task else aim
            return self._attempt(tube, creeps, state, aim, rest, last, deadline, is_validated)

        is_rested = rest.samples >= DWELL and situation.quiet >= self._problem.noise.min_samples
        may_hold = self._can_hold and situation.fits and is_rested
        if may_hold and (decision := attempt(own, own.goal(state, situation, reference), True)):
            decision.is_holding = True
            return decision
        decision = attempt(moving, goal, True)
        if decision:
            return decision
        if self._has_fallback:
            first = self._first
            decision = attempt(first, first.goal(state, situation, reference), True)
            if decision:
                return decision
        if self._can_hold and situation.fits:
            was_validated = last is not None and last.creeps and last.is_validated
            decision = attempt(own, goal, was_validated)
            if decision:
                return decision
        return self._recovery(state, goal, situation)

    def committed(self, state: Array, situation: Situation, last: Decision | None) -> None:
        """Return nothing: a solve is so quick that the command waits for it."""

    def perturbed(self, decision: Decision, action: Array, deadline: float | None) -> Decision:
        """Return `decision` with `action` as its command if its tube has a plan that starts so."""
        assert isinstance(decision, TubeDecision)
        assert decision.plan is not None and decision.plan.reference is not None
        plan = decision.tracker.solve(
            decision.plan.state, decision.plan.reference, deadline, action
        )
        return replace(decision, action=plan.action, plan=plan) if plan.feasible else decision

    def catch_up(self) -> None:
        """Derive what will spare the next solves a solver."""
        for tube in (self._own, self._moving, self._first):
            tube.tracker.mpc.catch_up()

    def _moving_tube(self, evidence: Evidence, predecessor: TubePolicy | None) -> ReferenceGovernor:
        """Return the tube for a W that holds both the first one and θ's."""
        problem = self._problem
        rules = noise_rules(self._problem)
        noise = self.mpc.noise
        first = self._first.tracker.noise
        self._sticks_out = not rules.holds(first, noise)
        if rules.holds(noise, first):
            return self._own
        untuned = self._first.tracker.mpc.parameters
        own = self.mpc.parameters
        is_reweighted = (own.weight_factors != 1).any()
        if not (self._sticks_out or is_reweighted):
            return self._first
        offsets = np.maximum(first.m, noise.support(first.M)) if self._sticks_out else first.m
        for theta in (own, untuned) if is_reweighted else (untuned, own):
            try:
                widened = with_room(problem, replace(theta, M=first.M, m=offsets, origin=None))
                mpc = TubeMpc(problem, widened)
            except ParameterError:
                continue
            # A plan can be its own backup only in the tube that made it.
            if predecessor and predecessor._moving.tracker.tightening is mpc.tube.tightening:
                return predecessor._moving
            return ReferenceGovernor(TrackingMpc(mpc))
        return self._first if rules.allows(first, evidence) else self._own

    def _rest(
        self, state: Array, goal: Array, situation: Situation, last: TubeDecision | None
    ) -> Rest:
        """Return the progress towards rest at `goal`. A new target starts it again."""
        if last is None or last.plan is None:
            return Rest.begun(state, goal, situation.revision)
        rest = last.rest
        # Learning nudges the reference all the time, which is no move.
        allowed = EXTRAPOLATION if rest.revision == situation.revision else 1e-9
        is_under_way = not last.is_holding and (last.creeps or last.remaining > 0)
        if is_under_way or self._own.distance(rest.place, goal) > allowed:
            return Rest.begun(state, goal, situation.revision)
        return rest.next(situation.revision, last.tracker.mpc.tube, last.plan.y)

    def _attempt(
        self,
        tube: ReferenceGovernor,
        creeps: bool,
        state: Array,
        goal: Array,
        rest: Rest,
        last: TubeDecision | None,
        deadline: float | None,
        is_validated: bool,
    ) -> TubeDecision | None:
        """Return one tube's decision: from its solver, or else from its own last plan."""
        tracker = tube.tracker
        mode = Mode.OPTIMAL
        before = last.plan if last is not None else None
        start = self._start(tube, creeps, state, last)
        # Where no limit holds the plan back, a scale says little about its pace, so the lead grows.
        lead = LEAD if last is None else max(LEAD, 2 * last.advance)
        distance = tube.distance(start, goal)
        if creeps:
            aim = tube.creep(start, goal)
        else:
            aim = goal if distance <= lead else tube.step(start, goal, lead)
        is_behind = last is not None and (before is None or (last.remaining > 0 and not creeps))
        plan = _planned(tracker, state, start, aim, is_behind, deadline)
        is_same_tube = last is not None and last.tracker is tracker
        if not plan.feasible and before is not None and is_same_tube:
            plan = tracker.shifted(before, state)
            mode = Mode.BACKUP
        if plan.reference is None:
            return None
        remaining = tube.distance(plan.reference, goal)
        return TubeDecision(
            mode,
            plan.action,
            plan,
            tracker.noise,
            is_validated,
            continues=is_same_tube and plan.reference is start,
            remaining=remaining,
            advance=distance - remaining,
            tracker=tracker,
            rest=rest,
            creeps=creeps,
        )

    def _start(
        self, tube: ReferenceGovernor, creeps: bool, state: Array, last: TubeDecision | None
    ) -> Array:
        """Return the steady state that this sample's reference moves on from."""
        if last is None or last.plan is None or last.plan.reference is None:
            return tube.nearest(state)
        if creeps and not last.creeps:
            return tube.bumpless(last.plan.state, last.action, last.plan.reference)
        return last.plan.reference

    def _recovery(self, state: Array, goal: Array, situation: Situation) -> TubeDecision:
        tracker = self._moving.tracker
        nearest = self._moving.nearest(state)
        action = tracker.mpc.recovery.command(state, nearest, situation)
        return TubeDecision(
            mode=Mode.RECOVERY,
            action=action,
            plan=None,
            noise=tracker.noise,
            is_validated=False,
            tracker=tracker,
            rest=Rest.begun(state, goal, situation.revision),
        )


def _for_task(
    tracker: TrackingMpc,
    state: Array,
    goal: Array,
    situation: Situation,
    rest: Rest,
    last: TubeDecision | None,
    deadline: float | None,
) -> TubeDecision | None:
    """Return one tube's decision for a desired command or a trajectory."""
    scale = tracker.problem.system.scale
    mode = Mode.OPTIMAL
    if situation.desired is not None:
        plan = _filtered(tracker, state, goal, situation.desired, _halfway(deadline))
    else:
        assert situation.preview is not None
        n = situation.preview.shape[1]
        preview = within(situation.preview, state[:n], LEAD * scale[:n])
        plan = tracker.solve_along(state, goal, preview, situation.bias, _halfway(deadline))
    if not plan.feasible and last is not None and last.plan is not None and last.tracker is tracker:
        plan = tracker.shifted(last.plan, state)
        mode = Mode.BACKUP
    if not plan.feasible:
        plan = tracker.solve_towards(state, goal, deadline)
        mode = Mode.BACKUP
    if not plan.feasible:
        return None
    return TubeDecision(
        mode, plan.action, plan, tracker.noise, continues=False, tracker=tracker, rest=rest
    )


def _filtered(
    tracker: TrackingMpc, state: Array, goal: Array, desired: Array, deadline: float | None
) -> Solution:
    """Return the plan that starts with `desired`, or else as `safety.filter` asks."""
    problem = tracker.problem
    line = Line.of(problem, state, desired)
    if line is None:
        near = within(desired, goal[len(state) :], LEAD * problem.system.scale[len(state) :])
        return tracker.solve_near(state, goal, near, deadline)

    def nearest(command: Array) -> tuple[Array, Solution] | None:
        plan = tracker.solve_near(state, goal, command, deadline)
        return (plan.action, plan) if plan.feasible else None

    return line.furthest(nearest) or no_plan(problem, state)


def _planned(
    tracker: TrackingMpc,
    state: Array,
    start: Array,
    aim: Array,
    is_behind: bool,
    deadline: float | None,
) -> Solution:
    """Return the plan that ends in `aim`, or else the one that ends as near to it as is worthwhile.

    A plan that `is_behind` its goal will hardly reach it now, so that is not tried.
    """
    if not is_behind:
        plan = tracker.solve(state, aim, deadline if aim is start else _halfway(deadline))
        if plan.feasible:
            return plan
    return tracker.solve_towards(state, aim, deadline)


def _halfway(deadline: float | None) -> float | None:
    return None if deadline is None else (time.perf_counter() + deadline) / 2
