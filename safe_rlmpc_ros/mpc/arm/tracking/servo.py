"""Position and velocity commands, which each joint's own servo follows. Both tubes are proved."""

import math
from abc import abstractmethod

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.arm.reference import Grid, Reference
from safe_rlmpc_ros.mpc.arm.tracking.lag import Lag
from safe_rlmpc_ros.mpc.arm.tracking.tube import Tracker, Tube, position_extremes
from safe_rlmpc_ros.problem.robot.description import Robot

# An arm counts as still this many of its longest lags after its reference has stopped. Less than
# 2 % of its speed is then left.
SETTLING_LAGS = 5
# The kernel's largest effect within an interval is bounded on this many parts of it.
PARTS = 8


class ServoTracker(Tracker):
    """Bounds the servos' response to the reference by `Lag`'s formula, at all times."""

    # A servo's mean speed over a sample is an average of the reference's. The rest of the limit is
    # left for the rate at which `servo.error` changes, which the problem does not bound.
    speed_share = 0.95

    def __init__(self, robot: Robot, grid: Grid, lag: Lag, widening: Array) -> None:
        longest = lag.dead_time + lag.hold + SETTLING_LAGS * lag.most.max()
        settling = math.ceil(longest / grid.step) + 1
        super().__init__(robot, grid, lag.centre, settling, widening)
        self.lag_spread = lag.spread
        self._lag = lag
        self._weights = self._kernel_weights()
        self._forgotten = robot.max_acceleration * lag.area_after(np.array(grid.past * grid.step))
        oldest = np.array((grid.past - 1) * grid.step)
        self._forgotten_travel = robot.max_velocity * lag.overdue(oldest)
        self._times = grid.step * np.arange(self.intervals)[:, None]

    @abstractmethod
    def _further_error(self, below: Array, above: Array, memory: Array) -> Array:
        """Return what is added to both sides of the lag's own bounds, shape (K, n)."""

    @abstractmethod
    def _command_extremes(self, reference: Reference) -> tuple[Array, Array]:
        """Return the least and the greatest command, shapes (n,)."""

    def tube(self, reference: Reference, memory: Array) -> Tube:
        """Return the bounds that hold while `command` tracks `reference`."""
        n = len(self.delay)
        centres, below, above = self._response(reference)
        error = self._further_error(below, above, memory) + self.widening[:n]
        below = below + error
        above = above + error
        least, greatest = position_extremes(centres, below, above)
        # An average of past commands is also never outside their range.
        margin = error.max(axis=0) + self._forgotten_travel
        least = np.maximum(least, reference.control_points.min(axis=0) - margin)
        greatest = np.minimum(greatest, reference.control_points.max(axis=0) + margin)
        recent = reference.velocities[max(self.grid.past - self.settling, 0) :]
        speed_margin = self._speed_margin()
        slowest = recent.min(axis=0) / self.speed_share - speed_margin
        fastest = recent.max(axis=0) / self.speed_share + speed_margin
        least_command, greatest_command = self._command_extremes(reference)
        return Tube(
            centres=centres,
            below=below,
            above=above,
            low=np.concatenate([least, slowest, least_command]),
            high=np.concatenate([greatest, fastest, greatest_command]),
            position_margin=margin,
            speed_margin=speed_margin,
            memory=memory,
        )

    def _speed_margin(self) -> Array:
        return np.zeros_like(self.delay)

    def _response(self, reference: Reference) -> tuple[Array, Array, Array]:
        """Return the centres of the lag's response, and how far below and above them it can be."""
        centres, fastest, bend = self.delayed(reference)
        either_way = bend + self.lag_spread * fastest + self._forgotten
        accelerations = reference.accelerations.T[..., None]
        above = (self._weights @ np.maximum(accelerations, 0.0))[..., 0].T
        below = (self._weights @ np.maximum(-accelerations, 0.0))[..., 0].T
        return centres, below + either_way, above + either_way

    def _kernel_weights(self) -> Array:
        """Return the most that each acceleration adds in each interval, shape (n, K, knots)."""
        grid = self.grid
        knots = np.arange(-grid.past, grid.ahead + 1)
        ages = np.maximum(np.arange(self.intervals)[:, None] - knots, -1)
        parts = np.linspace(0, 1, PARTS + 1)[:, None, None]
        oldest = grid.step * (np.arange(-1, ages.max() + 1)[:, None] + parts)
        areas = self._lag.area(oldest[1:]) - self._lag.area(oldest[:-1] - grid.step)
        return np.ascontiguousarray(areas.max(axis=0)[ages + 1].transpose(2, 0, 1))


class PositionTracker(ServoTracker):
    """Sends the reference itself. Its memory is the time since it took the arm over."""

    def start(self, state: Array) -> tuple[Reference, Array]:
        """Return the reference that holds the arm where it is measured."""
        return Reference.resting(self.grid, state[: len(self.delay)]), np.zeros(1)

    def remembered(self, tube: Tube, sample: int, state: Array) -> Array:
        """Return the time since the start, one knot later."""
        return tube.memory + self.grid.step

    def command(self, reference: Reference, tube: Tube, sample: int, state: Array) -> Array:
        """Return the reference's position."""
        return reference.at(sample * self.grid.sample_time)[0]

    def reference_limits(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """A limit on the command is one on the reference's position."""
        least, slowest, least_command = np.split(lower, 3)
        greatest, fastest, greatest_command = np.split(upper, 3)
        return (
            np.append(np.maximum(least, least_command), slowest),
            np.append(np.minimum(greatest, greatest_command), fastest),
        )

    def _further_error(self, below: Array, above: Array, memory: Array) -> Array:
        # The command before our first was this far from the first measurement at most.
        first_step = self.robot.servo_error + self.robot.position_error
        return self.robot.servo_error + first_step * self._lag.share_older(memory + self._times)

    def _command_extremes(self, reference: Reference) -> tuple[Array, Array]:
        now = self.grid.past
        points = np.vstack([reference.positions[now], reference.control_points[now:]])
        return points.min(axis=0), points.max(axis=0)


class VelocityTracker(ServoTracker):
    """Sends the reference's speed, and corrects the drift that the lag cannot explain.

    `servo.error` bounds both an error in position and one in speed, d, which accumulates. Let z be
    that drift plus all corrections so far. A measurement gives z to within a doubt B, and only the
    part beyond B is corrected, at a speed of up to 2d. So a correction never overshoots: |z| grows
    no faster than d, and not at all once it is past 2B. The memory is the present bound on |z|.
    """

    def __init__(self, robot: Robot, grid: Grid, lag: Lag, widening: Array) -> None:
        super().__init__(robot, grid, lag, widening)
        self._correction = 2 * robot.servo_error
        on_its_way = self._correction * (lag.centre + lag.spread)
        # The commands add up to the straight line between two samples of the reference.
        sampling = robot.max_acceleration * grid.sample_time**2 / 8
        self._error = robot.servo_error + on_its_way + sampling

    def start(self, state: Array) -> tuple[Reference, Array]:
        """Return the reference that holds the arm where it is measured."""
        drift = self.robot.servo_error + self.robot.position_error
        return Reference.resting(self.grid, state[: len(self.delay)]), drift

    def remembered(self, tube: Tube, sample: int, state: Array) -> Array:
        """Return the better of the last bound and the measured one, each grown until the knot."""
        share = sample / self.grid.samples
        error, doubt = self._drift(tube, share, state)
        growth = self.robot.servo_error * self.grid.step
        return np.minimum(tube.memory + growth, abs(error) + doubt + (1 - share) * growth)

    def command(self, reference: Reference, tube: Tube, sample: int, state: Array) -> Array:
        """Return the reference's mean speed in this sample, with the correction."""
        period = self.grid.sample_time
        error, doubt = self._drift(tube, sample / self.grid.samples, state)
        certain = np.maximum(np.abs(error) - doubt, 0.0)
        correction = np.sign(error) * np.minimum(certain / period, self._correction)
        return reference.at((sample + 0.5) * period)[1] - correction

    def reference_limits(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """A limit on the command is one on the reference's speed."""
        least, slowest, least_command = np.split(lower, 3)
        greatest, fastest, greatest_command = np.split(upper, 3)
        return (
            np.append(least, np.maximum(slowest, least_command)),
            np.append(greatest, np.minimum(fastest, greatest_command)),
        )

    def _drift(self, tube: Tube, share: float, state: Array) -> tuple[Array, Array]:
        """Return the measured z in the first interval, and its doubt B."""
        n = len(self.delay)
        middle = tube.centre_now(share) + (tube.above[0] - tube.below[0]) / 2
        half_width = (tube.above[0] + tube.below[0]) / 2
        # The first interval's bounds hold the memory and its growth, which are no part of B.
        drift = tube.memory + self.robot.servo_error * self.grid.step
        return state[:n] - middle, half_width - drift + self.robot.position_error

    def _further_error(self, below: Array, above: Array, memory: Array) -> Array:
        robot = self.robot
        grid = self.grid
        doubt = (
            (below + above) / 2 + self._error + robot.position_error + self.widening[: len(memory)]
        )
        corrected = 2 * doubt + 3 * robot.servo_error * grid.sample_time
        growing = memory + robot.servo_error * (self._times + grid.step)
        drift = np.minimum(growing, np.maximum.accumulate(np.maximum(corrected, growing[0])))
        drift[-1] = np.maximum(drift[-1], corrected[-1])
        return self._error + drift

    def _speed_margin(self) -> Array:
        return self._correction + self.robot.servo_error

    def _command_extremes(self, reference: Reference) -> tuple[Array, Array]:
        velocities = reference.planned_velocities
        return velocities.min(axis=0) - self._correction, velocities.max(axis=0) + self._correction
