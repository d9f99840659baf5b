"""A goal, checked and put into the arm's order of joints. Times are in seconds."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.problem.robot.description import POSITION
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.timing.action.result import ErrorCode, GoalError
from safe_rlmpc_ros.timing.trajectory.base import MAX_NUMBERS, seconds, table_of
from safe_rlmpc_ros.timing.trajectory.joints import spline

ARRAYS = ("positions", "velocities", "accelerations")
# A tolerance of zero stands for the default, and this one for none at all.
ERASED = -1.0
# The defaults at the goal, in rad or m and per second, before the arm's own errors are added.
GOAL_POSITION = 0.01
STOPPED_VELOCITY = 0.01
# Velocities are differences of positions over this time.
VELOCITY_WINDOW = 0.1
LARGEST_NUMBER = 1e6
# joint_trajectory_controller takes a last velocity up to this for zero.
ZERO_VELOCITY = float(np.finfo(np.float32).eps)


@dataclass(frozen=True, eq=False)
class Joints:
    """What the action needs to know of an arm. Arrays have shape (n,).

    Attributes:
        is_continuous: Whether each joint turns without end.
        encoder_error: The largest error of a measured position.
        resting_error: How far from its reference a joint may come to rest.
    """

    names: tuple[str, ...]
    sample_time: float
    is_continuous: Array
    encoder_error: Array
    resting_error: Array

    @classmethod
    def of(cls, problem: Problem) -> "Joints":
        """Return those of a problem with a `robot`."""
        robot = problem.robot
        assert robot is not None
        return cls(
            names=robot.joints,
            sample_time=problem.sample_time,
            is_continuous=np.isinf(robot.position.low),
            encoder_error=robot.position_error,
            resting_error=robot.servo_error * (robot.command == POSITION),
        )

    def short_way(self, difference: Array) -> Array:
        """Return a difference of positions, within ±π for each continuous joint."""
        return np.where(self.is_continuous, (difference + math.pi) % math.tau - math.pi, difference)


class Goal:
    """A valid goal of the action.

    Args:
        message: A FollowJointTrajectory.Goal.
        joints: The arm.
        now: The time on the clock of the message's stamp.

    Attributes:
        stamp: When the trajectory starts, or `None` for at once.
        times: Each point's time from that start, shape (k,).
        path_tolerance: The largest errors on the way: positions, then velocities. Shape (2, n).
        goal_tolerance: The same at the end.
        time_tolerance: How long after the last point the goal may still be reached.

    Raises:
        GoalError: With the action's code for what is wrong.
    """

    def __init__(self, message: Any, joints: Joints, now: float) -> None:
        self._joints = joints
        trajectory = message.trajectory
        if len(message.multi_dof_trajectory.points):
            raise GoalError("multi_dof_trajectory is not supported")
        self._columns = _columns(list(trajectory.joint_names), joints)
        self.times = _times(trajectory.points)
        self.stamp = float(seconds([trajectory.header.stamp])[0]) or None
        self._require_timely(now)
        tables = [_table(trajectory.points, array, len(self._columns)) for array in ARRAYS]
        self._knots = np.stack(tables, axis=-1)
        self._require_possible()

        count = len(joints.names)
        position = GOAL_POSITION + joints.resting_error + joints.encoder_error
        velocity = STOPPED_VELOCITY + 2 * joints.encoder_error / VELOCITY_WINDOW
        self.path_tolerance = _tolerances(message, "path", joints, np.full((2, count), math.inf))
        self.goal_tolerance = _tolerances(message, "goal", joints, np.array([position, velocity]))
        given_time = float(seconds([message.goal_time_tolerance])[0])
        self.time_tolerance = _resolved(given_time, math.inf, "goal_time_tolerance")

    def rows(self, positions: Array, velocities: Array, elapsed: float) -> Array:
        """Return the positions for each sample from now to the end, shape (k, n).

        A first point in the future is approached from the present state. A joint that the goal
        omits stays where it is, and a continuous one starts on its nearest turn.

        Args:
            positions: The present ones, shape (n,).
            velocities: The present ones, shape (n,).
            elapsed: The time since the trajectory's start, which is negative before it.
        """
        period = self._joints.sample_time
        times = self.times - elapsed
        at = period * np.arange(max(math.ceil(times[-1] / period - 1e-6), 0) + 1)
        rows = np.tile(positions, (len(at), 1))
        for place, joint in enumerate(self._columns):
            knots = self._knots[:, place].copy()
            if self._joints.is_continuous[joint]:
                knots[:, 0] -= math.tau * round((knots[0, 0] - positions[joint]) / math.tau)
            if times[0] > 0:
                knots = np.vstack([[positions[joint], velocities[joint], 0.0], knots])
                rows[:, joint] = spline(np.append(0.0, times), knots, at)
            else:
                rows[:, joint] = spline(times, knots, at) if len(times) > 1 else knots[0, 0]
        return rows

    def _require_timely(self, now: float) -> None:
        left = self.times[-1] + (0.0 if self.stamp is None else self.stamp - now)
        advice = "Its stamp must be on the controller's clock, or zero for now."
        if self.stamp is not None and left < 0:
            cause = f"the trajectory ended {-left:.3g} s ago. {advice}"
            raise GoalError(cause, ErrorCode.OLD_HEADER_TIMESTAMP)
        longest = MAX_NUMBERS // (2 * len(self._joints.names)) * self._joints.sample_time
        if left > longest:
            raise GoalError(
                f"the trajectory ends in {left:.4g} s, over this arm's limit of {longest:.4g} s. "
                f"{advice} Send a long one in parts."
            )

    def _require_possible(self) -> None:
        is_missing = np.isnan(self._knots[:, 0, 0])
        if is_missing.any():
            raise GoalError(f"point {is_missing.argmax()} has no positions")
        for place, joint in enumerate(self._columns):
            name = self._joints.names[joint]
            last_velocity = self._knots[-1, place, 1]
            if abs(last_velocity) > ZERO_VELOCITY:
                raise GoalError(f"{name} ends with a velocity of {last_velocity:g}, not at rest")


def _columns(names: list[str], joints: Joints) -> list[int]:
    """Return the place among the arm's joints of each name."""
    unknown = [name for name in names if name not in joints.names]
    if unknown:
        cause = f"unknown joints: {', '.join(unknown[:10])}"
    elif len(set(names)) < len(names):
        cause = "joint_names has a name twice"
    elif not names:
        cause = "joint_names is empty"
    else:
        return [joints.names.index(name) for name in names]
    raise GoalError(f"{cause}. The arm's are {', '.join(joints.names)}.", ErrorCode.INVALID_JOINTS)


def _times(points: Any) -> Array:
    if not len(points):
        raise GoalError("the trajectory has no points. To stop the arm, cancel its goal")
    times = seconds(point.time_from_start for point in points)
    is_out_of_order = np.diff(times) <= 0
    if is_out_of_order.any():
        raise GoalError(f"time_from_start does not rise at point {is_out_of_order.argmax() + 1}")
    return times


def _table(points: Any, array: str, width: int) -> Array:
    """Return one of the points' arrays, shape (points, width), with NaN where a point has none."""
    entries = [getattr(point, array) for point in points]
    for index, entry in enumerate(entries):
        if len(entry) not in (0, width):
            raise GoalError(f"point {index} has {len(entry)} {array} for {width} joints")
    given = [index for index, entry in enumerate(entries) if len(entry)]
    table = np.full((len(points), width), np.nan)
    if given:
        table[given] = table_of(entries, width)
        is_sound = (np.abs(table[given]) <= LARGEST_NUMBER).all(axis=1)
        if not is_sound.all():
            index = given[is_sound.argmin()]
            raise GoalError(f"one of point {index}'s {array} is not finite, or out of range")
    return table


def _tolerances(message: Any, kind: str, joints: Joints, defaults: Array) -> Array:
    """Return the goal's `path` or `goal` tolerances over the defaults, shape (2, n)."""
    key = f"{kind}_tolerance"
    tolerances = defaults.copy()
    for entry in getattr(message, key):
        if entry.name not in joints.names:
            raise GoalError(f"{key} names the unknown joint {entry.name}", ErrorCode.INVALID_JOINTS)
        joint = joints.names.index(entry.name)
        for row, given in enumerate((entry.position, entry.velocity)):
            tolerances[row, joint] = _resolved(given, defaults[row, joint], f"{entry.name}'s {key}")
    return tolerances


def _resolved(given: float, default: float, name: str) -> float:
    if given > 0:
        return given
    if given == 0:
        return default
    if math.isclose(given, ERASED):
        return math.inf
    raise GoalError(f"{name} is {given:g}, but must be positive, 0 for the default or -1 for none")
