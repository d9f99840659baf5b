"""What a design chooses, and the steady states at which it is judged."""

from dataclasses import dataclass

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.endings import ending_of
from safe_rlmpc_ros.mpc.nonlinear.model.dynamics import RESTING_POINTS, Dynamics
from safe_rlmpc_ros.problem.attitude.quaternions import normalised


@dataclass(frozen=True, eq=False)
class Design:
    """The choices, and the steady states at which they were judged.

    Attributes:
        weights: On z, for the Riccati recursion, shape (nz,).
        counts: Into how many cells each first range is cut, shape (np,).
        points: Shape (points, nz). Those nearest to the start and the target come first.
        gains: K at each, shape (points, m, nx).
    """

    weights: Array
    counts: Array
    points: Array
    gains: Array


def resting_points(dynamics: Dynamics) -> Array:
    """Return steady states near the start and the target, and across the limits."""
    problem = dynamics.problem
    nz = dynamics.nz
    n = dynamics.n
    target = problem.system.operating_point / dynamics.scale
    bounds = dynamics.outer_bounds[:, :nz]
    upper, lower = bounds
    lower, upper = np.maximum(lower, target - 2), np.minimum(upper, target + 2)
    start = target.copy()
    if problem.simulation.initial_state is not None:
        start[:n] = problem.simulation.initial_state / dynamics.scale[:n]
    spread = np.random.default_rng(0).uniform(size=(4 * RESTING_POINTS, nz))
    spread[0] = 0.5
    p = dynamics.scaled_unknowns(dynamics.equations.values)
    found: list[Array] = []
    for guess in (start, target, *(lower + (upper - lower) * spread)):
        inside = np.clip(guess, 0.95 * lower + 0.05 * upper, 0.05 * lower + 0.95 * upper)
        if problem.quaternions:
            # From a short quaternion, the nearest steady one would be zero.
            inside = normalised(inside * dynamics.scale, problem.quaternions) / dynamics.scale
        point, is_steady = problem.derived(ending_of).resting_near(inside, p, bounds)
        if is_steady and all(np.abs(point - other).max() > 0.01 for other in found):
            found.append(point)
        if len(found) == RESTING_POINTS:
            break
    return np.reshape(found, (-1, nz))
