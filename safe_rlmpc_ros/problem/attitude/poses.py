"""Between a quaternion's states w, x, y and z, and the roll, pitch and yaw of a pose."""

from collections.abc import Sequence
from types import SimpleNamespace

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.problem.signals.quaternions import euler_angles, set_euler_angles


def angles_of(parts: Sequence[float]) -> tuple[float, float, float]:
    """Return roll, pitch and yaw. They are zero for a quaternion of zeros."""
    if not any(parts):
        return 0.0, 0.0, 0.0
    w, x, y, z = parts
    return euler_angles(SimpleNamespace(w=w, x=x, y=y, z=z))


def parts_of(angles: Array) -> Array:
    """Return the quaternions, shape (k, 4), of rows of roll, pitch and yaw."""
    quaternion = SimpleNamespace()
    parts = np.empty((len(angles), 4))
    for row, each in zip(parts, angles.tolist(), strict=True):
        set_euler_angles(quaternion, *each)
        row[:] = (quaternion.w, quaternion.x, quaternion.y, quaternion.z)
    return parts
