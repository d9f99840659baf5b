"""One sample's planning in one tube: a new plan, or else the last one moved on by a step."""

import time
from dataclasses import dataclass
from typing import Protocol

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.base import Solution, no_plan
from safe_rlmpc_ros.mpc.policy import Mode, Situation
from safe_rlmpc_ros.mpc.scaling import Line
from safe_rlmpc_ros.mpc.tube.tracking.decision import TubeDecision
from safe_rlmpc_ros.mpc.tube.tracking.governor import ReferenceGovernor, within
from safe_rlmpc_ros.mpc.tube.tracking.mpc import TrackingMpc
from safe_rlmpc_ros.mpc.tube.tracking.rest import Rest

# How far a goal may lead the plan, in scales. More would only cost digits.
LEAD = 30.0


class Planner(Protocol):
    """The solves of `TrackingMpc`, which documents them."""

    def solve(self, state: Array, reference: Array, deadline: float | None) -> Solution:
        """Plan to a steady state."""

    def solve_towards(self, state: Array, goal: Array, deadline: float | None) -> Solution:
        """Plan to one near a goal."""

    def solve_along(
        self, state: Array, goal: Array, preview: Array, bias: Array, deadline: float | None
    ) -> Solution:
        """Follow a trajectory."""

    def solve_near(
        self, state: Array, goal: Array, desired: Array, deadline: float | None
    ) -> Solution:
        """Keep near to a desired command."""


@dataclass(eq=False, slots=True)
class Sample:
    """What every tube is asked in one sample. A tube that has no plan answers `None`.

    Attributes:
        state: x, shape (nx,).
        situation: What the controller knows besides.
        last: The decision of the sample before.
        rest: The plant's progress towards rest at its goal.
        deadline: The reading of `time.perf_counter` after which no solver runs, or `None`.
    """

    state: Array
    situation: Situation
    last: TubeDecision | None
    rest: Rest
    deadline: float | None

    def move(self, tube: ReferenceGovernor, goal: Array) -> TubeDecision | None:
        """Return the decision that heads for the steady state `goal` as fast as is safe."""
        last = self.last
        start = self._last_reference(tube)
        # Where no limit holds the plan back, a scale says little about its pace, so the lead grows.
        lead = LEAD if last is None else max(LEAD, 2 * last.advance)
        distance = tube.distance(start, goal)
        aim = goal if distance <= lead else tube.step(start, goal, lead)
        is_behind = last is not None and (last.plan is None or last.remaining > 0)
        plan = self._plan_towards(tube, start, aim, is_behind)
        return self._decision(tube, plan, start, goal, distance)

    def creep(self, tube: ReferenceGovernor, goal: Array) -> TubeDecision | None:
        """Return the decision that heads for `goal` so slowly that the plant stays near rest."""
        last = self.last
        start = self._last_reference(tube)
        if last is not None and last.plan is not None and not last.is_creeping:
            # This tube has another feedback, which must not kick the plant when it takes over.
            start = tube.bumpless(last.plan.state, last.action, start)
        is_behind = last is not None and last.plan is None
        plan = self._plan_towards(tube, start, tube.creep(start, goal), is_behind)
        decision = self._decision(tube, plan, start, goal, tube.distance(start, goal))
        if decision is not None:
            decision.is_creeping = True
        return decision

    def serve(self, tube: ReferenceGovernor, goal: Array) -> TubeDecision | None:
        """Return the decision for a desired command or a trajectory. It had best end in `goal`."""
        tracker = tube.tracker
        situation = self.situation
        mode = Mode.OPTIMAL
        if situation.desired is not None:
            plan = self._filtered(tube, goal, situation.desired)
        else:
            assert situation.preview is not None
            plan = self._following(tube, goal, situation.preview)
        if not plan.feasible:
            mode = Mode.BACKUP
            plan = self._backup(tube)
        if not plan.feasible:
            plan = self._planner(tube).solve_towards(self.state, goal, self.deadline)
        if not plan.feasible:
            return None
        return TubeDecision(
            mode=mode,
            action=plan.action,
            plan=plan,
            noise=tracker.noise,
            continues=False,
            tracker=tracker,
            rest=self.rest,
        )

    def _planner(self, tube: ReferenceGovernor) -> Planner:
        """Return what makes a tube's plans. A scene changes this method and the next two."""
        return tube.tracker

    def _backup(self, tube: ReferenceGovernor) -> Solution:
        """Return the plan to fall back on."""
        return backup_of(tube.tracker, self.last, self.state)

    def _followed_rows(self, tube: ReferenceGovernor, preview: Array) -> Array:
        """Return the rows to follow for a trajectory's."""
        return preview

    def _last_reference(self, tube: ReferenceGovernor) -> Array:
        """Return the steady state that this sample's reference moves on from."""
        last = self.last
        if last is None or last.plan is None or last.plan.reference is None:
            return tube.nearest(self.state)
        return last.plan.reference

    def _plan_towards(
        self, tube: ReferenceGovernor, start: Array, aim: Array, is_behind: bool
    ) -> Solution:
        """Return the plan that ends in `aim`, or else the one that ends as near as is worthwhile.

        A plan that `is_behind` its goal will hardly reach it now, so that is not tried.
        """
        planner = self._planner(tube)
        if not is_behind:
            deadline = self.deadline if aim is start else halfway(self.deadline)
            plan = planner.solve(self.state, aim, deadline)
            if plan.feasible:
                return plan
        return planner.solve_towards(self.state, aim, self.deadline)

    def _decision(
        self, tube: ReferenceGovernor, plan: Solution, start: Array, goal: Array, distance: float
    ) -> TubeDecision | None:
        """Return the decision for `plan`, or else for the backup. `start` is `distance` away."""
        tracker = tube.tracker
        mode = Mode.OPTIMAL
        if not plan.feasible:
            mode = Mode.BACKUP
            plan = self._backup(tube)
        if plan.reference is None:
            return None
        is_same_tube = self.last is not None and self.last.tracker is tracker
        remaining = tube.distance(plan.reference, goal)
        return TubeDecision(
            mode=mode,
            action=plan.action,
            plan=plan,
            noise=tracker.noise,
            continues=is_same_tube and plan.reference is start,
            remaining=remaining,
            advance=distance - remaining,
            tracker=tracker,
            rest=self.rest,
        )

    def _following(self, tube: ReferenceGovernor, goal: Array, preview: Array) -> Solution:
        """Return the plan that follows a trajectory's next rows, shape (horizon + 1, n)."""
        n = preview.shape[1]
        rows = self._followed_rows(tube, preview)
        near = within(rows, self.state[:n], LEAD * tube.tracker.problem.system.scale[:n])
        deadline = halfway(self.deadline)
        return self._planner(tube).solve_along(
            self.state, goal, near, self.situation.bias, deadline
        )

    def _filtered(self, tube: ReferenceGovernor, goal: Array, desired: Array) -> Solution:
        """Return the plan that starts with `desired`, or else as `safety.filter` asks."""
        problem = tube.tracker.problem
        planner = self._planner(tube)
        state = self.state
        deadline = halfway(self.deadline)
        line = Line.of(problem, state, desired)
        if line is None:
            near = within(desired, goal[len(state) :], LEAD * problem.system.scale[len(state) :])
            return planner.solve_near(state, goal, near, deadline)

        def nearest(command: Array) -> tuple[Array, Solution] | None:
            plan = planner.solve_near(state, goal, command, deadline)
            return (plan.action, plan) if plan.feasible else None

        return line.furthest(nearest) or no_plan(problem, state)


def backup_of(tracker: TrackingMpc, last: TubeDecision | None, state: Array) -> Solution:
    """Return the last plan moved on by a step, which holds only in the tube that made it."""
    if last is None or last.plan is None or last.tracker is not tracker:
        return no_plan(tracker.problem, state)
    return tracker.shifted(last.plan, state)


def halfway(deadline: float | None) -> float | None:
    """Return the deadline for a step that must leave half of the time to the next."""
    return None if deadline is None else (time.perf_counter() + deadline) / 2
