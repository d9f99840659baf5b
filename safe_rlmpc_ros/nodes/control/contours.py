"""The edges of limits that are expressions, such as an obstacle, in the first two states."""

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.problem.obstacles import margins_in_plane
from safe_rlmpc_ros.problem.schema import Problem

# Along each side of the grid. An obstacle that is smaller than a cell may be missed.
POINTS = 101


def limit_contours(problem: Problem) -> Array:
    """Return the ends of line segments, shape (2 · segments, 2), within the state limits.

    A limit that also depends on another state, or on an input, has no fixed edge and is left out.
    """
    system = problem.system
    if problem.limits.expressions is None or len(problem.states) < 2:
        return np.zeros((0, 2))
    ends = system.near_state_limits[:, :2]
    far = system.operating_point[:2] + np.outer([-3, 3], system.scale[:2])
    lower, upper = np.where(np.isfinite(ends), ends, far)
    sides = np.linspace(lower, upper, POINTS).T
    grid = np.stack(np.meshgrid(*sides, indexing="ij"), axis=-1)
    margins = np.moveaxis(margins_in_plane(system, (0, 1), grid), -1, 0)
    return np.vstack([np.zeros((0, 2)), *(_zero_line(grid, each) for each in margins)])


def _zero_line(grid: Array, values: Array) -> Array:
    """Return where `values` changes sign along each cell's sides: an even number for each cell."""
    low, high = slice(None, -1), slice(1, None)
    corners = [(low, low), (high, low), (high, high), (low, high)]
    places = np.stack([grid[corner] for corner in corners], axis=2)
    levels = np.stack([values[corner] for corner in corners], axis=2)
    next_places = np.roll(places, -1, axis=2)
    next_levels = np.roll(levels, -1, axis=2)
    crosses = (levels < 0) != (next_levels < 0)
    share = levels[crosses] / (levels[crosses] - next_levels[crosses])
    return places[crosses] + share[:, None] * (next_places[crosses] - places[crosses])
