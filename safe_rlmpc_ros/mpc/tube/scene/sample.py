"""One sample's planning in a scene: what `Sample` does, with plans that keep the scene too."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.base import Solution
from safe_rlmpc_ros.mpc.policy import Mode
from safe_rlmpc_ros.mpc.tube.scene.body_tube import Envelope
from safe_rlmpc_ros.mpc.tube.scene.obstacles import MARGIN, least_moving_stages
from safe_rlmpc_ros.mpc.tube.scene.planner import ScenePlanner
from safe_rlmpc_ros.mpc.tube.scene.route import FreeSpace, Route
from safe_rlmpc_ros.mpc.tube.scene.verifier import SceneVerifier, body_tube_of
from safe_rlmpc_ros.mpc.tube.tracking.decision import TubeDecision
from safe_rlmpc_ros.mpc.tube.tracking.governor import ReferenceGovernor
from safe_rlmpc_ros.mpc.tube.tracking.sample import Sample, backup_of, halfway
from safe_rlmpc_ros.scene.body import Sweep
from safe_rlmpc_ros.scene.scene import Scene
from safe_rlmpc_ros.scene.shapes import polar


@dataclass(eq=False, slots=True, kw_only=True)
class SceneDecision(TubeDecision):
    """A decision with a plan in a scene.

    Attributes:
        verifier: The scene that the plan has passed.
        envelope: The plan's tube in the pose, if there are obstacles.
        is_obstructed: Whether an obstacle was in the way, so that a route is worth looking for.
        route: The way round the obstacles, if the plan follows one.
    """

    verifier: SceneVerifier
    envelope: Envelope | None
    is_obstructed: bool
    route: Route | None

    def with_plan(self, plan: Solution) -> TubeDecision:
        """Return this decision with another plan from the same state, if that keeps the scene."""
        verifier = self.verifier
        if not verifier.is_clear(plan) or verifier.unmet(plan):
            return self
        envelope = None if verifier.obstacles is None else verifier.envelope(plan)
        return replace(self, action=plan.action, plan=plan, envelope=envelope)

    def body_sweep(self) -> Sweep | None:
        """Return where the body can be along the plan. In the open, no verifier has needed it."""
        return None if self.envelope is None else self.envelope.merged_sweep


@dataclass(eq=False, slots=True)
class SceneSample(Sample):
    """Its goals are moved inside the narrower limits, and round the obstacles."""

    scene: Scene
    _verifiers: dict[ReferenceGovernor, SceneVerifier] = field(init=False, default_factory=dict)
    # These are for the tube that is being asked.
    _scene_planner: ScenePlanner = field(init=False)
    _route: Route | None = field(init=False)

    def move(self, tube: ReferenceGovernor, goal: Array) -> TubeDecision | None:
        """Return the decision that heads for `goal`, or for a waypoint on the way to it."""
        self._begin(tube, may_hurry=True)
        goal = self.inside_limits(tube, goal)
        waypoint = self._waypoint(tube, goal)
        decision = Sample.move(self, tube, waypoint)
        if decision is not None:
            decision.remaining += tube.distance(waypoint, goal)
        return self._in_scene(decision)

    def creep(self, tube: ReferenceGovernor, goal: Array) -> TubeDecision | None:
        """Return the decision that creeps towards `goal`, and does not hurry to meet a limit."""
        self._begin(tube, may_hurry=False)
        return self._in_scene(Sample.creep(self, tube, self.inside_limits(tube, goal)))

    def serve(self, tube: ReferenceGovernor, goal: Array) -> TubeDecision | None:
        """Return the decision for a desired command or a trajectory."""
        self._begin(tube, may_hurry=True)
        return self._in_scene(Sample.serve(self, tube, goal))

    def inside_limits(self, tube: ReferenceGovernor, goal: Array) -> Array:
        """Return the steady state nearest to `goal` that leaves room at the narrower limits."""
        limits = self._verifier(tube).limits
        if limits is None:
            return goal
        columns, values = limits.nearest_places(goal)
        return tube.placed(goal, columns, values) if len(columns) else goal

    def _verifier(self, tube: ReferenceGovernor) -> SceneVerifier:
        if tube not in self._verifiers:
            verifier = SceneVerifier(tube.tracker.mpc, self.scene, self.state)
            has_goal = self.situation.desired is None and not self.situation.is_stopped
            if verifier.limits is not None and not has_goal:
                verifier.limits.let_stay_outside(self._last_planned_sides())
            self._verifiers[tube] = verifier
        return self._verifiers[tube]

    def _begin(self, tube: ReferenceGovernor, may_hurry: bool) -> None:
        verifier = self._verifier(tube)
        shifted = partial(backup_of, tube.tracker, self.last, self.state)
        self._scene_planner = ScenePlanner(
            tube, verifier, shifted, halfway(self.deadline), may_hurry
        )
        self._route = None

    def _planner(self, tube: ReferenceGovernor) -> ScenePlanner:
        return self._scene_planner

    def _backup(self, tube: ReferenceGovernor) -> Solution:
        return self._scene_planner.backup

    def _in_scene(self, decision: TubeDecision | None) -> SceneDecision | None:
        """Return a decision with what it leaves unmet, and with what the next sample needs."""
        if decision is None:
            return None
        plan = decision.plan
        assert plan is not None
        verifier = self._scene_planner.verifier
        unmet = verifier.unmet(plan)
        envelope = None
        if verifier.obstacles is not None:
            envelope = verifier.envelope(plan, is_backup=decision.mode is Mode.BACKUP)
        return SceneDecision(
            mode=Mode.BACKUP if unmet else decision.mode,
            action=decision.action,
            plan=plan,
            noise=decision.noise,
            continues=decision.continues,
            remaining=decision.remaining,
            advance=decision.advance,
            unmet=unmet,
            envelope=envelope,
            tracker=decision.tracker,
            rest=decision.rest,
            is_creeping=decision.is_creeping,
            verifier=verifier,
            is_obstructed=self._scene_planner.is_obstructed or self._route is not None,
            route=self._route,
        )

    def _last_planned_sides(self) -> Array | None:
        """Return the bounds that the last plan was held to, unless the limits have changed."""
        last = self.last
        if not isinstance(last, SceneDecision) or last.verifier.limits is None:
            return None
        before = last.verifier.scene
        is_same = (before.lower == self.scene.lower) & (before.upper == self.scene.upper)
        return last.verifier.limits.planned_sides if is_same.all() else None

    def _waypoint(self, tube: ReferenceGovernor, goal: Array) -> Array:
        """Return the steady state to head for next. The plan's end leads the way, not the plant."""
        space = self._free_space(tube)
        if space is None:
            return goal
        position = self._position
        start = self._last_reference(tube)[position]
        waypoint = self._next_on_route(space, start, goal[position])
        return goal if waypoint is None else tube.placed(goal, np.array(position), waypoint)

    def _followed_rows(self, tube: ReferenceGovernor, preview: Array) -> Array:
        """Return a trajectory's rows inside the narrower limits, or a way round what blocks it."""
        n = preview.shape[1]
        if self.scene.narrowed:
            preview = np.clip(preview, self.scene.lower[:n], self.scene.upper[:n])
        space = self._free_space(tube)
        if space is None:
            return preview
        position = self._position
        (blocked,) = np.nonzero(space.gaps(preview[:, position]) < 0)
        rejoin = min(int(blocked.max(initial=-1)) + 1, len(preview) - 1)
        here = self.state[position]
        waypoint = self._next_on_route(space, here, preview[rejoin, position])
        if waypoint is None or self._route is None:
            return preview

        # Head for the waypoint and a little past it, at the pace that rejoins the rows on time.
        length = np.linalg.norm(np.diff(self._route.places, axis=0), axis=1).sum()
        distance, direction = polar(waypoint - here)
        travelled = length * np.arange(1, len(preview) + 1) / (rejoin + 1)
        rows = preview.copy()
        rows[:, position] = here + np.minimum(travelled, distance + space.need)[:, None] * direction
        return rows

    @property
    def _position(self) -> list[int]:
        assert self.scene.body is not None
        return list(self.scene.body.position)

    def _free_space(self, tube: ReferenceGovernor) -> FreeSpace | None:
        """Return the space to look for a route in, if an obstacle was in the last plan's way."""
        last = self.last
        if not (
            self.scene.has_obstacles and isinstance(last, SceneDecision) and last.is_obstructed
        ):
            return None
        problem = tube.tracker.problem
        width = body_tube_of(tube.tracker.mpc).width + MARGIN
        return FreeSpace(
            self.scene, width, (least_moving_stages(problem) + 1) * problem.sample_time
        )

    def _next_on_route(self, space: FreeSpace, start: Array, goal: Array) -> Array | None:
        """Return the place to head for, or `None` if that is `goal`, and note the route."""
        assert isinstance(self.last, SceneDecision)
        self._route = space.route(start, goal, self.last.route)
        if self._route is None or not len(self._route.places):
            return None
        return space.waypoint(start, self._route)
