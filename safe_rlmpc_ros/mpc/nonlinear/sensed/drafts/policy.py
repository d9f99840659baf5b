"""Which course the plant is on in each sample, and whether a tube stands behind it."""

from dataclasses import dataclass, fields
from typing import NamedTuple

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.decision import NonlinearDecision
from safe_rlmpc_ros.mpc.nonlinear.keeping import covers
from safe_rlmpc_ros.mpc.nonlinear.plan import Plan
from safe_rlmpc_ros.mpc.nonlinear.planning.objective import Objective
from safe_rlmpc_ros.mpc.nonlinear.planning.search import PlanSearch
from safe_rlmpc_ros.mpc.nonlinear.resting import holding_plan, steady_near
from safe_rlmpc_ros.mpc.nonlinear.sensed.drafts.draft import Draft, lead
from safe_rlmpc_ros.mpc.nonlinear.sensed.drafts.planning import (
    course_to_rest,
    draft_of,
    ease,
    needs_drafts,
    next_draft,
    stiffen,
)
from safe_rlmpc_ros.mpc.nonlinear.sensed.inner_policy import InnerPolicy
from safe_rlmpc_ros.mpc.nonlinear.sensed.verifier import EstimatedPlan, EstimatedTube
from safe_rlmpc_ros.mpc.nonlinear.verification.verifier import Tube
from safe_rlmpc_ros.mpc.policy import Decision, Mode


class Course(NamedTuple):
    """The plan from this sample on, any tube that holds the plant on it, and that tube's age."""

    plan: EstimatedPlan
    tube: Tube | None
    age: int


@dataclass(eq=False, slots=True, kw_only=True)
class DraftingDecision(NonlinearDecision):
    """A decision to stay on `scaled_plan`, which has an estimator, while any `draft` is checked."""

    draft: Draft | None


def estimated_plan_of(decision: NonlinearDecision) -> EstimatedPlan | None:
    """Return the decision's plan with the estimator that it acts on, if it has one."""
    plan = decision.scaled_plan
    if isinstance(decision.tube, EstimatedTube):
        return EstimatedPlan(plan.points, plan.gains, decision.tube.estimator)
    return plan if isinstance(plan, EstimatedPlan) else None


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
        if not needs_drafts(search):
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
        course = _continued(last, search)
        if course is None:
            return None
        draft = _open_draft(last, search)
        if draft is not None and not draft.has_passed:
            return self._staying(state, search, course, _advanced(draft, search))

        if draft is not None:
            course = _adopted(draft, search, is_first=course.tube is None) or course
        if course.tube is None:
            return None
        draft = next_draft(search, course.plan)
        if draft is None:
            stiffen(search)
        return self._staying(state, search, course, draft)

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
        if not needs_drafts(search):
            return super()._guaranteed(state, search, start, place, rounds, objective)
        knowledge = search.situation.knowledge
        is_settled = knowledge is not None and knowledge.box is not None
        # While the observer settles, the sample's own target is where the plant is to be held.
        resting = search.objective
        if is_settled or resting is None:
            resting = Objective(self._dynamics, steady_near(search, self.mpc.design, place))
        plan = course_to_rest(search, start, resting, self.mpc.resting_tube)
        if plan is None:
            return None
        draft = draft_of(search, plan) if is_settled else None
        return self._staying(state, search, Course(plan, tube=None, age=0), draft)

    def _staying(
        self, state: Array, search: PlanSearch, course: Course, draft: Draft | None
    ) -> DraftingDecision:
        """Return the decision for a course. It is a backup in a sample in which a draft fails."""
        mode = Mode.BACKUP if draft is None else Mode.OPTIMAL
        if course.tube is None:
            mode = Mode.RECOVERY
        decision = self._decision(mode, state, search, course.plan, course.tube, course.age)
        decision.is_pending = course.tube is None
        shared = {field.name: getattr(decision, field.name) for field in fields(decision)}
        return DraftingDecision(**shared, draft=draft)


def _continued(last: NonlinearDecision, search: PlanSearch) -> Course | None:
    """Return the last course one sample on, if the plant has had its command."""
    plan = estimated_plan_of(last)
    if plan is None or not search.situation.follows:
        return None
    tube = None
    if last.tube is not None and search.situation.quiet > last.age:
        tube = _still_safe(last.tube.shifted(), search)
    return Course(plan.after(1, search.dynamics.stages), tube, age=last.age + 1)


def _open_draft(last: NonlinearDecision, search: PlanSearch) -> Draft | None:
    """Return the last sample's draft, if all has gone as its tube assumes."""
    draft = last.draft if isinstance(last, DraftingDecision) else None
    if draft is None or search.situation.quiet <= draft.age:
        return None
    return draft if covers(draft.verifier, search.verifier) else None


def _advanced(draft: Draft, search: PlanSearch) -> Draft | None:
    """Return the draft with one more batch verified. If that fails, the search learns from it."""
    draft = draft.advanced()
    if not draft.has_failed:
        return draft
    plan, tube = draft.when_due()
    if tube is not None:
        search.note_back_offs(plan, tube)
    stiffen(search)
    return None


def _adopted(draft: Draft, search: PlanSearch, is_first: bool) -> Course | None:
    """Return a draft that has passed as the course, if it keeps the scene as that is now."""
    plan, unchecked = draft.when_due()
    assert unchecked is not None
    tube = search.verifier.checked(search.x, unchecked, search.constraints)
    search.note_back_offs(plan, tube)
    if not tube.is_safe:
        stiffen(search)
        return None
    ease(search, is_first)
    return Course(plan, tube, age=lead(draft.batches))


def _still_safe(tube: Tube | None, search: PlanSearch) -> Tube | None:
    """Return a tube that holds the plant, if it covers this sample's ranges and is safe."""
    verifier = search.verifier
    if not (isinstance(tube, EstimatedTube) and covers(tube.verifier, verifier)):
        return None
    checked = verifier.checked(search.x, tube, search.constraints)
    return checked if checked.is_safe else None
