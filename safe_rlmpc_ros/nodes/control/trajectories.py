"""Trajectory messages, read and resampled beside the command thread."""

from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import Any

from rclpy.serialization import deserialize_message

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.timing.frames.locator import Locator
from safe_rlmpc_ros.timing.trajectory import prepare_reading, read_trajectory
from safe_rlmpc_ros.timing.trajectory.base import Trajectory

# Of messages that wait, this many are kept: the newest may yet turn out to be unusable.
DEPTH = 3


@dataclass(eq=False)
class _Job:
    """One message. At the next sample it gets its `rows`, and that sample's time as `start`."""

    trajectory: Future[Trajectory | None]
    rows: Future[Array | None] | None = None
    start: float = 0.0


class TrajectoryQueue:
    """Turns messages into rows on a thread of its own, since a long one takes many samples.

    A trajectory that is ready late keeps its start, and loses the rows that have passed.

    Args:
        problem: The plant.
        kind: The messages' class.
        patience: For how many seconds a sample waits for a trajectory that is to start in it.
    """

    def __init__(self, problem: Problem, kind: Any, patience: float) -> None:
        self._problem = problem
        self._kind = kind
        self._patience = patience
        # This uses the model's functions, so it must not be left to the thread.
        prepare_reading(problem)
        self._worker = ThreadPoolExecutor(1, thread_name_prefix="trajectories")
        self._jobs: deque[_Job] = deque()

    @property
    def is_empty(self) -> bool:
        """Whether no message waits."""
        return not self._jobs

    @property
    def is_ready(self) -> bool:
        """Whether `take` has an answer."""
        return bool(self._jobs) and self._jobs[0].rows is not None and self._jobs[0].rows.done()

    def receive(self, data: bytes) -> None:
        """Start to read a serialised message."""
        if len(self._jobs) == DEPTH:
            # The oldest is under way. To drop that one could starve a fast stream altogether.
            _cancel(self._jobs[1])
            del self._jobs[1]
        self._jobs.append(_Job(self._worker.submit(self._read, data)))

    def start(self, present: Array, now: float, locator: Locator | None = None) -> None:
        """Start the messages that have come since the last sample, from the state at `now`."""
        started = []
        for job in self._jobs:
            if job.rows is None:
                job.rows = self._worker.submit(_rows, job.trajectory, present, now, locator)
                job.start = now
                started.append(job.rows)
        wait(started, self._patience)

    def take(self, now: float) -> Array | None:
        """Return the oldest message's rows from `now` on, shape (k, n), or `None` for a stop.

        Raises:
            MessageError: If it is unusable.
        """
        job = self._jobs.popleft()
        assert job.rows is not None
        rows = job.rows.result()
        if rows is None:
            return None
        passed = round((now - job.start) / self._problem.sample_time)
        return rows[min(max(passed, 0), len(rows) - 1) :]

    def failures(self) -> list[Exception]:
        """Drop the messages that could not be read, and return why."""
        errors = []
        for job in list(self._jobs):
            error = job.trajectory.exception() if job.trajectory.done() else None
            if isinstance(error, Exception):
                self._jobs.remove(job)
                errors.append(error)
        return errors

    def clear(self) -> None:
        """Drop the messages that wait."""
        while self._jobs:
            _cancel(self._jobs.pop())

    def close(self) -> None:
        """End the thread."""
        self._worker.shutdown(wait=False, cancel_futures=True)

    def _read(self, data: bytes) -> Trajectory | None:
        message = deserialize_message(data, self._kind)
        trajectory = read_trajectory(message, self._problem)
        # To free all points at once would keep the interpreter from the command thread.
        points = message.points if hasattr(message, "points") else message.poses
        while points:
            points.pop()
        return trajectory


def _rows(
    read: Future[Trajectory | None], present: Array, now: float, locator: Locator | None
) -> Array | None:
    trajectory = read.result()
    return None if trajectory is None else trajectory.rows(present, now, locator)


def _cancel(job: _Job) -> None:
    if job.rows is not None:
        job.rows.cancel()
    job.trajectory.cancel()
