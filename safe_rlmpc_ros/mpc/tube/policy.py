"""The tube MPC's control law: move with the first W's room, and hold with the learned one's."""

from __future__ import annotations

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.policy import Decision, Mode, Situation
from safe_rlmpc_ros.mpc.recovery.law import is_outside
from safe_rlmpc_ros.mpc.tube.mpc import TubeMpc
from safe_rlmpc_ros.mpc.tube.scene.obstacles import MARGIN
from safe_rlmpc_ros.mpc.tube.scene.route import prepare_routes
from safe_rlmpc_ros.mpc.tube.scene.sample import SceneSample
from safe_rlmpc_ros.mpc.tube.scene.verifier import body_tube_of
from safe_rlmpc_ros.mpc.tube.tracking.aiming import Aiming
from safe_rlmpc_ros.mpc.tube.tracking.decision import TubeDecision
from safe_rlmpc_ros.mpc.tube.tracking.rest import Rest
from safe_rlmpc_ros.mpc.tube.tracking.sample import Sample, halfway
from safe_rlmpc_ros.mpc.tube.tracking.tubes import Tubes
from safe_rlmpc_ros.sets.evidence import Evidence
from safe_rlmpc_ros.sets.noise import EXTRAPOLATION

# Samples at rest in a place before θ's W is trusted there.
DWELL = 20


class TubePolicy:
    """Each sample, plans with the first of these that can. `Tubes` describes the three tubes.

    1. *Holding*, in the learned tube, once the plant has rested at its goal for `DWELL` samples.
       The reference only creeps, which is how it comes closer to a limit than the first W allows.
    2. *Moving*, in the tube for moves.
    3. Moving in the first tube, so that learning costs no start its plan.
    4. Creeping back from a limit in the learned tube, until moving is feasible.
    5. Recovery.

    A trajectory and a desired command are always a move. They change only the plan's cost.
    In a scene the steps are the same, and a plan counts only if its tube keeps the scene too.

    Args:
        mpc: θ's own MPC.
        evidence: The residuals so far.
        predecessor: The policy that this one may replace, whose tubes it shares where it can.
    """

    def __init__(self, mpc: TubeMpc, evidence: Evidence, predecessor: TubePolicy | None) -> None:
        self.mpc = mpc
        self._problem = mpc.problem
        self._tubes: Tubes = Tubes(mpc, evidence, predecessor._tubes if predecessor else None)
        self._aiming = Aiming(self._tubes, evidence)
        # How close to an obstacle a move can have no plan, in metres.
        self._near = 0.0
        if self._problem.body is not None:
            self._near = body_tube_of(self._tubes.moving.tracker.mpc).width + MARGIN
            prepare_routes()

    def decide(self, state: Array, situation: Situation, last: Decision | None) -> TubeDecision:
        """Return the command for `state`, shape (nx,), one sample after `last`."""
        assert last is None or isinstance(last, TubeDecision)
        has_task = situation.preview is not None or situation.desired is not None
        moving = self._tubes.moving
        if has_task:
            goal = moving.resting_place(state, situation)
        else:
            goal = moving.goal(state, self._aiming.aim(situation))
        rest = self._rest(state, goal, situation, None if has_task else last)

        deadline = situation.deadline
        if last is None or last.plan is None:
            if last is not None and is_outside(self._problem, state):
                return self._recovery(state, goal, situation)
            # With no plan to fall back on, some of the time is left to recovery.
            deadline = halfway(deadline)

        scene = situation.scene or self._problem.scene
        if scene.narrowed or scene.has_obstacles:
            in_scene = SceneSample(state, situation, last, rest, deadline, scene)
            if scene.narrowed and not has_task:
                # A narrower limit may move the goal, and it is there that the plant comes to rest.
                goal = in_scene.inside_limits(moving, goal)
                in_scene.rest = self._rest(state, goal, situation, last)
            sample: Sample = in_scene
        else:
            sample = Sample(state, situation, last, rest, deadline)
        return (
            self._holding(sample)
            or self._moving(sample, goal, has_task)
            or self._moving_as_at_first(sample, goal, has_task)
            or self._creeping_back(sample, goal, has_task)
            or self._recovery(state, goal, situation)
        )

    def committed(self, state: Array, situation: Situation, last: Decision | None) -> None:
        """Return nothing: a solve is so quick that the command waits for it."""

    def perturbed(self, decision: Decision, action: Array, deadline: float | None) -> Decision:
        """Return `decision` with `action` as its command if its tube has a plan that starts so."""
        assert isinstance(decision, TubeDecision)
        planned = decision.plan
        assert planned is not None and planned.reference is not None
        plan = decision.tracker.solve(planned.state, planned.reference, deadline, action)
        return decision.with_plan(plan) if plan.feasible else decision

    def catch_up(self) -> None:
        """Derive what will spare the next solves a solver."""
        tubes = self._tubes
        for tube in (tubes.learned, tubes.moving, tubes.first):
            tube.tracker.mpc.catch_up()

    def _holding(self, sample: Sample) -> TubeDecision | None:
        situation = sample.situation
        if not (self._tubes.can_hold and situation.fits):
            return None
        if sample.rest.samples < DWELL or situation.quiet < self._problem.noise.min_samples:
            return None
        learned = self._tubes.learned
        decision = sample.creep(learned, learned.goal(sample.state, self._aiming.aim(situation)))
        if decision is None or decision.unmet:
            return None
        decision.is_holding = True
        return decision

    def _moving(self, sample: Sample, goal: Array, has_task: bool) -> TubeDecision | None:
        moving = self._tubes.moving
        return sample.serve(moving, goal) if has_task else sample.move(moving, goal)

    def _moving_as_at_first(
        self, sample: Sample, goal: Array, has_task: bool
    ) -> TubeDecision | None:
        if not self._tubes.can_fall_back:
            return None
        first = self._tubes.first
        if has_task:
            return sample.serve(first, goal)
        return sample.move(first, first.goal(sample.state, self._aiming.aim(sample.situation)))

    def _creeping_back(self, sample: Sample, goal: Array, has_task: bool) -> TubeDecision | None:
        tubes = self._tubes
        if not (tubes.can_hold and sample.situation.fits):
            return None
        if isinstance(sample, SceneSample) and self._can_stop(sample):
            # It is an obstacle that leaves moving no plan, and creeping would not lead out.
            return None
        decision = sample.creep(tubes.learned, tubes.moving.admissible(goal) if has_task else goal)
        if decision is not None:
            # The learned W is validated only for a plant that has crept ever since it rested.
            last = sample.last
            decision.is_validated = last is not None and last.is_creeping and last.is_validated
        return decision

    def _can_stop(self, sample: Sample) -> bool:
        """Say whether the tube for moves has a plan within the problem file's limits."""
        moving = self._tubes.moving
        nearest = moving.nearest(sample.state)
        return moving.tracker.solve_towards(sample.state, nearest, sample.deadline).feasible

    def _recovery(self, state: Array, goal: Array, situation: Situation) -> TubeDecision:
        moving = self._tubes.moving
        recovery = moving.tracker.mpc.recovery
        nearest = moving.nearest(state)
        action, unmet = recovery.command(state, nearest, situation, goal=goal, near=self._near)
        return TubeDecision(
            mode=Mode.RECOVERY,
            action=action,
            plan=None,
            noise=moving.tracker.noise,
            is_validated=False,
            unmet=unmet,
            tracker=moving.tracker,
            rest=Rest.begun(state, goal, situation.revision),
        )

    def _rest(
        self, state: Array, goal: Array, situation: Situation, last: TubeDecision | None
    ) -> Rest:
        """Return the progress towards rest at `goal`. A new target starts it again."""
        if last is None or last.plan is None:
            return Rest.begun(state, goal, situation.revision)
        rest = last.rest
        # Learning nudges the reference all the time, which is no move.
        allowed = EXTRAPOLATION if rest.revision == situation.revision else 1e-9
        is_under_way = not last.is_holding and (last.is_creeping or last.remaining > 0)
        if is_under_way or self._tubes.learned.distance(rest.place, goal) > allowed:
            return Rest.begun(state, goal, situation.revision)
        return rest.next(situation.revision, last.tracker.mpc.tube, last.plan.y)
