"""A nav_msgs Path: timed by its poses' stamps, or else driven at a constant speed."""

from typing import Any

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.problem.angles import unwrapped
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.problem.signals.quaternions import euler_angles
from safe_rlmpc_ros.problem.signals.trajectory_fields import POSE_FIELDS
from safe_rlmpc_ros.timing.trajectory.base import Trajectory, seconds, table_of
from safe_rlmpc_ros.timing.trajectory.motion import rates_of, top_speeds

# A pose is a row of x, y, z, roll, pitch and yaw.
ANGLES, YAW = (3, 4, 5), 5
# The default speed as a share of the top one. The rest is for catching up after a detour.
SPEED_SHARE = 0.5
# Stamps that ask for this many times the top speed only say when each pose was written.
IMPOSSIBLE = 20.0
# Parts of the path count as equally near if they differ by less than this many seconds' travel.
EQUALLY_NEAR = 0.5


class PathTrajectory(Trajectory):
    """Where its orientations are unset, the yaw is the direction of travel."""

    def __init__(self, message: Any, problem: Problem) -> None:
        super().__init__(problem)
        fields = self._signal.fields
        self._columns = {i: POSE_FIELDS.index(field) for i, field in enumerate(fields) if field}
        self._axes = sorted({column for column in self._columns.values() if column not in ANGLES})
        headers = [message.header, *(pose.header for pose in message.poses)]
        self._frames = {header.frame_id.lstrip("/") for header in headers} - {""}
        self._poses = self._read([pose.pose for pose in message.poses])
        self._speed = self._signal.speed or SPEED_SHARE * self._top_speed(self._axes)
        self._origin = headers[1].stamp.sec
        self._times = self._stamped(seconds((each.stamp for each in headers[1:]), self._origin))

    def rows(self, present: Array, now: float, frame: str = "") -> Array:
        """Return the rows. Without times, they start at the point that is nearest to `present`."""
        frames = self._frames | {frame.lstrip("/")} - {""}
        if len(frames) > 1:
            raise self._error(
                f"the path is in the frame {' and '.join(sorted(self._frames))}, and the state in "
                f"{frame or 'one frame'}. Transform it first, since the controller reads no tf."
            )
        here = np.zeros(len(POSE_FIELDS))
        here[list(self._columns.values())] = present[list(self._columns)]
        times, poses = self._paced(here) if self._times is None else self._timed(here, now)
        at = self._sample_times(times[-1])
        path = np.column_stack([np.interp(at, times, column) for column in poses.T])
        if np.isnan(self._poses[0, YAW]):
            path[:, YAW] = _headings(path[:, :2], here[YAW])
            if not np.isnan(self._poses[-1, YAW]):
                path[-1, YAW] = self._poses[-1, YAW]
        rows = self._resting(len(at))
        rows[:, list(self._columns)] = unwrapped(path, ANGLES)[:, list(self._columns.values())]
        if self._signal.is_derived:
            for rate, state in self._problem.derived(rates_of).items():
                if rate not in self._columns and state in self._columns:
                    rows[:, rate] = self._slope(rows[:, state])
        return rows

    def _read(self, poses: list[Any]) -> Array:
        """Return the poses, shape (k, 6). If unset, every yaw is NaN but perhaps the goal's."""
        points, turns = [pose.position for pose in poses], [pose.orientation for pose in poses]
        table = table_of(
            ((p.x, p.y, p.z, q.x, q.y, q.z, q.w) for p, q in zip(points, turns, strict=True)), 7
        )
        self._require_finite(table, "pose {}")
        is_turned = np.abs(table[:, 3:6]).max(axis=1) > 0
        is_zero = ~is_turned & (table[:, 6] == 0)
        angles = np.zeros((len(poses), 3))
        for index in np.flatnonzero(is_turned):
            angles[index] = euler_angles(turns[index])
        angles = unwrapped(angles, (0, 1, 2))
        # A planner that knows only positions leaves the identity in all but the goal.
        is_goal_alone = len(poses) == 1 and not is_zero[0]
        if is_zero.any() or not (is_turned[:-1].any() or is_goal_alone):
            angles[: len(poses) - int(is_turned[-1]), 2] = np.nan
        return np.hstack([table[:, :3], angles])

    def _top_speed(self, columns: list[int]) -> float:
        """Return how fast the plant can move along those columns of a pose together."""
        problem = self._problem
        states = [state for state, column in self._columns.items() if column in columns]
        if not states:
            return np.inf
        speeds = problem.derived(top_speeds)[states]
        has_rates = set(states) <= set(problem.derived(rates_of).values())
        speed = speeds.min() if has_rates else np.linalg.norm(speeds)
        # Inputs that act only through other states say nothing, so take a scale in each horizon.
        horizon = problem.mpc.horizon * problem.sample_time
        return float(max(speed, 0.0 if has_rates else problem.system.scale[states].min() / horizon))

    def _stamped(self, times: Array) -> Array | None:
        """Return the poses' times, unless their stamps are not meant as such."""
        steps, period = np.diff(times), self._problem.sample_time
        is_stamped = times + self._origin != 0
        if (is_back := (steps < 0) & is_stamped[1:]).any() and np.ptp(times[is_stamped]) >= period:
            index = is_back.argmax()
            raise self._error(f"the stamps go back by {-steps[index]:.3g} s at pose {index + 1}")
        if times[-1] - times[0] < period or steps.min() <= 0:
            return None
        length = np.linalg.norm(np.diff(self._poses[:, self._axes], axis=0), axis=1).sum()
        is_possible = length <= IMPOSSIBLE * self._top_speed(self._axes) * (times[-1] - times[0])
        return times if is_possible else None

    def _timed(self, here: Array, now: float) -> tuple[Array, Array]:
        """Return times from now, and poses. A first pose in the future is approached from here."""
        assert self._times is not None
        # Stamps that start at zero, or ages before the clock, count from now.
        times = self._times + self._origin
        if times[0] != 0 and times[-1] > now / 1000:
            times = self._times + (self._origin - now)
        poses = np.nan_to_num(self._poses)
        if times[0] <= 0:
            return times, poses
        start = poses[0].copy()
        start[list(self._columns.values())] = here[list(self._columns.values())]
        return np.append(0.0, times), unwrapped(np.vstack([start, poses]), ANGLES)

    def _paced(self, here: Array) -> tuple[Array, Array]:
        """Return times from now, and poses, so that the point nearest to here is due now."""
        poses = np.nan_to_num(self._poses)
        if len(poses) == 1:
            return np.zeros(1), poses
        points = poses[:, self._axes]
        spans = np.linalg.norm(np.diff(points, axis=0), axis=1) / self._speed
        if not np.isnan(self._poses[0, YAW]):
            turns = np.abs(np.diff(poses[:, YAW])) / self._top_speed([YAW])
            spans = np.maximum(spans, turns)
        times = np.append(0.0, spans.cumsum())
        index, share = _nearest(points, here[self._axes], EQUALLY_NEAR * self._speed)
        return times - (times[index] + share * spans[index]), poses


def _nearest(points: Array, place: Array, tolerance: float) -> tuple[int, float]:
    """Return the segment nearest to `place`, and the share of it that lies behind.

    Where the path comes by more than once, as a loop does, it is the first pass.
    """
    steps, offsets = np.diff(points, axis=0), place - points[:-1]
    squares = np.maximum((steps * steps).sum(axis=1), 1e-300)
    shares = np.clip((offsets * steps).sum(axis=1), 0.0, squares) / squares
    distances = np.linalg.norm(offsets - shares[:, None] * steps, axis=1)
    is_near = distances <= distances.min() + tolerance
    first = int(is_near.argmax())
    # The pass ends at the first corner that is not near, which a way back lies beyond.
    is_far = np.linalg.norm(offsets[first + 1 :], axis=1) > distances.min() + tolerance
    count = int(np.append(is_far, True).argmax()) + 1
    index = first + int(distances[first : first + count].argmin())
    return index, float(shares[index])


def _headings(points: Array, present: float) -> Array:
    """Return the direction of travel at each of the points, shape (k,). It is kept at a halt."""
    steps = np.diff(points, axis=0, append=points[-1:])
    is_moving = np.abs(steps).max(axis=1) > 1e-9
    headings = np.append(np.arctan2(steps[:, 1], steps[:, 0]), present)
    return headings[np.maximum.accumulate(np.where(is_moving, np.arange(len(steps)), -1))]
