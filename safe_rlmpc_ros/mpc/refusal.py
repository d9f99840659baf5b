"""Advice on a problem that has no safe plan. Each change is tried before it is given."""

import time
from collections.abc import Callable
from typing import TypeVar

import numpy as np
from scipy.linalg import null_space

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import ProblemError, SafeRlmpcError
from safe_rlmpc_ros.problem import remedies
from safe_rlmpc_ros.problem.model import LinearModel
from safe_rlmpc_ros.problem.remedies import Remedy
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.progress import ProgressBar

# Seconds of the processor's time after which no further change is tried.
PATIENCE = 10.0
FEW_LIMITS = 8
# They go as far as noise that was typed in the wrong unit.
NOISE_FACTORS = (0.5, 0.1, 0.01, 0.001)

Built = TypeVar("Built")


class NoRoomError(ProblemError):
    """No tube fits within the limits."""


def built_or_refused(
    problem: Problem,
    build: Callable[[Problem], Built],
    own_ladders: Callable[[Problem], list[list[Remedy]]],
) -> Built:
    """Return `build(problem)`. If that raises `NoRoomError`, add the changes that help to it."""
    started = time.process_time()
    try:
        return build(problem)
    except NoRoomError as error:
        advice = _advice_on_refusal(problem, str(error), build, own_ladders, started)
        raise ProblemError(f"{error}{advice}") from None


def _advice_on_refusal(
    problem: Problem,
    cause: str,
    build: Callable[[Problem], object],
    own_ladders: Callable[[Problem], list[list[Remedy]]],
    started: float,
) -> str:
    """Return lines to append to a refusal, with the changes that give a safe plan.

    Args:
        problem: The plant that was refused.
        cause: Why. The limits that it names are tried wider.
        build: Raises an error for a problem that has no safe plan.
        own_ladders: Returns the changes that matter only to this kind of MPC.
        started: The reading of `time.process_time` before the problem itself was tried.
    """
    if problem.document is None:
        return ""
    names = problem.system.limits.names
    # A cause names one limit, which need not be the only one. A linear model is quick to try.
    is_quick = isinstance(problem.model, LinearModel) and len(names) <= FEW_LIMITS
    named = [name for name in names if is_quick or f"{name}'s" in cause]
    candidates = [
        remedies.without_proof(problem),
        remedies.shorter_delay(problem),
        remedies.without_reference(problem),
        *own_ladders(problem),
        remedies.less_noise(problem, NOISE_FACTORS),
        remedies.better_sensors(problem),
        remedies.less_lateness(problem),
        *(remedies.wider_limits(problem, {name: (True, False)}) for name in named),
    ]
    ladders = [ladder for ladder in candidates if ladder]
    helpful: list[Remedy] = []
    tried = 0
    with ProgressBar("Trying changes", len(ladders)) as bar:
        for ladder in ladders:
            is_known = any(_change(ladder[0]) == _change(each) for each in helpful)
            remedy = None if is_known else _mildest_that_helps(problem, ladder, build)
            if remedy is not None:
                helpful.append(remedy)
            tried += 1
            bar.update()
            if time.process_time() - started > PATIENCE:
                break
    if helpful:
        lines = ["Each of these was tried, and gives a safe plan. Take one that suits the robot:"]
        lines += [f"  {remedy.words}: {remedy.flags}" for remedy in helpful]
    elif tried:
        by_change = {_change(ladder[-1]): ladder[-1].words for ladder in ladders[:tried]}
        failures = "; ".join(by_change.values())
        lines = [f"None of these gives a safe plan by itself: {failures}."]
    else:
        lines = []
    if tried < len(ladders):
        lines.append("Other changes were not tried, since that takes long.")
    return "".join(f"\n{line}" for line in lines)


def unsteerable(A: Array, B: Array, radius: float) -> list[tuple[complex, Array]]:
    """Return each mode of at least `radius` that no input reaches, with the indices of its states.

    This is the test of Popov, Belevitch and Hautus. A and B must be in scales.
    """
    modes = np.linalg.eigvals(A)
    found = []
    for mode in np.unique(modes[np.abs(modes) >= radius].round(12)):
        left = null_space(np.hstack([A - mode * np.eye(len(A)), B]).conj().T, 1e-9)
        stuck = np.flatnonzero(np.abs(left).sum(axis=1) > 1e-6)
        if stuck.size:
            found.append((mode, stuck))
    return found


def _change(remedy: Remedy) -> str:
    """Return what a remedy changes, without by how much. Two limits may share one key."""
    return remedy.words.rpartition(" times ")[2]


def _mildest_that_helps(
    problem: Problem, ladder: list[Remedy], build: Callable[[Problem], object]
) -> Remedy | None:
    """Go down from the strongest change, since one failure of that settles the whole ladder."""
    mildest = None
    for remedy in reversed(ladder):
        try:
            build(remedy.applied(problem))
        except SafeRlmpcError:
            break
        mildest = remedy
    return mildest
