"""One sample's planning in one tube: a new plan, or else the last one moved on by a step."""

import time
from dataclasses import dataclass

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
        plan = self._plan_towards(tube.tracker, start, aim, is_behind)
        return self._decision(tube, plan, start, goal, distance)

    def creep(self, tube: ReferenceGovernor, goal: Array) -> TubeDecision | None:
        """Return the decision that heads for `goal` so slowly that the plant stays near rest."""
        last = self.last
        start = self._last_reference(tube)
        if last is not None and last.plan is not None and not last.is_creeping:
            # This tube has another feedback, which must not kick the plant when it takes over.
            start = tube.bumpless(last.plan.state, last.action, start)
        is_behind = last is not None and last.plan is None
        plan = self._plan_towards(tube.tracker, start, tube.creep(start, goal), is_behind)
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
            plan = self._filtered(tracker, goal, situation.desired)
        else:
            assert situation.preview is not None
            plan = self._following(tracker, goal, situation.preview)
        if not plan.feasible:
            mode = Mode.BACKUP
            plan = self._backup(tracker)
        if not plan.feasible:
            plan = tracker.solve_towards(self.state, goal, self.deadline)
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

    def _last_reference(self, tube: ReferenceGovernor) -> Array:
        """Return the steady state that this sample's reference moves on from."""
        last = self.last
        if last is None or last.plan is None or last.plan.reference is None:
            return tube.nearest(self.state)
        return last.plan.reference

    def _plan_towards(
        self, tracker: TrackingMpc, start: Array, aim: Array, is_behind: bool
    ) -> Solution:
        """Return the plan that ends in `aim`, or else the one that ends as near as is worthwhile.

        A plan that `is_behind` its goal will hardly reach it now, so that is not tried.
        """
        if not is_behind:
            deadline = self.deadline if aim is start else halfway(self.deadline)
            plan = tracker.solve(self.state, aim, deadline)
            if plan.feasible:
                return plan
        return tracker.solve_towards(self.state, aim, self.deadline)

    def _decision(
        self, tube: ReferenceGovernor, plan: Solution, start: Array, goal: Array, distance: float
    ) -> TubeDecision | None:
        """Return the decision for `plan`, or else for the backup. `start` is `distance` away."""
        tracker = tube.tracker
        mode = Mode.OPTIMAL
        if not plan.feasible:
            mode = Mode.BACKUP
            plan = self._backup(tracker)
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

    def _backup(self, tracker: TrackingMpc) -> Solution:
        """Return the last plan moved on by a step, which holds only in the tube that made it."""
        last = self.last
        if last is None or last.plan is None or last.tracker is not tracker:
            return no_plan(tracker.problem, self.state)
        return tracker.shifted(last.plan, self.state)

    def _following(self, tracker: TrackingMpc, goal: Array, preview: Array) -> Solution:
        """Return the plan that follows a trajectory's next rows, shape (horizon + 1, n)."""
        n = preview.shape[1]
        near = within(preview, self.state[:n], LEAD * tracker.problem.system.scale[:n])
        deadline = halfway(self.deadline)
        return tracker.solve_along(self.state, goal, near, self.situation.bias, deadline)

    def _filtered(self, tracker: TrackingMpc, goal: Array, desired: Array) -> Solution:
        """Return the plan that starts with `desired`, or else as `safety.filter` asks."""
        problem = tracker.problem
        state = self.state
        deadline = halfway(self.deadline)
        line = Line.of(problem, state, desired)
        if line is None:
            near = within(desired, goal[len(state) :], LEAD * problem.system.scale[len(state) :])
            return tracker.solve_near(state, goal, near, deadline)

        def nearest(command: Array) -> tuple[Array, Solution] | None:
            plan = tracker.solve_near(state, goal, command, deadline)
            return (plan.action, plan) if plan.feasible else None

        return line.furthest(nearest) or no_plan(problem, state)


def halfway(deadline: float | None) -> float | None:
    """Return the deadline for a step that must leave half of the time to the next."""
    return None if deadline is None else (time.perf_counter() + deadline) / 2
