"""Plays `simulation.schedule` in a cycle. It has no clock: a sample's number gives its cue."""

from bisect import bisect_right
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import ProblemError
from safe_rlmpc_ros.mpc.family import family_of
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
        sample %= self._starts[-1]
        index = bisect_right(self._starts, sample) - 1
        entry = self._entries[index]
        if sample > self._starts[index]:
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
