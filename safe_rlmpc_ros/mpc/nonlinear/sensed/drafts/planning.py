"""When plans are drafted, and what each draft proposes. Safety depends on the verifier alone."""

from dataclasses import replace

import numpy as np

from safe_rlmpc_ros.arrays import Array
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
from safe_rlmpc_ros.mpc.nonlinear.sensed.drafts.draft import Draft, batches_of, lead
from safe_rlmpc_ros.mpc.nonlinear.sensed.verifier import EstimatedPlan, EstimatingVerifier
from safe_rlmpc_ros.mpc.nonlinear.verification.extent import Extent

# The share of `mpc.time_limit` that a whole plan may take, or else one batch of a draft. That is
# work as `pace.py` counts it, so a run gives the same commands on any machine.
WORK_SHARE = 0.3
# Drafts serve a desired command or a way round obstacles poorly, so there a whole plan gets more.
URGENT_SHARE = 0.5
# The factors on the damping after a draft has failed, and has passed. A failure mostly shows in the
# first batch and so costs little, while a timid draft wastes all of its samples.
STIFFENING = 3.0
EASING = 4.0
# Less damping than this changes no step.
LIGHTEST_DAMPING = 0.005


def needs_drafts(search: PlanSearch) -> bool:
    """Say whether a whole plan is too much for this sample, and may take several."""
    time_limit = search.dynamics.problem.mpc.time_limit
    if time_limit is None or not search.ending.needs_feedback_at_rest:
        return False
    share = WORK_SHARE if search.is_paced else URGENT_SHARE
    return program_work(search.dynamics) + tube_work(search.refined) > share * time_limit


def course_to_rest(
    search: PlanSearch, start: Plan, resting: Objective, resting_tube: Extent | None
) -> EstimatedPlan | None:
    """Return a plan that ends with room for the design's `resting_tube`, if the planner has one.

    The plant gets it unverified. So it ignores the back-offs of failed tubes, which may be far too
    wide, and would make its commands wild.
    """
    dynamics = search.dynamics
    half_widths = np.zeros(len(dynamics.names))
    if resting_tube is not None and resting_tube.is_bounded.any():
        widths = np.subtract(*resting_tube.boxes)[resting_tube.is_bounded]
        half_widths = np.median(widths, axis=0) / 2
    half_widths[dynamics.n : dynamics.nz] = 0.0
    growing = np.outer(np.linspace(0, 1, dynamics.stages), half_widths)
    calm = replace(search, back_offs=np.array([growing, growing]))
    plan = calm.suggested(start, resting, LEAST_DAMPING)
    return None if plan is None else _verifier(search).estimated(plan)


def draft_of(search: PlanSearch, plan: EstimatedPlan) -> Draft:
    """Return the draft of a plan that starts in this sample."""
    return Draft(plan, _verifier(search), search.x, search.constraints, _batches(search))


def next_draft(search: PlanSearch, course: EstimatedPlan) -> Draft | None:
    """Return the draft that follows `course` until it is due, and then serves the task better."""
    dynamics = search.dynamics
    batches = _batches(search)
    samples = lead(batches)
    ahead = course.after(samples, dynamics.stages)
    objective = search.objective
    assert objective is not None
    if objective.target.ndim == 2:
        objective = replace(objective, target=later(objective.target, samples, dynamics.stages))

    # The new plan starts from the course's own point, with its input and its gain. So up to that
    # stage, both have the same estimates and give the same commands.
    when_due = replace(
        search,
        x=ahead.points[0, : dynamics.nx],
        situation=replace(search.situation, is_committed=True),
        back_offs=_back_offs_after(search, samples),
    )
    plan = when_due.suggested(when_due.followed(ahead), objective, search.damping)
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


def stiffen(search: PlanSearch) -> None:
    """Damp the next draft's step. If even the shortest has failed, start again with finer cells."""
    search.damping = STIFFENING * max(search.damping, LIGHTEST_DAMPING)
    if search.damping > MOST_DAMPING:
        search.damping = FRESH_DAMPING
        search.back_offs = np.zeros(search.back_offs.shape)
        search.refinement = min(search.refinement + 1, len(STALLING))


def ease(search: PlanSearch, is_first: bool) -> None:
    """Let the next draft go further. What failed before the first verified one says nothing."""
    search.damping = 0.0 if is_first else search.damping / EASING
    if search.damping < STALLING[0]:
        search.refinement = 0


def _back_offs_after(search: PlanSearch, samples: int) -> Array:
    """Return room for a plan that either goes on as the last one would, or sets off as that did."""
    going_on = [later(side, samples, search.dynamics.stages) for side in search.back_offs]
    return np.maximum(search.back_offs, going_on)


def _verifier(search: PlanSearch) -> EstimatingVerifier:
    assert isinstance(search.refined, EstimatingVerifier)
    return search.refined


def _batches(search: PlanSearch) -> tuple[Cells, ...]:
    time_limit = search.dynamics.problem.mpc.time_limit
    assert time_limit is not None
    return batches_of(_verifier(search), WORK_SHARE * time_limit)
