"""What the planner is asked for, as a least-squares cost on the free knots' speeds."""

from dataclasses import dataclass

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.arm.reference import Grid, Reference

# In intervals: an error counts as it will be this much later, which keeps it from overshooting.
LOOKAHEAD = 0.5
# Each knot of a moving goal counts this much less than the one before. The later ones are only
# there to brake in.
DISCOUNT = 0.35
SMOOTHING = 1e-3


@dataclass(frozen=True, eq=False)
class Goal:
    """One of the first three is set.

    Attributes:
        target: Joint positions to go to, shape (n,).
        path: Positions for knots 1 to `ahead`, shape (ahead, n).
        velocity: Joint speeds to keep, shape (n,).
        in_view: How many of the path's knots the trajectory's preview reaches. The others repeat
            its last row.
    """

    target: Array | None = None
    path: Array | None = None
    velocity: Array | None = None
    in_view: int = 0

    def is_like(self, other: "Goal") -> bool:
        """Say whether both ask for the same. Paths count as far as both were in view."""
        if self.path is not None and other.path is not None:
            knots = max(min(self.in_view, other.in_view), 1)
            return np.array_equal(self.path[:knots], other.path[:knots])
        if self.velocity is not None and other.velocity is not None:
            return np.array_equal(self.velocity, other.velocity)
        if self.target is not None and other.target is not None:
            return np.array_equal(self.target, other.target)
        return False


class Costs:
    """Makes the cost |rows x - wanted|² for each joint's free speeds x."""

    def __init__(self, grid: Grid, max_velocity: Array) -> None:
        self._grid = grid
        self._max_velocity = max_velocity
        ahead = grid.ahead
        positions = grid.influence(grid.step * np.arange(1, ahead + 1)) / grid.step
        self._speeds = np.eye(ahead, ahead - 1)
        self._smoothing = SMOOTHING**0.5 * (self._speeds - np.eye(ahead, ahead - 1, -1))
        self._fading = np.maximum(DISCOUNT ** np.arange(ahead), 0.02)[:, None]
        self._to_target = positions + LOOKAHEAD * self._speeds
        self._on_path = self._fading * self._to_target

    def of(
        self, goal: Goal, reference: Reference, lower: Array, upper: Array
    ) -> tuple[Array, Array]:
        """Return the Hessian, shape (ahead - 1, ahead - 1), and each joint's slope, (n, ahead - 1).

        `lower` and `upper` are the positions that the reference may take.
        """
        grid = self._grid
        coasted = reference.control_points[grid.past]
        if goal.velocity is not None:
            rows = self._fading * self._speeds
            wanted = self._fading * np.clip(goal.velocity, -self._max_velocity, self._max_velocity)
        elif goal.path is not None:
            path = np.clip(goal.path, lower, upper)
            led = path + LOOKAHEAD * np.gradient(path, axis=0)
            rows = self._on_path
            wanted = self._fading * self._within_reach(led - coasted) / grid.step
        else:
            assert goal.target is not None
            rows = self._to_target
            error = self._within_reach(np.clip(goal.target, lower, upper) - coasted)
            wanted = np.tile(error / grid.step, (grid.ahead, 1))
        slope = -wanted.T @ rows
        slope[:, 0] -= SMOOTHING * reference.planned_velocities[0]
        return rows.T @ rows + self._smoothing.T @ self._smoothing, slope

    def _within_reach(self, error: Array) -> Array:
        """Shorten a far goal along the straight line to it, so that the joints arrive together."""
        reach = self._max_velocity * self._grid.ahead * self._grid.step
        return error / max((np.abs(error) / reach).max(), 1.0)
