"""The counts of the run in a folder, for a recorder that carries it on.

The summary is saved every few seconds, and the streams at every sample. So after a kill the streams
know more, and if the summary is damaged they are all that is left.
"""

import json
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any

from safe_rlmpc_ros.loop.protocol.tick import MODES, VIOLATION
from safe_rlmpc_ros.loop.record.folder import (
    CLEARANCE,
    DESIRED,
    EVENTS,
    STABILITY,
    SUMMARY,
    TRAJECTORY,
)
from safe_rlmpc_ros.loop.record.lost_ticks import Join
from safe_rlmpc_ros.mpc.family import family_of
from safe_rlmpc_ros.mpc.policy import UNPROVED, Mode
from safe_rlmpc_ros.problem.schema import Problem

COUNT_OF_EVENT = {
    "breach": "breaches",
    "proposal": "proposals",
    "switch": "updates_applied",
    "backtrack": "backtracks",
    "refused": "refusals",
    "kept": "steps_kept",
    "taken_back": "steps_taken_back",
    "killed": "supervisor_kills",
    "summary_lost": "summaries_lost",
}
_UNREADABLE = (ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError)


@dataclass
class EarlierRun:
    """What a folder holds of a run.

    Attributes:
        least_margin: In scales, or `None` without a sample.
        least_clearance: In metres, or infinite without an obstacle.
        join: The last one.
        was_killed: Whether the last recorder ended without closing.
        is_summary_lost: Whether a summary that had been saved can no longer be read.
    """

    counts: Counter[str] = field(default_factory=Counter)
    modes: Counter[str] = field(default_factory=Counter)
    least_margin: float | None = None
    least_clearance: float = math.inf
    join: Join | None = None
    was_killed: bool = False
    is_summary_lost: bool = False


def recount(problem: Problem, folder: Path, names: Sequence[str]) -> EarlierRun:
    """Return the summary's counts of those `names`, with whatever the streams hold beyond them."""
    saved = _from_summary(folder / SUMMARY, names)
    run = saved or EarlierRun()
    _add_samples(run, problem, folder)
    _add_events(run, folder / EVENTS)
    if saved is None:
        # A recorder that is killed early has yet to save one.
        was_saved = run.counts["steps"] > 0 and not run.was_killed
        run.is_summary_lost = was_saved or (folder / SUMMARY).is_file()
    return run


def _from_summary(path: Path, names: Sequence[str]) -> EarlierRun | None:
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
        margin = content["least_margin"]
        return EarlierRun(
            counts=Counter({name: int(content[name]) for name in names if name in content}),
            modes=Counter({mode: int(count) for mode, count in content["modes"].items()}),
            least_margin=None if margin is None else float(margin),
            least_clearance=float(content.get("least_clearance", math.inf)),
        )
    except (OSError, *_UNREADABLE):
        return None


def _add_samples(run: EarlierRun, problem: Problem, folder: Path) -> None:
    """Count the rows that were written after the summary."""
    first = run.counts["steps"]
    requests = _desired_commands(folder / DESIRED, first)
    request = next(requests, None)
    n = len(problem.states)
    m = len(problem.inputs)
    may_be_unproved = UNPROVED in family_of(problem).estimation.labels
    for step, row in enumerate(_rows(folder / TRAJECTORY, first), start=first):
        run.counts["steps"] += 1
        if row[-1] in MODES:
            run.modes[row[-1]] += 1
        # The tables do not say which plans were proved, so none is claimed to be.
        if may_be_unproved and row[-1] in (Mode.OPTIMAL, Mode.BACKUP):
            run.counts[UNPROVED] += 1
        while request is not None and request[0] < step:
            request = next(requests, None)
        if request is not None and request[0] == step:
            run.counts["filtered_samples"] += 1
            run.counts["interventions"] += request[1] != row[1 + n : 1 + n + m]
    added = run.counts["steps"] - first
    if added:
        beyond_limits = _add_margins(run, folder / STABILITY, added)
        against_scene = _add_clearances(run, folder / CLEARANCE, first)
        run.counts["violations"] += len(beyond_limits | against_scene)


def _add_margins(run: EarlierRun, path: Path, count: int) -> set[int]:
    """Take in the last `count` rows, and return the places among them of the violations."""
    # An earlier kill may have left this table shorter than the trajectory.
    first = max(sum(1 for _ in _lines(path)) - 1 - count, 0)
    violations = set()
    for place, row in enumerate(_rows(path, first)):
        with suppress(*_UNREADABLE):
            margin = float(row[3])
            residual = row[4]
            if margin < VIOLATION:
                violations.add(place)
            run.counts["transitions"] += residual != ""
            if run.least_margin is None or margin < run.least_margin:
                run.least_margin = margin
    return violations


def _add_clearances(run: EarlierRun, path: Path, first: int) -> set[int]:
    """Take in the rows from the step `first` on, and return the violations' places from there."""
    violations = set()
    for row in _rows(path, 0):
        with suppress(*_UNREADABLE):
            _, step, known, true, unmet, broken = row
            if int(step) < first:
                continue
            run.least_clearance = min(run.least_clearance, float(true or known or math.inf))
            if int(unmet):
                run.counts["unmet_samples"] += 1
            if int(broken):
                run.counts["scene_violations"] += 1
                violations.add(int(step) - first)
    return violations


def _add_events(run: EarlierRun, path: Path) -> None:
    """Raise each count to its number of events, and note how the last recorder ended."""
    found: Counter[str] = Counter()
    for line in _lines(path):
        with suppress(*_UNREADABLE):
            event = json.loads(line)
            kind = event["event"]
            if kind in COUNT_OF_EVENT:
                found[COUNT_OF_EVENT[kind]] += 1
            if kind in ("join", "leave", "killed"):
                run.was_killed = kind == "join"
            if kind == "join":
                run.join = _join_of(event)
                found["ticks_lost"] = run.join.ticks_lost
    for name, count in found.items():
        run.counts[name] = max(run.counts[name], count)


def _join_of(event: dict[str, Any]) -> Join:
    return Join(
        session=event["session"],
        sequence=int(event["sequence"]),
        step=int(event["step"]),
        ticks_lost=int(event["ticks_lost"]),
    )


def _desired_commands(path: Path, first: int) -> Iterator[tuple[int, list[str]]]:
    """Yield the step and the cells of each desired command, from the step `first` on."""
    for row in _rows(path, 0):
        if len(row) > 2 and row[1].isdecimal() and int(row[1]) >= first:
            yield int(row[1]), row[2:]


def _rows(path: Path, first: int) -> Iterator[list[str]]:
    """Yield a table's rows from the row `first` on. Only a header has quoted cells."""
    for line in islice(_lines(path), 1 + first, None):
        yield line.rstrip("\n").split(",")


def _lines(path: Path) -> Iterator[str]:
    if path.is_file():
        with path.open(encoding="utf-8", errors="replace") as file:
            yield from file
