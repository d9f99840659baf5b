"""Plays `simulation.schedule` in a cycle. It has no clock: a sample's number gives its cue."""

from bisect import bisect_right
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import ProblemError
from safe_rlmpc_ros.loop.control.scene_check import NarrowerLimit
from safe_rlmpc_ros.mpc.family import family_of
from safe_rlmpc_ros.problem.parsing.scene import given_limits
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.problem.simulation import ScheduleEntry


@dataclass(frozen=True, eq=False)
class Cue:
    """What to tell the controller before one sample. At most one is set.

    Attributes:
        target: Shape (n,), at an entry's first sample only.
        trajectory: Likewise, shape (k, n): a row a sample, from this one on.
        desired: Shape (m,), at each sample of its entry.
    """

    target: Array | None = None
    trajectory: Array | None = None
    desired: Array | None = None


class SchedulePlayer:
    """The problem's schedule, by sample. Without one, every cue is empty.

    Raises:
        ProblemError: If the problem has a schedule, and an MPC that follows no target.
    """

    def __init__(self, problem: Problem) -> None:
        entries = problem.simulation.schedule
        self._entries = entries
        if entries and family_of(problem).steering is None:
            raise ProblemError(
                f"{problem.source}: simulation.schedule: an MPC of kind {problem.mpc.kind} follows "
                "no target. Use kind: tube, or leave the schedule out."
            )
        self._states = len(problem.states)
        self._starts = [0, *accumulate(entry.samples for entry in entries)]
        self._trajectories = [_resampled(entry, problem) for entry in entries]

    def cue(self, sample: int) -> Cue:
        """Return the cue for a sample, counted from zero at the start of the first cycle."""
        if not self._entries:
            return Cue()
        index, elapsed = _locate(self._starts, sample)
        entry = self._entries[index]
        if elapsed:
            return Cue(desired=entry.desired)
        return Cue(entry.target, self._trajectories[index], entry.desired)

    def targets(self, samples: Array) -> Array:
        """Return the state that is asked for at each sample, shape (k, n). NaN where none is."""
        cycle = np.full((max(self._starts[-1], 1), self._states), np.nan)
        for entry, start, rows in zip(
            self._entries, self._starts, self._trajectories, strict=False
        ):
            if rows is not None:
                cycle[start : start + entry.samples] = rows[:-1]
            elif entry.target is not None:
                cycle[start : start + entry.samples] = entry.target
        return cycle[samples % len(cycle)]


class SceneSchedule:
    """The schedule's obstacles and narrower limits, by sample.

    Raises:
        ProblemError: If an entry's limits narrow nothing, or leave nothing of the file's.
    """

    def __init__(self, problem: Problem) -> None:
        self._entries = problem.simulation.schedule or (ScheduleEntry(samples=1),)
        self._starts = [0, *accumulate(entry.samples for entry in self._entries)]
        self._limits = [_narrower(problem, entry, i) for i, entry in enumerate(self._entries)]

    def entry_at(self, sample: int) -> tuple[ScheduleEntry, int]:
        """Return the entry that a sample is in, and how many samples of it have gone before."""
        index, elapsed = _locate(self._starts, sample)
        return self._entries[index], elapsed

    def narrower_limits(self, sample: int) -> list[NarrowerLimit]:
        """Return those that are in force at a sample."""
        index, _ = _locate(self._starts, sample)
        return self._limits[index]


def _locate(starts: list[int], sample: int) -> tuple[int, int]:
    """Return a sample's entry and its place in that. `starts` ends in the cycle's length."""
    sample %= starts[-1]
    index = bisect_right(starts, sample) - 1
    return index, sample - starts[index]


def _narrower(problem: Problem, entry: ScheduleEntry, index: int) -> list[NarrowerLimit]:
    if not entry.limits:
        return []
    try:
        lower, upper = given_limits(problem, entry.limits)
    except ProblemError as error:
        cause = str(error).removeprefix("set_limits: ")
        raise ProblemError(f"{problem.source}: simulation.schedule[{index}].{cause}") from None
    narrowed = np.flatnonzero((lower > problem.scene.lower) | (upper < problem.scene.upper))
    return [(each, lower[each], upper[each]) for each in narrowed.tolist()]


def _resampled(entry: ScheduleEntry, problem: Problem) -> Array | None:
    """Return a row for each of the entry's samples, and then its last waypoint."""
    if entry.waypoints is None:
        return None
    points = np.array(entry.waypoints)
    if problem.wrapping is not None:
        # Between two waypoints an angle turns as it would to a target.
        for index in range(len(points)):
            points[index] = problem.wrapping.target(points[index], points[max(index - 1, 0)])
    places = np.linspace(0, len(points) - 1, entry.samples + 1)
    return np.column_stack([np.interp(places, range(len(points)), each) for each in points.T])
