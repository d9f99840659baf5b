"""Validates a pose that a robot's tool is asked to take."""

import numpy as np
from numpy.typing import ArrayLike

from safe_rlmpc_ros.arrays import Array, as_vector
from safe_rlmpc_ros.errors import StateError

# In metres.
FURTHEST = 1e6


def tool_pose(position: ArrayLike, orientation: ArrayLike | None) -> tuple[Array, Array | None]:
    """Return a position, shape (3,), and the rotation matrix of a quaternion [x, y, z, w], if any.

    Raises:
        StateError: If either has the wrong size or is not finite, or the quaternion is zero.
    """
    place = as_vector(position, 3, "tool position")
    if not np.abs(place).max() <= FURTHEST:
        raise StateError(f"the tool position {place.tolist()} is not finite")
    if orientation is None:
        return place, None
    quaternion = as_vector(orientation, 4, "tool orientation")
    length = np.linalg.norm(quaternion)
    if not 1e-6 < length < FURTHEST:
        raise StateError(
            f"the tool orientation {quaternion.tolist()} is no quaternion [x, y, z, w]"
        )
    quaternion = quaternion / length
    cross = np.cross(np.eye(3), quaternion[:3])
    return place, np.eye(3) + 2 * quaternion[3] * cross + 2 * cross @ cross
