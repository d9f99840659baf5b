"""What normalising a quaternion does to the noise on it."""

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.problem.attitude.quaternions import Quaternions
from safe_rlmpc_ros.problem.settings import Halfspaces


def after_normalising(noise: Halfspaces, radius: Array, quaternions: Quaternions) -> Halfspaces:
    """Return a set that holds what is left of any w in `noise` once q is normalised, in any sign.

    That is (I - qq') w to first order, whose entry i is at most (r_i + |r|) / 2 if |w| <= r: half
    as much again, where the four bounds are alike.

    Args:
        noise: The set that the file gives.
        radius: The greatest magnitude of each entry of w, shape (n,).
        quaternions: Where they are in a state.
    """
    given = np.zeros(len(radius))
    left = np.zeros(len(radius))
    for indices in map(list, quaternions):
        given[indices] = radius[indices]
        # With |q + w| >= 1 - |r|, the last factor covers the terms above first order.
        size = np.linalg.norm(radius[indices])
        left[indices] = (radius[indices] + size) / 2 * (1 + 4 * size)
    sizes = np.abs(noise.M)
    has_other_states = sizes[:, left == 0].any(axis=1)
    # A facet that also involves other states must allow for w's part being replaced.
    offsets = sizes @ left + np.where(has_other_states, noise.m + sizes @ given, 0.0)
    return Halfspaces(noise.M, offsets)
