"""Statements on whether the plant reached its target, and on what held it back."""

from safe_rlmpc_ros.loop.health.approach import APPROACHING, BEYOND, REACHED, STALLED
from safe_rlmpc_ros.report.run import Run
from safe_rlmpc_ros.report.verdict.statement import GOOD, NEUTRAL, WARNING, Statement
from safe_rlmpc_ros.simulation.advice import advice_on_run
from safe_rlmpc_ros.text import sentence

GRADES = {REACHED: GOOD, BEYOND: NEUTRAL, APPROACHING: WARNING, STALLED: WARNING}


def on_target(run: Run) -> Statement | None:
    """Say how the last move ended and whether any stalled, if the run had a target to reach."""
    status, text = _move(run, "last_move")
    _, stall = _move(run, "last_stall")
    if run.is_offline or not (text or stall):
        return None
    # A schedule's last move may just have begun.
    is_cut_off = status == APPROACHING and run.targets is not None
    grade = NEUTRAL if is_cut_off else GRADES.get(status, NEUTRAL)
    parts = [text] if text else []
    if stall and status != STALLED:
        parts.append(f"earlier in the run, {stall}")
        grade = WARNING
    return Statement("Target", grade, " ".join(map(sentence, parts)))


def on_pace(run: Run) -> list[Statement]:
    """Give the summary's advice, or else rehearse its slow or stalled move now."""
    if run.is_offline:
        return []
    lines = run.summary.get("advice")
    if not isinstance(lines, list):
        lines = advice_on_run(run.problem, run.summary)
    return [Statement("Pace", NEUTRAL, "\n".join(map(str, lines)))] if lines else []


def _move(run: Run, key: str) -> tuple[str, str]:
    """Return the status and the text of one of the summary's moves. Both are empty without it."""
    move = run.summary.get(key)
    if not isinstance(move, dict):
        return "", ""
    return str(move.get("status", "")), str(move.get("text", ""))
