"""A diagnosis in words."""

import math

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.loop.health.hindrance import HORIZON, WEIGHTS
from safe_rlmpc_ros.simulation.advice.diagnosis import Diagnosis, Finding, Trial
from safe_rlmpc_ros.simulation.advice.rehearsal import Rehearsal
from safe_rlmpc_ros.text import counted

CAUTION = "Widen a limit or shrink a bound only if the robot allows: the guarantee rests on both."


def diagnosis_lines(diagnosis: Diagnosis) -> list[str]:
    """Return the move, its outcome, and each cause with the changes that were seen to help."""
    move = diagnosis.move
    base = diagnosis.rehearsal
    ends = f"from {_state(move.start)} to {_state(move.target)}"
    if base is None:
        return [f"move {ends}: not rehearsed in time. check --advice SECONDS allows longer"]
    lines = [f"move {ends}, on the model and before learning: it {_outcome(base)}"]
    against = move.yardstick.limits_against(move.target)
    if against:
        lines.append(f"the target is beyond the limit on {against[0]}, so it stops short of that")
    for index, finding in enumerate(diagnosis.findings):
        lead = "also" if index else "held back"
        lines.append(f"{lead} by {finding.cause}: {_evidence(finding, base)}")
        lines += _trial_lines(finding, base)
    if any(finding.cause not in (HORIZON, WEIGHTS) for finding in diagnosis.findings):
        lines.append(CAUTION)
    if not diagnosis.is_complete:
        tried = counted(diagnosis.tried, "change")
        lines.append(f"the time was up after {tried}. check --advice SECONDS allows longer")
    elif diagnosis.tried and not diagnosis.findings:
        lines.append(f"none of {counted(diagnosis.tried, 'change')} that were tried helps much")
    return lines


def _evidence(finding: Finding, base: Rehearsal) -> str:
    if finding.cause != HORIZON:
        return finding.evidence
    index = _leading(base)
    return (
        f"{finding.evidence}, so {base.problem.mpc.horizon} samples let "
        f"{base.problem.states[index]} change by at most {base.top_speed(index):.3g} a second"
    )


def _trial_lines(finding: Finding, base: Rehearsal) -> list[str]:
    def line(trial: Trial) -> str:
        outcome = _outcome(trial.rehearsal)
        if finding.cause == HORIZON:
            outcome += f", at up to {trial.rehearsal.top_speed(_leading(base)):.3g} a second"
        return f"  with {trial.remedy.words} it {outcome}: {trial.remedy.flags}"

    return [line(trial) for trial in finding.trials]


def _outcome(rehearsal: Rehearsal) -> str:
    move = rehearsal.move
    seconds = rehearsal.seconds
    if rehearsal.has_arrived:
        return f"arrives in {seconds:.3g} s"
    if math.isfinite(seconds):
        return f"would take about {float(f'{seconds:.2g}'):g} s"
    shortfall = move.yardstick.shortfall(rehearsal.states[-1], move.goal)
    return f"is stuck, with {shortfall}" if rehearsal.is_safe else f"has no plan, with {shortfall}"


def _leading(rehearsal: Rehearsal) -> int:
    move = rehearsal.move
    return move.yardstick.leading_state(move.start, move.goal)


def _state(state: Array) -> str:
    return f"[{', '.join(f'{value + 0.0:.4g}' for value in state.round(9))}]"
