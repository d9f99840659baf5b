"""The control law for ranges so wide that one tube takes longer than `mpc.time_limit` allows.

A controller that overran would miss samples, and with them the observer's bound. So the plant stays
on its *course*, the plan that it follows, while a `Draft` is verified over the next samples. The
draft repeats the course until it is due, and only then turns into a new plan. If it passes, it is
the new course. If not, the old one goes on, with its own tube.

Without a verified course, the draft is a plan to come to rest, and the plant follows it at once.
That counts as `recovery` until the draft has passed.
"""

from dataclasses import dataclass, fields, replace

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.decision import NonlinearDecision
from safe_rlmpc_ros.mpc.nonlinear.keeping import covers
from safe_rlmpc_ros.mpc.nonlinear.model.cells import Cells
from safe_rlmpc_ros.mpc.nonlinear.plan import Plan, later
from safe_rlmpc_ros.mpc.nonlinear.planning.objective import Objective
from safe_rlmpc_ros.mpc.nonlinear.planning.pace import program_work, tube_work
from safe_rlmpc_ros.mpc.nonlinear.planning.search import (
    FRESH_DAMPING,
    LEAST_DAMPING,
    MOST_DAMPING,
    PlanSearch,
)
from safe_rlmpc_ros.mpc.nonlinear.planning.trials import STALLING
from safe_rlmpc_ros.mpc.nonlinear.resting import holding_plan, steady_near
from safe_rlmpc_ros.mpc.nonlinear.sensed.draft import Draft, batches_of, lead
from safe_rlmpc_ros.mpc.nonlinear.sensed.inner_policy import InnerPolicy
from safe_rlmpc_ros.mpc.nonlinear.sensed.verifier import (
    EstimatedPlan,
    EstimatedTube,
    EstimatingVerifier,
)
from safe_rlmpc_ros.mpc.nonlinear.verification.verifier import Tube
from safe_rlmpc_ros.mpc.policy import Decision, Mode

# The share of `mpc.time_limit` that a whole plan may take, or else one batch of a draft. That is
# work as `pace.py` counts it, so a run gives the same commands on any machine.
WORK_SHARE = 0.3
# The factors on the damping after a draft has failed, and has passed. A failure mostly shows in the
# first batch and so costs little, while a timid draft wastes all of its samples.
STIFFENING = 3.0
EASING = 4.0
# Less damping than this changes no step.
LIGHTEST_DAMPING = 0.005


@dataclass(eq=False, slots=True, kw_only=True)
class DraftingDecision(NonlinearDecision):
    """A decision to stay on `course`, while any `draft` is verified."""

    course: EstimatedPlan
    draft: Draft | None


def course_of(decision: NonlinearDecision) -> EstimatedPlan | None:
    """Return the decision's plan with the estimator that it acts on, if it has one."""
    if isinstance(decision, DraftingDecision):
        return decision.course
    if isinstance(decision.tube, EstimatedTube):
        plan = decision.scaled_plan
        return EstimatedPlan(plan.points, plan.gains, decision.tube.estimator)
    return None


class DraftingPolicy(InnerPolicy):
    """Drafts its plans where they take too long, and otherwise is an `InnerPolicy`."""

    def perturbed(self, decision: Decision, action: Array, deadline: float | None) -> Decision:
        """Return `decision` itself while drafting, since any other command would end the draft."""
        if isinstance(decision, DraftingDecision):
            return decision
        return super().perturbed(decision, action, deadline)

    def _decided(
        self, state: Array, search: PlanSearch, last: NonlinearDecision | None
    ) -> Decision:
        if not _needs_drafts(search):
            return super()._decided(state, search, last)
        if last is None:
            start = search.followed(holding_plan(search, self.mpc.design))
            return self._regained(state, search, start, rounds=1, objective=None)

        if last.state is state:
            # A candidate θ is asked about the very sample that the active one has just decided.
            tube = _still_safe(last.tube, search)
            mode = Mode.RECOVERY if tube is None else Mode.OPTIMAL
            return self._decision(mode, state, search, last.scaled_plan, tube, last.age)

        decision = self._on_course(state, search, last)
        if decision is not None:
            return decision
        start = search.followed(last.scaled_plan.shifted())
        if last.braking is None:
            return self._regained(state, search, start, rounds=1, objective=None)
        assert search.objective is not None
        return self._recovering(state, search, start, last.braking.shifted(), search.objective)

    def _on_course(
        self, state: Array, search: PlanSearch, last: NonlinearDecision
    ) -> Decision | None:
        """Go on with the last course, unless neither a tube nor a draft stands behind it."""
        situation = search.situation
        course = course_of(last)
        if course is None or not situation.follows:
            return None
        course = course.after(1, self._dynamics.stages)
        age = last.age + 1
        has_tube = last.tube is not None and situation.quiet >= age
        tube = _still_safe(last.tube.shifted(), search) if last.tube and has_tube else None

        draft = last.draft if isinstance(last, DraftingDecision) else None
        if draft and not (situation.quiet > draft.age and covers(draft.verifier, search.verifier)):
            draft = None
        if draft is not None and not draft.has_passed:
            draft = draft.advanced()
            if not draft.has_failed:
                return self._staying(Mode.OPTIMAL, state, search, course, tube, age, draft)
            failed_plan, failed_tube = draft.when_due()
            if failed_tube is not None:
                search.note_back_offs(failed_plan, failed_tube)
            _stiffen(search)
            return self._staying(Mode.BACKUP, state, search, course, tube, age, draft=None)

        if draft is not None:
            new_course, new_tube = draft.when_due()
            checked = _still_safe(new_tube, search)
            if checked is not None:
                search.note_back_offs(new_course, checked)
                _ease(search, is_first=tube is None)
                course, tube, age = new_course, checked, lead(draft.batches)
        if tube is None:
            return None
        draft = _next(search, course)
        if draft is None:
            _stiffen(search)
        mode = Mode.BACKUP if draft is None else Mode.OPTIMAL
        return self._staying(mode, state, search, course, tube, age, draft)

    def _guaranteed(
        self,
        state: Array,
        search: PlanSearch,
        start: Plan,
        place: Array,
        rounds: int,
        objective: Objective | None,
    ) -> Decision | None:
        """While drafting, set out on a plan that rests near `place`, and begin to verify it."""
        if not _needs_drafts(search):
            return super()._guaranteed(state, search, start, place, rounds, objective)
        knowledge = search.situation.knowledge
        is_settled = knowledge is not None and knowledge.box is not None
        # While the observer settles, the sample's own target is where the plant is to be held.
        resting = search.objective
        if is_settled or resting is None:
            resting = Objective(self._dynamics, steady_near(search, self.mpc.design, place))
        calm = replace(search, back_offs=self._room_to_rest())
        plan = calm.suggested(start, resting, LEAST_DAMPING)
        verifier = _verifier(search)
        course = None if plan is None else verifier.estimated(plan)
        if course is None:
            return None
        draft = None
        if is_settled:
            draft = Draft(course, verifier, search.x, search.constraints, _batches(search))
        return self._staying(Mode.RECOVERY, state, search, course, tube=None, age=0, draft=draft)

    def _room_to_rest(self) -> Array:
        """Return back-offs that grow to those of a plant at rest, for the states and the g.

        The plant gets this plan unverified. The back-offs of a failed tube may be far too wide,
        and would make its commands wild.
        """
        dynamics = self._dynamics
        half_widths = np.zeros(len(dynamics.names))
        tubes = self.mpc.resting_tube
        if tubes is not None and tubes.is_bounded.any():
            half_widths = np.median(np.subtract(*tubes.boxes)[tubes.is_bounded], axis=0) / 2
        half_widths[dynamics.n : dynamics.nz] = 0.0
        growing = np.outer(np.linspace(0, 1, dynamics.stages), half_widths)
        return np.array([growing, growing])

    def _staying(
        self,
        mode: Mode,
        state: Array,
        search: PlanSearch,
        course: EstimatedPlan,
        tube: Tube | None,
        age: int,
        draft: Draft | None,
    ) -> DraftingDecision:
        mode = Mode.RECOVERY if tube is None else mode
        decision = self._decision(mode, state, search, course, tube, age)
        shared = {field.name: getattr(decision, field.name) for field in fields(decision)}
        return DraftingDecision(**shared, course=course, draft=draft)


def _needs_drafts(search: PlanSearch) -> bool:
    time_limit = search.dynamics.problem.mpc.time_limit
    if time_limit is None or not search.is_paced:
        return False
    return program_work(search.dynamics) + tube_work(search.refined) > WORK_SHARE * time_limit


def _verifier(search: PlanSearch) -> EstimatingVerifier:
    assert isinstance(search.refined, EstimatingVerifier)
    return search.refined


def _batches(search: PlanSearch) -> tuple[Cells, ...]:
    time_limit = search.dynamics.problem.mpc.time_limit
    assert time_limit is not None
    return batches_of(_verifier(search), WORK_SHARE * time_limit)


def _still_safe(tube: Tube | None, search: PlanSearch) -> Tube | None:
    """Return a tube that holds the plant, if it covers this sample's ranges and is safe."""
    verifier = search.verifier
    if not (isinstance(tube, EstimatedTube) and covers(tube.verifier, verifier)):
        return None
    checked = verifier.checked(search.x, tube, search.constraints)
    return checked if checked.is_safe else None


def _next(search: PlanSearch, course: EstimatedPlan) -> Draft | None:
    """Return the draft that follows `course` until it is due, and then serves the task better."""
    dynamics = search.dynamics
    stages = dynamics.stages
    batches = _batches(search)
    samples = lead(batches)
    ahead = course.after(samples, stages)
    objective = search.objective
    assert objective is not None
    if objective.target.ndim == 2:
        objective = replace(objective, target=later(objective.target, samples, stages))

    # The new plan starts from the course's own point, with its input and its gain. So up to that
    # stage, both have the same estimates and give the same commands.
    then = replace(
        search,
        x=ahead.points[0, : dynamics.nx],
        situation=replace(search.situation, is_committed=True),
        back_offs=np.maximum(
            search.back_offs, [later(side, samples, stages) for side in search.back_offs]
        ),
    )
    plan = then.suggested(then.followed(ahead), objective, search.damping)
    if plan is None:
        return None
    points = np.concatenate([ahead.points[:1], plan.points[1:]])
    gains = np.concatenate([ahead.gains[:1], plan.gains[1:]])
    verifier = _verifier(search)
    following = verifier.estimated(Plan(points, gains))
    if following is None:
        return None
    whole = course.after(0, samples).then(following)
    return Draft(whole, verifier, search.x, search.constraints, batches)


def _stiffen(search: PlanSearch) -> None:
    """Damp the next draft's step. If even the shortest has failed, start again with finer cells."""
    search.damping = STIFFENING * max(search.damping, LIGHTEST_DAMPING)
    if search.damping > MOST_DAMPING:
        search.damping = FRESH_DAMPING
        search.back_offs = np.zeros(search.back_offs.shape)
        search.refinement = min(search.refinement + 1, len(STALLING))


def _ease(search: PlanSearch, is_first: bool) -> None:
    """Let the next draft go further. What failed before the first verified one says nothing."""
    search.damping = 0.0 if is_first else search.damping / EASING
    if search.damping < STALLING[0]:
        search.refinement = 0
