"""Where the robot has lately been, from its measured states. Times are in seconds."""

import math
from bisect import bisect_left
from collections.abc import Mapping

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import MessageError
from safe_rlmpc_ros.problem.attitude.poses import angles_of
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.problem.signals.trajectory_fields import POSE_FIELDS, named_field, pose_field

# Columns of a pose.
ANGLES = (3, 4, 5)
YAW = 5
# Times that are this close are the same, which allows for rounding in a stamp.
SAME_TIME = 1e-6
# States are kept for this long, or at least this many.
KEPT_SECONDS = 10.0
KEPT_STATES = 100
# In sample times. The pose is not interpolated across a longer gap in the states.
LONGEST_GAP = 2.5


class NotYetError(MessageError):
    """A frame cannot be located at that time, but a later message may change this."""


class RobotPoses:
    """Interpolates the pose of `body` between its states.

    An entry of the pose that is no state is zero. So a plant without a body stands at the origin,
    as an arm's base does.

    Attributes:
        latest: The time of the newest state, once there is one.
        can_turn: Whether the states have every angle that a body of their dimension can turn by.
        position_error: The furthest that `sensors` allow the position to be off, in metres.
        angle_error: The same for the orientation, in radians.
    """

    def __init__(self, problem: Problem) -> None:
        self._longest_gap = LONGEST_GAP * problem.sample_time
        names = problem.derived(pose_states)
        self._unmeasured = [name for name in names.values() if name not in problem.sensed]
        # For each column of the pose, its place in a measurement.
        self._entries = {
            column: problem.sensed.index(name)
            for column, name in names.items()
            if name in problem.sensed
        }
        errors = [problem.sensors.get(names.get(column, ""), 0.0) for column in range(6)]
        self.position_error = math.hypot(*errors[:3])
        self.angle_error = sum(errors[3:])
        self.can_turn = set(ANGLES if problem.dimension == 3 else [YAW]) <= names.keys()
        # The places in a measurement of a quaternion that gives the angles instead.
        self._attitude: list[int] = []
        if problem.body is not None and problem.signals.attitude and not self.can_turn:
            self._use_attitude(problem)
        self.clear()

    def _use_attitude(self, problem: Problem) -> None:
        names = [problem.states[index] for index in problem.signals.attitude]
        self.can_turn = True
        if names[0] not in problem.sensed:
            self._unmeasured += names
            return
        self._attitude = [problem.sensed.index(name) for name in names]
        # Its angles are given places before those of a measurement.
        self._entries |= {column: -column for column in ANGLES}
        error = math.hypot(*(problem.sensors.get(name, 0.0) for name in names))
        self.angle_error = 2 * math.asin(min(error, 1.0))

    def clear(self) -> None:
        """Forget every state."""
        self.latest: float | None = None
        self._times: dict[int, list[float]] = {column: [] for column in self._entries}
        self._values: dict[int, list[float]] = {column: [] for column in self._entries}

    def add(self, entries: Mapping[int, float], time: float) -> None:
        """Take in some entries of a measurement, unless they are no newer than the last."""
        self.latest = time if self.latest is None else max(self.latest, time)
        if self._attitude and all(place in entries for place in self._attitude):
            angles = angles_of([entries[place] for place in self._attitude])
            entries = {**entries, **{-c: angle for c, angle in zip(ANGLES, angles, strict=True)}}
        for column, entry in self._entries.items():
            times = self._times[column]
            values = self._values[column]
            if entry not in entries or (times and time <= times[-1]):
                continue
            times.append(time)
            values.append(entries[entry])
            if len(times) > KEPT_STATES and times[0] < time - KEPT_SECONDS:
                del times[0], values[0]

    def at(self, time: float) -> Array:
        """Return the pose, shape (6,).

        Raises:
            NotYetError: Unless there are states on both sides of that time.
            MessageError: If the pose is not measured.
        """
        if self._unmeasured:
            unmeasured = " or ".join(self._unmeasured)
            raise MessageError(f"the robot's pose is needed, but no sensor gives {unmeasured}")
        if self.latest is None:
            raise NotYetError("no state has come")
        if time > self.latest + SAME_TIME:
            raise NotYetError(
                f"its stamp is {time - self.latest:.3g} s after the newest state's. "
                "Both must be on one clock"
            )
        pose = np.zeros(len(POSE_FIELDS))
        for column in self._entries:
            pose[column] = self._interpolated(column, time)
        return pose

    def _interpolated(self, column: int, time: float) -> float:
        times = self._times[column]
        values = self._values[column]
        after = bisect_left(times, time - SAME_TIME)
        if after < len(times) and times[after] <= time + SAME_TIME:
            return values[after]
        before = after - 1
        if not 0 < after < len(times) or times[after] - times[before] > self._longest_gap:
            raise NotYetError(f"no state says where the robot was at its stamp of {time:.3f} s")
        change = values[after] - values[before]
        if column in ANGLES:
            change = math.remainder(change, math.tau)
        return values[before] + change * (time - times[before]) / (times[after] - times[before])


def pose_states(problem: Problem) -> dict[int, str]:
    """Return the name of the state in each column of the body's pose that has one."""
    body = problem.body
    if body is None:
        return {}
    names = {column: problem.states[index] for column, index in enumerate(body.position)}
    paths = [path for signal in problem.signals.state for path in signal.fields]
    # A state's field says more than its name, so the fields come last.
    fields = [(name, named_field(name)) for name in problem.states]
    fields += zip(problem.sensed, map(pose_field, paths), strict=True)
    for name, field in fields:
        if field in POSE_FIELDS[3:]:
            names[POSE_FIELDS.index(field)] = name
    if body.heading is not None:
        names[YAW] = problem.states[body.heading]
    elif YAW not in names and problem.dimension == 2 and len(problem.angles) == 1:
        names[YAW] = problem.states[problem.angles[0]]
    return names
