"""The steady load: the part of the residual that lasts. The planner makes up for it.

Only the planner's own model has it. The verifier covers all of the disturbances and of W around
the plain equations, so a wrong estimate can cost performance, and nothing else.
"""

import numpy as np
from scipy.linalg.lapack import dposv

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.endings import ending_of
from safe_rlmpc_ros.problem.schema import Problem

# The estimate moves this share of the way to each residual.
LOAD_GAIN = 0.08


def makes_up_for_load(problem: Problem) -> bool:
    """Say whether plans allow for a steady load. A plant that stands still by itself has none."""
    return problem.mpc.offset_free and problem.derived(ending_of).needs_feedback_at_rest


class LoadFilter:
    """A running mean of the residuals, kept as steady disturbances and a steady part of w.

    The share in the disturbances follows the state as they do, so a wheel's slip ends with the
    motion. Each residual is of the input that really acted, so nothing winds up at a limit.
    Residuals are in units of W's size.
    """

    def __init__(self, states: int, disturbances: int) -> None:
        self._disturbances = np.zeros(disturbances)
        self._rest = np.zeros(states)
        self._identity = np.eye(states)

    def expected(self, pushes: Array) -> Array:
        """Return the load, shape (n,), where the disturbances have the slope `pushes`, (n, nd)."""
        return np.asarray(pushes.dot(self._disturbances) + self._rest)

    def add(self, residual: Array, pushes: Array) -> Array:
        """Take in one residual, shape (n,), and return the load as `expected` does."""
        load = self.expected(pushes)
        change = LOAD_GAIN * (residual - load)
        _, share, failure = dposv(self._identity + pushes.dot(pushes.T), change)
        if failure:
            return load
        load += change
        moved = self._disturbances + share.dot(pushes)
        self._disturbances = np.minimum(np.maximum(moved, -1.0), 1.0)
        self._rest = load - pushes.dot(self._disturbances)
        return load
