"""Why a move is slow or stuck. A cause counts only if changing its key makes the move faster."""

import math
import time
from dataclasses import dataclass, replace

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import SafeRlmpcError
from safe_rlmpc_ros.loop.health.approach import Yardstick
from safe_rlmpc_ros.loop.health.hindrance import HORIZON, OBSTACLE, TUBE
from safe_rlmpc_ros.problem.remedies import Remedy
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.progress import ProgressBar
from safe_rlmpc_ros.simulation.advice.rehearsal import Move, OutOfTimeError, Rehearsal, rehearse
from safe_rlmpc_ros.simulation.advice.suspects import suspects
from safe_rlmpc_ros.simulation.closed_loop import verifies_each_plan

# A change helps if it cuts the time to this share, or the distance at which the plant rests.
FASTER = 0.75
CLOSER = 0.5
# A horizon will do if twice as long a one leaves more than this share of the time.
ENOUGH = 0.9
# For a plant that is stuck, and that nothing else has cured, so many doublings may be in vain.
BLIND_DOUBLINGS = 2


@dataclass(frozen=True)
class Trial:
    """A change that helped, and the move with it."""

    remedy: Remedy
    rehearsal: Rehearsal


@dataclass(frozen=True)
class Finding:
    """A cause from `loop.health.hindrance`, what shows it, and the changes that prove it."""

    cause: str
    evidence: str
    trials: list[Trial]


@dataclass(frozen=True)
class Diagnosis:
    """A move as it is, and what holds it back, with the cause that matters most first.

    Attributes:
        rehearsal: `None` if the time was up before it ended.
        tried: How many changes were rehearsed.
        is_complete: Whether all were, before the time was up.
    """

    move: Move
    rehearsal: Rehearsal | None
    findings: list[Finding]
    tried: int
    is_complete: bool


def diagnose(
    problem: Problem,
    start: Array,
    target: Array,
    seconds: float,
    *,
    only: str | None = None,
    quick: float = 0.0,
) -> Diagnosis:
    """Rehearse a move, and then rehearse it with each change that may speed it up.

    Args:
        problem: The plant.
        start: Where the move begins, shape (n,).
        target: Where it is to end.
        seconds: Of the processor's time. A design that has begun is finished first.
        only: The one cause to look for, instead of all.
        quick: Seconds of the plant's time. No change is tried on a move that takes no longer.

    Raises:
        NotFiniteError: If the equations are not finite on the way.
    """
    deadline = time.process_time() + seconds
    limits = problem.limits
    goal = np.clip(target, limits.state_min, limits.state_max)
    move = Move(start, target, goal, Yardstick(problem))
    with ProgressBar("Rehearsing a move", 1) as bar:
        try:
            base = _with_reachable_goal(rehearse(problem, move, deadline))
        except OutOfTimeError:
            return Diagnosis(move, None, [], 0, is_complete=False)
        chosen = suspects(base) if _is_worth_trying(base, quick) else []
        chosen = [suspect for suspect in chosen if only in (None, suspect.cause)]
        bar.total += sum(len(suspect.ladders) for suspect in chosen)
        bar.update()
        trials = _Trials(base, deadline)
        findings: list[Finding] = []
        for suspect in chosen:
            if suspect.is_last_resort and findings:
                bar.update(len(suspect.ladders))
                continue
            helpful = []
            for ladder in suspect.ladders:
                trial = trials.best_of(ladder, suspect.cause == HORIZON)
                if trial is not None:
                    helpful.append(trial)
                bar.update()
            if helpful:
                findings.append(Finding(suspect.cause, suspect.evidence, helpful))
    is_blocked = base.is_at_rest and any(suspect.cause == OBSTACLE for suspect in chosen)
    findings.sort(key=lambda finding: _rank(finding, is_blocked))
    return Diagnosis(base.move, base, findings, trials.count, trials.is_complete)


def _with_reachable_goal(rehearsal: Rehearsal) -> Rehearsal:
    """Take a plant that rests at a limit, with its target beyond that, to have arrived there."""
    move = rehearsal.move
    against = move.yardstick.limits_against(move.target)
    if rehearsal.has_arrived or not (against and rehearsal.uses):
        return rehearsal
    uses = rehearsal.uses[-1]
    if not (rehearsal.is_at_rest and any(u.binds_at_rest and u.name in against for u in uses)):
        return rehearsal
    reachable = replace(rehearsal, move=replace(move, goal=rehearsal.states[-1]), is_at_rest=False)
    samples = round(reachable.seconds / rehearsal.problem.sample_time)
    share = (samples + 1) / len(rehearsal.states)
    reachable.uses = rehearsal.uses[: math.ceil(share * len(rehearsal.uses))]
    return reachable


def _is_worth_trying(base: Rehearsal, quick: float) -> bool:
    problem = base.problem
    if problem.document is None or base.seconds <= quick:
        return False
    # Each change then needs a slow new design, which a move of one horizon does not repay.
    is_quick = base.seconds <= problem.mpc.horizon * problem.sample_time
    return not (verifies_each_plan(problem) and is_quick)


def _rank(finding: Finding, is_blocked: bool) -> tuple[bool, int, float, float]:
    """Return a key that is least for the cause whose change gains most.

    Any move is quicker without its obstacles, so they come last. But one that stops the plant is
    the cause, unless a longer horizon or a narrower tube gets past it.
    """
    tier = int(finding.cause == OBSTACLE)
    if is_blocked and finding.cause not in (HORIZON, TUBE, OBSTACLE):
        tier = 2
    seconds = min(trial.rehearsal.seconds for trial in finding.trials)
    gap = min(float(trial.rehearsal.gaps.min()) for trial in finding.trials)
    return math.isinf(seconds), tier, seconds, gap


class _Trials:
    """Rehearses changes to one move, and counts them."""

    def __init__(self, base: Rehearsal, deadline: float) -> None:
        self._base = base
        self._deadline = deadline
        self.count = 0
        self.is_complete = True
        self._has_cure = False

    def best_of(self, ladder: list[Remedy], is_horizon: bool) -> Trial | None:
        """Return the mildest change that will do, or else the one that comes closest."""
        # No one ladder may take the time of all that follow.
        deadline = (time.process_time() + self._deadline) / 2
        best = self._base
        found = None
        for rung, remedy in enumerate(ladder):
            try:
                rehearsal = self._rehearsed(remedy, deadline)
            except OutOfTimeError:
                self.is_complete = False
                break
            is_gain = rehearsal is not None and _beats(
                rehearsal, best, faster=ENOUGH, closer=ENOUGH
            )
            if rehearsal is not None and is_gain:
                best = rehearsal
                if _beats(rehearsal, self._base, faster=FASTER, closer=CLOSER):
                    found = Trial(remedy, rehearsal)
            is_cure = found is not None and math.isfinite(best.seconds)
            self._has_cure |= is_cure
            is_blind = math.isinf(best.seconds) and not self._has_cure and rung < BLIND_DOUBLINGS
            is_done = not (is_gain or is_blind) if is_horizon else is_cure
            if is_done:
                break
        return found

    def _rehearsed(self, remedy: Remedy, deadline: float) -> Rehearsal | None:
        """Return the move with a change, unless that is refused or loses the guarantee."""
        if time.process_time() > deadline:
            raise OutOfTimeError
        base = self._base
        try:
            changed = remedy.applied(base.problem)
            rehearsal = rehearse(changed, base.move, deadline, ENOUGH * base.seconds)
        except SafeRlmpcError:
            rehearsal = None
        self.count += 1
        return rehearsal if rehearsal is not None and rehearsal.is_safe else None


def _beats(rehearsal: Rehearsal, other: Rehearsal, faster: float, closer: float) -> bool:
    if math.isfinite(rehearsal.seconds):
        return rehearsal.seconds <= faster * other.seconds
    return math.isinf(other.seconds) and bool(rehearsal.gaps.min() <= closer * other.gaps.min())
