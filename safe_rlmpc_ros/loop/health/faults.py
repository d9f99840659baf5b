"""What keeps the controller from its guarantee or its goal, in the words that operators see."""

import math

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.loop.control.monitor import ResidualMonitor
from safe_rlmpc_ros.loop.control.sample import SampleRecord
from safe_rlmpc_ros.loop.control.sensing import Sensing
from safe_rlmpc_ros.loop.control.surroundings import Surroundings
from safe_rlmpc_ros.loop.control.task import Task
from safe_rlmpc_ros.loop.health import approach
from safe_rlmpc_ros.loop.health.hindrance import (
    DEAR_INPUT,
    NO_WAY,
    OBSTACLE,
    SHORT_HORIZON,
    Hindrance,
    hindrances,
    is_met,
)
from safe_rlmpc_ros.loop.health.scene import scene_faults, scene_hindrance
from safe_rlmpc_ros.mpc.family import family_of, steering_of
from safe_rlmpc_ros.mpc.policy import Decision, Mode
from safe_rlmpc_ros.problem.schema import Problem

BREACHED = "breach: a residual is outside W, so there is no guarantee"
RECOVERY = "recovery: the state is outside the feasible set: no guarantee"
PENDING = "recovery: the plant follows a plan to rest that is not verified yet: no guarantee"
IGNORED = (
    "The plant does not respond to commands, so nothing is learned. Check that its driver is "
    "active, and that it is not braked or stuck"
)
UNVALIDATED = "the first W leaves no plan from here, so the learned one is trusted in motion"
UNPROVED = (
    "not proved: this plan's tube rests on a sampled margin, which can miss a narrow term. "
    "safety.require_proof forbids such plans"
)
SETTLING = "settling: the observer has just started, so the plant is held, with no guarantee yet"
STALLED = "stalled: the limits let the plan come no closer to the target"
NO_COST = (
    "no measured cost has come lately, so the aim and the weights are not learned. Check "
    "signals.cost and its type, or pass `cost` to `step`"
)
# Samples without a reading that are reported.
NO_COST_SAMPLES = 500
REOPENED = (
    "reopened: the plant has contradicted the learned ranges of its unknowns, as when a load "
    "changes, so they are learned again"
)
# A reopening is reported for this many seconds, but at least this many samples.
REOPENING_TIME = 3.0
REOPENING_SAMPLES = 20
# Seconds without progress that make a stall, but at least this many samples.
STALL_TIME = 0.7
STALL_SAMPLES = 3
NOT_REACHED = "stalled: the target is not reached"
# In scales: a plant that is blocked this far from its target is reported after any move.
BLOCKED_GAP = 0.005
# A plant that rests short of its target is meant to, if its input costs this share of what its
# distance does.
TRADE_OFF = 0.05


class FaultMonitor:
    """Call `note` for each sample, and `current` for the faults that stand."""

    def __init__(
        self,
        problem: Problem,
        residuals: ResidualMonitor,
        sensing: Sensing,
        task: Task,
        surroundings: Surroundings,
    ) -> None:
        self._problem = problem
        self._task = task
        self._surroundings = surroundings
        self._approach = approach.Approach(problem)
        # Why the plant is stalled short of its target, as of the approach's last block.
        self._shortfall = ""
        self._residuals = residuals
        self._sensing = sensing
        self._is_cost_measured = problem.cost.measured
        period = problem.sample_time
        self._stall_samples = max(math.floor(STALL_TIME / period), STALL_SAMPLES)
        self._reopening_samples = max(math.ceil(REOPENING_TIME / period), REOPENING_SAMPLES)
        # Samples since the plan's end last came closer, a cost came, and the ranges reopened.
        self._since_progress = 0
        self._since_cost = 0
        self._since_reopening = math.inf

    def note(self, sample: SampleRecord) -> None:
        """Take in one sample. The safety filter has no goal, and so no stall."""
        decision = sample.decision
        # A goal that moves away is no stall, so it is the plan's own end that counts.
        is_waiting = decision.remaining > 0 and decision.advance <= 0 and sample.desired is None
        self._since_progress = self._since_progress + 1 if is_waiting else 0
        self._since_cost = self._since_cost + 1 if math.isnan(sample.reading) else 1
        self._since_reopening += 1
        self._note_approach(sample)

    def note_reopening(self) -> None:
        """Note a switch to the first ranges of the unknowns."""
        self._since_reopening = 0

    def current(self, decision: Decision | None) -> tuple[list[str], list[str]]:
        """Return the errors and the warnings, given what stands behind the last command."""
        residuals = self._residuals
        is_acting = decision is not None
        is_recovering = decision is not None and decision.mode is Mode.RECOVERY
        is_pending = decision is not None and decision.is_pending
        errors = {
            BREACHED: residuals.is_breached,
            IGNORED: residuals.response.is_ignoring,
            RECOVERY: is_recovering and not is_pending,
            PENDING: is_pending,
        }
        warnings = {
            REOPENED: residuals.is_contradicted or self._since_reopening < self._reopening_samples,
            SETTLING: is_acting and not self._sensing.observer.is_settled,
            UNVALIDATED: decision is not None and not (is_recovering or decision.is_validated),
            UNPROVED: decision is not None and decision.rests_on_margin,
            STALLED: is_acting and self._since_progress >= self._stall_samples,
            NO_COST: self._is_cost_measured and self._since_cost > NO_COST_SAMPLES,
        }
        if self._shortfall and is_acting and self._approach.status is not None:
            warnings[self._shortfall] = True
        scene_errors, scene_warnings = scene_faults(self._problem, self._surroundings, decision)
        return (
            scene_errors + [text for text, stands in errors.items() if stands],
            scene_warnings + [text for text, stands in warnings.items() if stands],
        )

    def _note_approach(self, sample: SampleRecord) -> None:
        is_free = self._sensing.observer.is_settled and not (
            sample.is_observed or self._surroundings.stale
        )
        if not (is_free and _has_goal(self._problem, self._task)):
            self._approach.restart()
        elif self._approach.note(sample.state, self._task.orders.target.state):
            self._shortfall = ""
            if self._approach.status == approach.STALLED:
                self._shortfall = self._explained_stall(sample.decision)
            elif self._approach.status == approach.REACHED:
                self._shortfall = self._blocked_nearby(sample.decision)

    def _blocked_nearby(self, decision: Decision) -> str:
        """Return a warning if the plant rests against something, near its target but not on it.

        A target counts as reached within a share of the move, which on an arm is many degrees.
        """
        problem = self._problem
        move = self._approach
        obstruction = steering_of(problem).obstruction(decision)
        if obstruction is None:
            return ""
        gap = _plan_gap(problem, decision, move.target)
        is_at_the_end = _plan_gap(problem, decision, move.place) < gap / 2
        if gap < BLOCKED_GAP or not is_at_the_end:
            return ""
        shortfall = move.yardstick.shortfall(move.place, move.target)
        return f"{NOT_REACHED}, with {shortfall}: {obstruction}"

    def _explained_stall(self, decision: Decision) -> str:
        """Return the warning, unless it is not the plan that keeps the plant from its target."""
        problem = self._problem
        move = self._approach
        if _plan_gap(problem, decision, move.target) <= move.tolerance:
            return ""
        cause = self._cause_of_stall(decision, move.target)
        if cause is None:
            return ""
        return (
            f"{NOT_REACHED}, with {move.yardstick.shortfall(move.place, move.target)}. It is held "
            f"back by {cause}. safe-rlmpc check tries changes"
        )

    def _cause_of_stall(self, decision: Decision, target: Array) -> Hindrance | None:
        """Return what holds the plan's end back, or `None` if the cost means it to end there."""
        problem = self._problem
        assert decision.plan is not None and decision.plan.reference is not None
        end = decision.plan.reference[: len(target)]
        in_scene = scene_hindrance(problem, self._surroundings.scene, end, target)
        if in_scene is not None:
            return in_scene
        obstruction = steering_of(problem).obstruction(decision)
        if obstruction is not None:
            return Hindrance(OBSTACLE, obstruction, "the obstacles, or give a path round them")
        uses = steering_of(problem).limit_uses(decision)
        binding = [use for use in uses if use.binds_at_rest]
        if not binding:
            if _is_trade_off(problem, decision, target):
                return None
            binding = [use for use in uses if use.binds]
        causes = hindrances(problem, binding, uses, target)
        return causes[0] if causes else NO_WAY


def held_back_by(problem: Problem, decision: Decision | None, task: Task) -> list[Hindrance]:
    """Return what binds the plan behind `decision`, whether or not that is a fault."""
    if decision is None or family_of(problem).steering is None:
        return []
    uses = steering_of(problem).limit_uses(decision)
    target = task.target_now
    found = hindrances(problem, [use for use in uses if is_met(problem, use)], uses, target)
    if found or not _has_goal(problem, task):
        return found
    if _plan_gap(problem, decision, target) <= approach.FAR:
        return []
    return [DEAR_INPUT if _is_trade_off(problem, decision, target) else SHORT_HORIZON]


def _has_goal(problem: Problem, task: Task) -> bool:
    has_other_task = task.desired is not None or task.preview is not None
    return not has_other_task and approach.is_goal(problem, task.orders.target)


def _plan_gap(problem: Problem, decision: Decision, target: Array) -> float:
    """Return how far from `target` the plan ends, or zero if there is none."""
    if decision.plan is None or decision.plan.reference is None:
        return 0.0
    end = decision.plan.reference[: len(target)]
    return float(problem.derived(approach.Yardstick).distance(end, target))


def _is_trade_off(problem: Problem, decision: Decision, target: Array) -> bool:
    """Say whether the input that holds the plan's end is dear enough to be why it ends there."""
    assert decision.plan is not None and decision.plan.reference is not None
    if not steering_of(problem).is_pulled_by_inputs:
        return False
    end, held = np.split(decision.plan.reference, [problem.system.nx])
    effort = problem.cost.quadratic(target, held, target)
    distance = problem.cost.quadratic(end, problem.cost.input_target, target)
    return bool(effort >= TRADE_OFF * distance)
