"""A nav_msgs Path: timed by its poses' stamps, or else driven at a constant speed."""

from typing import Any

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import MessageError
from safe_rlmpc_ros.problem.angles import unwrapped
from safe_rlmpc_ros.problem.attitude.poses import angles_of, parts_of
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.problem.signals.quaternions import euler_angles
from safe_rlmpc_ros.problem.signals.trajectory_fields import POSE_FIELDS
from safe_rlmpc_ros.timing.frames.locator import Locator
from safe_rlmpc_ros.timing.frames.transform import IDENTITY, Transform
from safe_rlmpc_ros.timing.trajectory.base import Trajectory, seconds, table_of
from safe_rlmpc_ros.timing.trajectory.motion import rates_of, top_reverse_speed, top_speed
from safe_rlmpc_ros.timing.trajectory.orientations import Orientations, backs_up_along_x

# A pose is a row of x, y, z, roll, pitch and yaw.
X = 0
Y = 1
YAW = 5
ANGLES = (3, 4, 5)
# The default speed as a share of the top one. The rest is for catching up after a detour.
SPEED_SHARE = 0.5
# Backwards, that speed is cut to this share of the top one in reverse, which is often far lower.
REVERSE_SHARE = 0.8
# Stamps that ask for this many times the top speed only say when each pose was written.
IMPOSSIBLE = 20.0
# Parts of the path count as equally near if they differ by less than this many seconds' travel.
EQUALLY_NEAR = 0.5


class PathTrajectory(Trajectory):
    """`signals.trajectory.orientation` says where its yaw comes from."""

    def __init__(self, message: Any, problem: Problem) -> None:
        super().__init__(problem)
        fields = self._signal.fields
        self._columns = {i: POSE_FIELDS.index(field) for i, field in enumerate(fields) if field}
        self._axes = sorted({column for column in self._columns.values() if column not in ANGLES})
        self._quaternion = list(self._signal.quaternion)
        headers = [message.header, *(pose.header for pose in message.poses)]
        self._frames = {header.frame_id.lstrip("/") for header in headers} - {""}
        self._poses, self._orientations = self._read([pose.pose for pose in message.poses])
        self._speed = self._signal.speed or SPEED_SHARE * self._top_speed(self._axes)
        self._origin = headers[1].stamp.sec
        self._times = self._stamped(seconds((each.stamp for each in headers[1:]), self._origin))

    def rows(self, present: Array, now: float, locator: Locator | None = None) -> Array:
        """Return the rows. Without times, they start at the point that is nearest to `present`."""
        transform = self._transform(locator)
        here = np.zeros(len(POSE_FIELDS))
        here[list(self._columns.values())] = present[list(self._columns)]
        if self._quaternion:
            here[list(ANGLES)] = angles_of(present[self._quaternion].tolist())
        if transform is not IDENTITY:
            # The path is timed in its own frame, in which its orientations mean what they say.
            here = transform.inverse().move_poses(here[None])[0]
        source = self._yaw_source(here[YAW])
        if self._times is None:
            times, poses = self._paced(here, has_yaws=source == "poses")
        else:
            times, poses = self._timed(here, now)
        at = self._sample_times(times[-1])
        path = np.column_stack([np.interp(at, times, column) for column in poses.T])
        if source != "poses":
            path[:, YAW] = _headings(path[:, :2], here[YAW])
        if source == "goal" and self._orientations.is_set[-1]:
            path[-1, YAW] = self._poses[-1, YAW]
        if transform is not IDENTITY:
            path = transform.move_poses(path)
        rows = self._resting(len(at))
        rows[:, list(self._columns)] = unwrapped(path, ANGLES)[:, list(self._columns.values())]
        if self._quaternion:
            rows[:, self._quaternion] = parts_of(path[:, ANGLES])
        if self._signal.is_derived:
            for rate, state in self._problem.derived(rates_of).items():
                if rate not in self._columns and state in self._columns:
                    rows[:, rate] = self._slope(rows[:, state])
        return rows

    def _transform(self, locator: Locator | None) -> Transform:
        """Return the newest transform from the path's frame to the state's."""
        if len(self._frames) > 1:
            frames = " and ".join(sorted(self._frames))
            raise self._error(f"the path is in the frame {frames}. Give all its poses one frame.")
        if locator is None or not self._frames:
            return IDENTITY
        try:
            return locator.locate(*self._frames)
        except MessageError as error:
            raise self._error(f"the path was not used: {error}") from None

    def _read(self, poses: list[Any]) -> tuple[Array, Orientations]:
        """Return the poses, shape (k, 6), and which of them have an orientation."""
        points = [pose.position for pose in poses]
        turns = [pose.orientation for pose in poses]
        table = table_of(
            ((p.x, p.y, p.z, q.x, q.y, q.z, q.w) for p, q in zip(points, turns, strict=True)), 7
        )
        self._require_finite(table, "pose {}")
        orientations = Orientations.of(table[:, 3:])
        if self._signal.orientation == "poses" and not orientations.is_set.all():
            raise self._error(
                f"pose {orientations.is_set.argmin()} has a quaternion of zeros, but "
                "signals.trajectory.orientation is poses"
            )
        angles = np.zeros((len(poses), 3))
        for index in np.flatnonzero(orientations.is_turned):
            angles[index] = euler_angles(turns[index])
        return np.hstack([table[:, :3], unwrapped(angles, (0, 1, 2))]), orientations

    def _yaw_source(self, present_yaw: float) -> str:
        """Return `poses`, `goal` or `travel`, as `signals.trajectory.orientation` means them."""
        if self._signal.orientation != "auto":
            return self._signal.orientation
        if self._orientations.are_planned():
            return "poses"
        is_reverse = self._orientations.is_set.all() and backs_up_along_x(
            self._poses[:, :2], present_yaw, self._poses[-1, YAW]
        )
        return "poses" if is_reverse and self._top_reverse_speed() > 0 else "goal"

    def _top_speed(self, columns: list[int]) -> float:
        """Return how fast the plant can move along those columns of a pose together."""
        states = [state for state, column in self._columns.items() if column in columns]
        return top_speed(self._problem, states) if states else np.inf

    def _top_reverse_speed(self) -> float:
        """Return how fast the plant can back up. Without a yaw, it has no back."""
        states = {column: state for state, column in self._columns.items()}
        if X not in states or YAW not in states:
            return np.inf
        return top_reverse_speed(self._problem, states[X], states.get(Y), states[YAW])

    def _stamped(self, times: Array) -> Array | None:
        """Return the poses' times, unless their stamps are not meant as such."""
        steps = np.diff(times)
        period = self._problem.sample_time
        is_stamped = times + self._origin != 0
        is_back = (steps < 0) & is_stamped[1:]
        if is_back.any() and np.ptp(times[is_stamped]) >= period:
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
        poses = self._poses
        if times[0] <= 0:
            return times, poses
        start = poses[0].copy()
        known = [*self._columns.values(), *(ANGLES if self._quaternion else ())]
        start[known] = here[known]
        return np.append(0.0, times), unwrapped(np.vstack([start, poses]), ANGLES)

    def _paced(self, here: Array, has_yaws: bool) -> tuple[Array, Array]:
        """Return times from now, and poses, so that the point nearest to here is due now."""
        poses = self._poses
        if len(poses) == 1:
            return np.zeros(1), poses
        if not self._speed > 0:
            raise self._error(
                "the path has no times, and the model does not say how fast the plant can go. "
                "Set signals.trajectory.speed."
            )
        points = poses[:, self._axes]
        lengths = np.linalg.norm(np.diff(points, axis=0), axis=1)
        spans = self._oriented_spans(lengths) if has_yaws else lengths / self._speed
        times = np.append(0.0, spans.cumsum())
        index, share = _nearest(points, here[self._axes], EQUALLY_NEAR * self._speed)
        return times - (times[index] + share * spans[index]), poses

    def _oriented_spans(self, lengths: Array) -> Array:
        """Return the seconds for each segment, with time to turn and to back up."""
        steps = np.diff(self._poses, axis=0)
        yaws = self._poses[:-1, YAW]
        speeds = np.full(len(lengths), self._speed)
        reverse_speed = REVERSE_SHARE * self._top_reverse_speed()
        if self._signal.speed is None and reverse_speed > 0:
            is_backwards = steps[:, X] * np.cos(yaws) + steps[:, Y] * np.sin(yaws) < 0
            speeds[is_backwards] = min(self._speed, reverse_speed)
        turn_rate = self._top_speed([YAW]) or np.inf
        return np.maximum(lengths / speeds, np.abs(steps[:, YAW]) / turn_rate)


def _nearest(points: Array, place: Array, tolerance: float) -> tuple[int, float]:
    """Return the segment nearest to `place`, and the share of it that lies behind.

    Where the path comes by more than once, as a loop does, it is the first pass.
    """
    steps = np.diff(points, axis=0)
    offsets = place - points[:-1]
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
