"""The planned motion of n joints: a constant acceleration between knots, ending at rest."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from safe_rlmpc_ros.arrays import Array


@dataclass(frozen=True)
class Grid:
    """The knots of a reference. Time zero is the knot at which it was planned.

    Attributes:
        sample_time: In seconds.
        samples: How many samples there are from one knot to the next.
        past: How many intervals before time zero are remembered, since they still move the arm.
        ahead: How many are planned.
    """

    sample_time: float
    samples: int
    past: int
    ahead: int

    @property
    def step(self) -> float:
        """The seconds from one knot to the next."""
        return self.samples * self.sample_time

    def influence(self, times: Array) -> Array:
        """Return how each free knot's speed moves the reference at some times.

        The free knots are 1 to `ahead` - 1. Shape (...) gives (..., ahead - 1).
        """
        offset = np.clip(times[..., None] / self.step - np.arange(1, self.ahead), -1, 1)
        return self.step * (0.5 + offset - offset * np.abs(offset) / 2)


@dataclass(frozen=True, eq=False)
class Reference:
    """A motion from the grid's first knot to its last, after which it rests for ever.

    Attributes:
        positions: At each knot, shape (past + ahead + 1, n).
        velocities: Likewise. The last row is zero.
    """

    grid: Grid
    positions: Array
    velocities: Array

    @classmethod
    def resting(cls, grid: Grid, position: Array) -> Reference:
        """Return the reference that has always been at `position`."""
        positions = np.tile(position, (grid.past + grid.ahead + 1, 1))
        return cls(grid, positions, np.zeros_like(positions))

    @classmethod
    def coasting(cls, grid: Grid, position: Array, velocity: Array) -> Reference:
        """Return one that has come to `position` at a constant speed. Its future is yet to plan."""
        times = grid.step * np.arange(-grid.past, grid.ahead + 1)[:, None]
        return cls(grid, position + times * velocity, np.ones_like(times) * velocity)

    @property
    def planned_velocities(self) -> Array:
        """The speeds at knots 0 to `ahead`."""
        return self.velocities[self.grid.past :]

    @property
    def free_velocities(self) -> Array:
        """The speeds that a planner chooses, shape (ahead - 1, n)."""
        return self.velocities[self.grid.past + 1 : -1]

    @cached_property
    def accelerations(self) -> Array:
        """In the interval after each knot, with the shape of `positions`."""
        accelerations = np.zeros_like(self.velocities)
        accelerations[:-1] = (self.velocities[1:] - self.velocities[:-1]) / self.grid.step
        return accelerations

    @cached_property
    def control_points(self) -> Array:
        """Each interval's middle Bézier point. With the first knot, they enclose the motion."""
        return self.positions + self.grid.step / 2 * self.velocities

    @cached_property
    def rest_knot(self) -> int:
        """The knot from which it stands still. That is negative if it has stopped already."""
        moving = np.flatnonzero(self.velocities.any(axis=1))
        return (int(moving[-1]) + 1 if len(moving) else 0) - self.grid.past

    def with_velocities(self, free: Array) -> Reference:
        """Return the reference with the same past, and other `free_velocities`."""
        now = self.grid.past
        velocities = self.velocities.copy()
        velocities[now + 1 : -1] = free
        velocities[-1] = 0.0
        travel = self.grid.step / 2 * (velocities[now:-1] + velocities[now + 1 :])
        positions = self.positions.copy()
        positions[now + 1 :] = positions[now] + travel.cumsum(axis=0)
        return Reference(self.grid, positions, velocities)

    def braking(self, deceleration: Array) -> Reference:
        """Return the reference that stops each joint at once, by the last knot at the latest."""
        grid = self.grid
        velocity = self.velocities[grid.past]
        loss = np.maximum(deceleration * grid.step, np.abs(velocity) / grid.ahead)
        speeds = np.abs(velocity) - np.arange(1, grid.ahead)[:, None] * loss
        return self.with_velocities(np.sign(velocity) * np.maximum(speeds, 0.0))

    def advanced(self) -> Reference:
        """Return the same motion as seen one knot later."""
        positions = np.concatenate([self.positions[1:], self.positions[-1:]])
        velocities = np.concatenate([self.velocities[1:], self.velocities[-1:]])
        return Reference(self.grid, positions, velocities)

    def at(self, time: float) -> tuple[Array, Array, Array]:
        """Return the position, the speed and the acceleration at a time before the last knot."""
        interval, since = divmod(time, self.grid.step)
        row = self.grid.past + int(interval)
        velocity = self.velocities[row]
        acceleration = self.accelerations[row]
        position = self.positions[row] + since * (velocity + since / 2 * acceleration)
        return position, velocity + since * acceleration, acceleration
