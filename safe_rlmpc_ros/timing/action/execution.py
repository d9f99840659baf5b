"""One goal under way: how far the arm is from it, and whether it has ended."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.timing.action.goal import VELOCITY_WINDOW, Goal, Joints
from safe_rlmpc_ros.timing.action.result import ErrorCode, Result

# After its last point, a goal fails once the arm has come no nearer for this many seconds.
STALL_TIME = 3.0
# Nearer means by this share of the goal's tolerance.
PROGRESS_SHARE = 0.25
QUANTITIES = ("position", "velocity")


@dataclass(frozen=True, eq=False)
class Feedback:
    """The arm beside its trajectory. Arrays hold positions, then velocities, shape (2, n).

    Attributes:
        elapsed: Seconds since the trajectory's start.
        index: The point that the trajectory is heading for.
        error: Desired minus actual.
    """

    elapsed: float
    index: int
    desired: Array
    actual: Array
    error: Array


class Speedometer:
    """Gives mean velocities over a short window, which a noisy encoder allows too."""

    def __init__(self, joints: Joints) -> None:
        self._joints = joints
        self._readings: deque[tuple[float, Array]] = deque()

    def state(self, positions: Array, now: float) -> Array:
        """Note a reading, and return the positions and the velocities, shape (2, n)."""
        readings = self._readings
        if readings and now <= readings[-1][0]:
            readings.clear()
        readings.append((now, positions))
        while len(readings) > 2 and now - readings[1][0] >= VELOCITY_WINDOW:
            readings.popleft()
        then, before = readings[0]
        travel = self._joints.short_way(positions - before)
        return np.array([positions, travel / (now - then) if now > then else travel])


class Execution:
    """A goal that started at the time `now`, from the state `actual` of shape (2, n).

    Attributes:
        rows: The positions to follow, one row for each sample.
        feedback: As of the last `check`.
    """

    def __init__(self, goal: Goal, joints: Joints, actual: Array, now: float) -> None:
        self._goal = goal
        self._joints = joints
        self._first_row_time = now
        self._start = now if goal.stamp is None else goal.stamp
        self.rows = goal.rows(actual[0], actual[1], elapsed=now - self._start)
        self._velocity_before = actual[1]
        self._least_distance = np.inf
        self._progress_time = now
        self.feedback = self._compare(actual, now)

    def check(self, actual: Array, now: float) -> Result | None:
        """Compare a sample's state with the goal, and return the result if there is one."""
        goal = self._goal
        self.feedback = self._compare(actual, now)
        error = self.feedback.error
        overdue = self.feedback.elapsed - goal.times[-1]
        if overdue < 0:
            excess = self._excess(error, goal.path_tolerance)
            return None if excess is None else Result(ErrorCode.PATH_TOLERANCE_VIOLATED, excess)
        excess = self._excess(error, goal.goal_tolerance)
        if excess is None:
            return Result(ErrorCode.SUCCESSFUL, "the goal is reached")
        if overdue > goal.time_tolerance:
            when = f"{overdue:.3g} s after the last point"
        elif self._has_stalled(error, now):
            when = f"and the arm has come no nearer for {STALL_TIME:g} s"
        else:
            return None
        return Result(ErrorCode.GOAL_TOLERANCE_VIOLATED, f"{excess}, {when}")

    def _compare(self, actual: Array, now: float) -> Feedback:
        positions = self._desired_at(now)
        # Over the same window as the actual ones, so that the window causes no error.
        velocities = (positions - self._desired_at(now - VELOCITY_WINDOW)) / VELOCITY_WINDOW
        elapsed = now - self._start
        times = self._goal.times
        if elapsed >= times[-1]:
            positions = self.rows[-1]
            velocities = np.zeros_like(positions)
        return Feedback(
            elapsed=elapsed,
            index=min(int(np.searchsorted(times, elapsed, side="right")), len(times) - 1),
            desired=np.array([positions, velocities]),
            actual=actual,
            error=np.array([self._joints.short_way(positions - actual[0]), velocities - actual[1]]),
        )

    def _desired_at(self, time: float) -> Array:
        since = time - self._first_row_time
        if since < 0:
            return self.rows[0] + since * self._velocity_before
        row, share = divmod(since / self._joints.sample_time, 1.0)
        last = len(self.rows) - 1
        earlier = self.rows[min(int(row), last)]
        later = self.rows[min(int(row) + 1, last)]
        return earlier + share * (later - earlier)

    def _excess(self, error: Array, tolerance: Array) -> str | None:
        """Describe the error that is furthest over its tolerance, if any is."""
        shares = np.abs(error) / tolerance
        if shares.max() <= 1:
            return None
        row, joint = np.unravel_index(shares.argmax(), shares.shape)
        return (
            f"the {QUANTITIES[row]} of {self._joints.names[joint]} is off by "
            f"{abs(error[row, joint]):.3g}, over its tolerance of {tolerance[row, joint]:.3g}"
        )

    def _has_stalled(self, error: Array, now: float) -> bool:
        distance = np.linalg.norm(error[0] / self._goal.goal_tolerance[0])
        if distance < self._least_distance - PROGRESS_SHARE:
            self._least_distance = float(distance)
            self._progress_time = now
        return now - self._progress_time > STALL_TIME
