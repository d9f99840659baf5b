"""The arm's control law: a new plan at each knot, which is tracked at each sample."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.arm.mpc import ArmMpc
from safe_rlmpc_ros.mpc.arm.planning.draft import Draft
from safe_rlmpc_ros.mpc.arm.planning.goal import Goal
from safe_rlmpc_ros.mpc.arm.planning.planner import Plan
from safe_rlmpc_ros.mpc.arm.planning.program import Request
from safe_rlmpc_ros.mpc.arm.tracking.tube import Tracker
from safe_rlmpc_ros.mpc.base import Solution
from safe_rlmpc_ros.mpc.policy import Decision, Mode, Situation
from safe_rlmpc_ros.problem.robot.description import VELOCITY


@dataclass(frozen=True, eq=False)
class Progress:
    """A plan, and what is reported about it until the next knot.

    Attributes:
        end: The steady state (x, u) that it ends in.
        has_left_tube: Whether the arm was outside the tube since the last knot.
        draft: The plan for the next knot, if work on it has begun.
    """

    plan: Plan
    mode: Mode
    end: Array
    unmet: tuple[str, ...]
    clearance: float
    has_left_tube: bool = False
    draft: Draft | None = None


@dataclass(eq=False, slots=True)
class ArmDecision(Decision):
    """A decision that knows its plan, also in recovery.

    Attributes:
        sample: How many samples have passed since the plan's knot.
    """

    progress: Progress | None = None
    sample: int = 0

    def excess(self, state: Array) -> Array:
        """Return how far the next sample's measured state, shape (2n,), is outside the tube."""
        assert self.progress is not None
        plan = self.progress.plan
        return plan.check.tracker.excess(plan.reference, plan.tube, self.sample + 1, state)


class ArmPolicy:
    """New ranges count at once. A new goal or scene counts from the next knot.

    A plan is drafted in the samples before its knot, after their commands have left. The draft is
    dropped if the ranges, the scene or the goal change, or if the arm leaves its tube.
    """

    def __init__(self, mpc: ArmMpc) -> None:
        self.mpc = mpc
        self._problem = mpc.problem
        self._arm = mpc.arm
        self._planner = mpc.arm.planner
        self._n = len(mpc.problem.inputs)
        self._put_off: Draft | None = None
        # A candidate is tried in each sample until it takes over, mostly on the same plan.
        self._rechecked = lru_cache(maxsize=1)(self._planner.rechecked)

    def decide(self, state: Array, situation: Situation, last: Decision | None) -> Decision:
        """Return the command for `state`, shape (nx,), one sample after `last`."""
        measured = state[: 2 * self._n]
        tracker = self.mpc.tracker if situation.fits else self.mpc.first_tracker
        self._put_off = None
        progress, sample = self._progress(measured, situation, tracker, last)
        plan = progress.plan
        action = tracker.command(plan.reference, plan.tube, sample, measured)
        solution = None
        if progress.mode.has_plan:
            solution = Solution(True, action, 0.0, state, reference=progress.end)
        return ArmDecision(
            mode=progress.mode,
            action=action,
            plan=solution,
            noise=self.mpc.noise,
            continues=False,
            rests_on_margin=solution is not None and not tracker.is_proved,
            unmet=progress.unmet,
            clearance=progress.clearance,
            progress=progress,
            sample=sample,
        )

    def committed(self, state: Array, situation: Situation, last: Decision | None) -> None:
        """Return nothing: most of a plan is made before its knot."""

    def perturbed(self, decision: Decision, action: Array, deadline: float | None) -> Decision:
        """Return `decision` unchanged: the tube holds only for the tracking law's own command."""
        return decision

    def catch_up(self) -> None:
        """Do this sample's share of the work on the next plan."""
        draft = self._put_off
        self._put_off = None
        if draft is not None:
            draft.advance()

    def _progress(
        self, measured: Array, situation: Situation, tracker: Tracker, last: Decision | None
    ) -> tuple[Progress, int]:
        """Return the plan for this sample, and how many samples have passed since its knot."""
        scene = situation.scene or self._problem.scene
        if not isinstance(last, ArmDecision) or last.progress is None:
            return self._reported(self._planner.started(tracker, measured, scene)), 0
        outside = np.abs(last.excess(measured)) - self.mpc.allowance
        if (outside > self._arm.lost).any():
            plan = self._planner.started(tracker, measured, scene)
            return self._reported(plan, has_left_tube=True), 0
        progress = last.progress
        plan = progress.plan
        is_outside = bool(outside.max() > 0)
        sample = last.sample + 1
        if sample < self._arm.grid.samples:
            if plan.check.tracker is not tracker:
                plan = self._rechecked(plan, tracker, scene)
                progress = self._reported(plan, progress.has_left_tube)
            if is_outside:
                progress = replace(progress, mode=Mode.RECOVERY, has_left_tube=True)
            # A scene that has changed is likely to change again, which would waste the work.
            if not progress.has_left_tube and scene is plan.check.scene:
                progress = self._drafting(progress, sample, measured, situation, tracker)
            return progress, sample

        if is_outside or progress.has_left_tube:
            memory = plan.check.tracker.remembered(plan.tube, sample, measured)
            request = self._request(plan, situation, tracker, until_knot=0)
            braking = self._planner.braked(plan, memory, request)
            return self._reported(braking, has_left_tube=is_outside), 0
        draft = self._serving_draft(progress, situation, tracker, until_knot=0)
        has_time_left = draft is not None
        if draft is None:
            draft = self._new_draft(plan, sample, measured, situation, tracker)
        last_retry = min(situation.last_retry or math.inf, situation.deadline or math.inf)
        progress = self._reported(draft.finish(last_retry))
        if has_time_left:
            progress = self._drafting(progress, 0, measured, situation, tracker)
        return progress, 0

    def _drafting(
        self,
        progress: Progress,
        sample: int,
        measured: Array,
        situation: Situation,
        tracker: Tracker,
    ) -> Progress:
        """Return the progress with a draft that serves, so many samples after its knot."""
        until_knot = self._arm.grid.samples - sample
        draft = self._serving_draft(progress, situation, tracker, until_knot)
        if draft is not None:
            self._put_off = draft
            return progress
        draft = self._new_draft(progress.plan, sample, measured, situation, tracker)
        # A goal that has just changed may do so again, as an operator's does at every sample.
        if progress.draft is None:
            self._put_off = draft
        return replace(progress, draft=draft)

    def _serving_draft(
        self, progress: Progress, situation: Situation, tracker: Tracker, until_knot: int
    ) -> Draft | None:
        """Return the draft that was begun, unless what it rests on has changed."""
        plan = progress.plan
        draft = progress.draft
        if draft is None or draft.is_broken:
            return None
        # Its verification holds only after this plan, for these ranges and in this scene.
        if not draft.is_for(plan, tracker, situation.scene or self._problem.scene):
            return None
        goal = self._goal(situation, tracker, plan.reference.positions[-1], until_knot)
        return draft if goal.is_like(draft.request.goal) else None

    def _new_draft(
        self, plan: Plan, sample: int, measured: Array, situation: Situation, tracker: Tracker
    ) -> Draft:
        until_knot = self._arm.grid.samples - sample
        memory = plan.check.tracker.remembered(plan.tube, sample, measured)
        request = self._request(plan, situation, tracker, until_knot)
        return Draft(self._planner, plan, memory, request, until_knot)

    def _request(
        self, plan: Plan, situation: Situation, tracker: Tracker, until_knot: int
    ) -> Request:
        """Return what to plan for the knot that is so many samples from now."""
        return Request(
            tracker=tracker,
            backup=plan.reference.advanced(),
            goal=self._goal(situation, tracker, plan.reference.positions[-1], until_knot),
            scene=situation.scene or self._problem.scene,
            floors=plan.floors,
            widest=self.mpc.first_tracker,
        )

    def _goal(self, situation: Situation, tracker: Tracker, end: Array, until_knot: int) -> Goal:
        n = self._n
        if situation.desired is not None:
            if self._arm.robot.command == VELOCITY:
                return Goal(velocity=situation.desired)
            return Goal(target=self._short_way(situation.desired, end))
        if situation.preview is not None:
            # The reference leads the trajectory by the time that each joint takes to follow it.
            grid = self._arm.grid
            knots = until_knot + grid.samples * np.arange(1, grid.ahead + 1)[:, None]
            rows = knots + np.round(tracker.delay / grid.sample_time).astype(int)
            in_view = np.count_nonzero(rows.max(axis=1) < len(situation.preview))
            rows = np.minimum(rows, len(situation.preview) - 1)
            return Goal(path=situation.preview[rows, np.arange(n)], in_view=int(in_view))
        if situation.is_stopped:
            return Goal(velocity=np.zeros(n))
        if situation.revision == 0 and self._problem.mpc.state_reference is not None:
            return Goal(target=end)
        target = self.mpc.parameters.aim if situation.target is None else situation.target
        return Goal(target=target[:n])

    def _short_way(self, positions: Array, near: Array) -> Array:
        """Return the joint positions with each continuous joint in the turn nearest to `near`."""
        angles = self._problem.wrapping
        if angles is None:
            return positions
        completed = self._arm.model.completed
        return angles.target(completed(positions), completed(near))[: self._n]

    def _reported(self, plan: Plan, has_left_tube: bool = False) -> Progress:
        check = plan.check
        mode = Mode.OPTIMAL if plan.is_new and check.is_clean else Mode.BACKUP
        if has_left_tube or not check.is_guaranteed:
            mode = Mode.RECOVERY
        unmet: list[str] = []
        if not check.is_clean:
            signals = (*self._problem.states, *self._problem.inputs)
            unmet += [signals[index] for index in np.flatnonzero(check.broken.any(axis=(0, 1)))]
            links = self._planner.verifier.collisions.names
            for link, other in check.touching:
                unmet.append(f"{link} against {other}" if other in links else other)
        return Progress(
            plan=plan,
            mode=mode,
            end=self.mpc.resting_point(plan.reference.positions[-1]),
            unmet=tuple(dict.fromkeys(unmet)),
            clearance=self._clearance(plan),
            has_left_tube=has_left_tube,
        )

    def _clearance(self, plan: Plan) -> float:
        """Return the distance from the scene at the middle of the present interval."""
        check = plan.check
        contacts = check.contacts
        box = np.searchsorted(check.intervals, plan.age, side="right") - 1
        near = contacts.gaps[contacts.is_scene & (contacts.boxes == box)]
        return float(near.min(initial=contacts.beyond[box]))
