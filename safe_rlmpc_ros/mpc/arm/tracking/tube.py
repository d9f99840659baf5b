"""Where an arm can be while it tracks a reference, and what every tracking law provides."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.arm.reference import Grid, Reference
from safe_rlmpc_ros.problem.robot.description import Robot


@dataclass(frozen=True, eq=False)
class Torques:
    """The commanded torque in each planned interval and at rest, for the planner's model of it.

    Attributes:
        low: Its lower bound, shape (ahead + 1, n).
        high: Its upper bound.
        inertias: Its slope in the interval's acceleration, shape (ahead + 1, n, n).
        nominal: The model's own torque at both ends of the interval, shape (2, ahead + 1, n).
        caused: The errors that the model's doubt causes there, shape (ahead + 1, 3, n).
    """

    low: Array
    high: Array
    inertias: Array
    nominal: Array
    caused: Array


@dataclass(frozen=True, eq=False)
class Tube:
    """Bounds on the n joints in K intervals. The last interval stands for all later time.

    At any time in an interval, each joint is between `below` and `above` of the straight line that
    joins the interval's two `centres`.

    Attributes:
        centres: Shape (K + 1, n).
        below: How far below that line a joint can be, shape (K, n). It is never negative.
        above: How far above.
        low: The least positions, speeds and commands for all time, shape (3n,).
        high: The greatest.
        position_margin: About how far the reference must stay from a position limit, shape (n,).
        speed_margin: Likewise for a speed limit.
        memory: What the tracking law carries from one knot to the next.
        speed_error: How far the speeds are from the reference's, shape (K, n), if that is bounded.
        torques: For effort commands.
    """

    centres: Array
    below: Array
    above: Array
    low: Array
    high: Array
    position_margin: Array
    speed_margin: Array
    memory: Any
    speed_error: Array | None = None
    torques: Torques | None = None

    def centre_now(self, share: float) -> Array:
        """Return the centre at a share of the first interval."""
        return self.centres[0] + share * (self.centres[1] - self.centres[0])


class Tracker(ABC):
    """A tracking law and its tube, for one set of ranges of the unknowns.

    Args:
        robot: The arm.
        grid: The knots of its references.
        delay: How long after the reference each joint is expected, in seconds. Shape (n,).
        settling: For how many intervals the arm still moves after the reference has stopped.
        widening: What a breach has added to the tube's positions and speeds, shape (2n,).

    Attributes:
        is_proved: Whether the tube follows from the assumptions by proof alone.
        speed_share: The share of a speed limit that the reference may use.
        lag_spread: How far the tube widens for a unit of speed, in seconds. Shape (n,).
        intervals: K, the number of intervals in a tube.
        influence: How the free knots' speeds move the tube's centres, shape (K + 1, n, ahead - 1).
    """

    is_proved = True
    speed_share = 1.0

    def __init__(
        self, robot: Robot, grid: Grid, delay: Array, settling: int, widening: Array
    ) -> None:
        n = len(robot.joints)
        self.robot = robot
        self.grid = grid
        self.delay = delay
        self.settling = settling
        self.widening = widening
        self.lag_spread = np.zeros(n)
        self.intervals = grid.ahead + settling + 1
        times = grid.step * np.arange(self.intervals + 1)[:, None] - delay
        self.influence = grid.influence(times)
        knots, self._since_knot = np.divmod(times, grid.step)
        rows = np.minimum(knots.astype(int) + grid.past, grid.past + grid.ahead)
        self._entries = rows * n + np.arange(n)

    @abstractmethod
    def start(self, state: Array) -> tuple[Reference, Any]:
        """Return a reference that takes over an arm in `state`, shape (2n,), and its memory."""

    @abstractmethod
    def tube(self, reference: Reference, memory: Any) -> Tube:
        """Return the bounds that hold while `command` tracks `reference`."""

    @abstractmethod
    def remembered(self, tube: Tube, sample: int, state: Array) -> Any:
        """Return the memory at the end of the tube's first interval.

        `state` was measured so many samples after that interval's start, and by its end.
        """

    @abstractmethod
    def command(self, reference: Reference, tube: Tube, sample: int, state: Array) -> Array:
        """Return the command, shape (n,), so many samples after the reference's time zero."""

    @abstractmethod
    def reference_limits(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Turn limits of shape (3n,) into those on the reference's positions and speeds, (2n,)."""

    def advanced(self, tube: Tube, reference: Reference, memory: Any) -> Tube:
        """Return the tube of `reference`, given this law's `tube` of it from a knot before."""
        return self.tube(reference, memory)

    def resting_error(self, position: Array) -> Array:
        """Return the part of the tube at rest in a pose, shape (n,), that learning can narrow."""
        return np.zeros_like(position)

    def excess(self, reference: Reference, tube: Tube, sample: int, state: Array) -> Array:
        """Return how far a measured state, shape (2n,), is outside the tube before any widening."""
        n = len(self.delay)
        error = state[:n] - tube.centre_now(sample / self.grid.samples)
        widening = self.widening[:n]
        inside = np.minimum(np.maximum(error, widening - tube.below[0]), tube.above[0] - widening)
        excess = np.zeros(2 * n)
        excess[:n] = error - inside
        return excess

    def delayed(self, reference: Reference) -> tuple[Array, Array, Array]:
        """Follow the reference `delay` late.

        Returns:
            Its positions at the knots, shape (K + 1, n). Then, with shapes (K, n), its greatest
            speed in each interval, and how far it bends away from the line between two knots.
        """
        since = self._since_knot
        knot_velocity = reference.velocities.take(self._entries)
        acceleration = reference.accelerations.take(self._entries)
        mean_velocity = knot_velocity + since / 2 * acceleration
        positions = reference.positions.take(self._entries) + since * mean_velocity
        speeds = np.abs(knot_velocity + since * acceleration)
        # One of the reference's own knots lies within each delayed interval.
        fastest = np.maximum(np.maximum(speeds[:-1], speeds[1:]), np.abs(knot_velocity[1:]))
        curvature = np.abs(acceleration)
        bend = np.maximum(curvature[:-1], curvature[1:]) * (self.grid.step**2 / 8)
        return positions, fastest, bend


def position_extremes(centres: Array, below: Array, above: Array) -> tuple[Array, Array]:
    """Return the least and the greatest position in a tube, shapes (n,)."""
    least = np.minimum(centres[:-1], centres[1:]) - below
    greatest = np.maximum(centres[:-1], centres[1:]) + above
    return least.min(axis=0), greatest.max(axis=0)
