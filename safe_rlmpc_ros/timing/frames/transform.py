"""Rigid transforms in three dimensions. Lengths are in metres."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import MessageError


@dataclass(frozen=True, eq=False)
class Transform:
    """Takes coordinates in one frame to those in another: `rotation @ point + translation`.

    A *pose* is x, y, z, roll, pitch and yaw, with turns about the fixed axes in that order.
    """

    rotation: Array
    translation: Array

    @classmethod
    def of_pose(cls, pose: Array) -> Transform:
        """Return the transform out of a frame that has this pose, shape (6,)."""
        return cls(_rotations(pose[None, 3:])[0], pose[:3])

    @classmethod
    def of_quaternion(cls, position: Sequence[float], quaternion: Sequence[float]) -> Transform:
        """Return the transform out of a frame at `position`, turned by x, y, z and w.

        Raises:
            MessageError: If a number is not finite, or the quaternion is zero.
        """
        length = math.hypot(*quaternion)
        if not (0 < length < math.inf and all(map(math.isfinite, position))):
            raise MessageError(
                f"the position {list(position)} and the quaternion {list(quaternion)} are no pose"
            )
        x, y, z, w = (part / length for part in quaternion)
        cross = np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])
        return cls(np.eye(3) + 2 * w * cross + 2 * cross @ cross, np.array(position, dtype=float))

    def __matmul__(self, first: Transform) -> Transform:
        return Transform(self.rotation @ first.rotation, self.move(first.translation))

    def inverse(self) -> Transform:
        """Return the way back."""
        return Transform(self.rotation.T, -self.translation @ self.rotation)

    def move(self, points: Array) -> Array:
        """Return points, shape (3,) or (k, 3), in the other frame."""
        # In this order each coordinate lies together in memory, which speeds up what follows.
        return (self.rotation @ points.T).T + self.translation

    def move_poses(self, poses: Array) -> Array:
        """Return poses, shape (k, 6), in the other frame. Their angles come out within ±π."""
        turned = self.rotation @ _rotations(poses[:, 3:])
        roll = np.arctan2(turned[:, 2, 1], turned[:, 2, 2])
        pitch = np.arctan2(-turned[:, 2, 0], np.hypot(turned[:, 0, 0], turned[:, 1, 0]))
        yaw = np.arctan2(turned[:, 1, 0], turned[:, 0, 0])
        return np.column_stack([self.move(poses[:, :3]), roll, pitch, yaw])


IDENTITY = Transform(np.eye(3), np.zeros(3))


def coordinates(message: Any, names: str = "xyz") -> list[float]:
    """Return the fields of a point or a vector, or with `xyzw` those of a quaternion."""
    return [float(getattr(message, name)) for name in names]


def quaternion_of(rotation: Array) -> list[float]:
    """Return x, y, z and w of a rotation matrix."""
    trace = np.trace(rotation)
    twist = rotation - rotation.T
    # This is four times the quaternion's outer product, so each row is a multiple of it.
    outer = np.empty((4, 4))
    outer[:3, :3] = rotation + rotation.T + (1 - trace) * np.eye(3)
    outer[3] = [twist[2, 1], twist[0, 2], twist[1, 0], 1 + trace]
    outer[:, 3] = outer[3]
    row = outer[outer.diagonal().argmax()]
    return (row / np.linalg.norm(row)).tolist()


def _rotations(angles: Array) -> Array:
    """Return the matrices of rows of roll, pitch and yaw, shape (k, 3) to (k, 3, 3)."""
    total = np.eye(3)
    for axis, angle in enumerate(angles.T):
        first = (axis + 1) % 3
        second = (axis + 2) % 3
        turn = np.zeros((len(angles), 3, 3))
        turn[:, axis, axis] = 1.0
        turn[:, first, first] = np.cos(angle)
        turn[:, second, second] = np.cos(angle)
        turn[:, second, first] = np.sin(angle)
        turn[:, first, second] = -np.sin(angle)
        total = turn @ total
    return total
