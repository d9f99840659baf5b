"""Where an arm's joints are, for many poses at once. Shapes use n commanded and J moving joints."""

import math

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.problem.robot.description import Robot


class Kinematics:
    """Forward kinematics. Frame -1, the last, is the base's.

    Attributes:
        coupling: As in `Robot`, shape (J, n).
        slides: Which moving joints are prismatic, shape (J,).
        carriers: For each frame, one for each moving joint that moves it. Shape (J + 1, J).
    """

    def __init__(self, robot: Robot) -> None:
        moving = robot.moving
        self.coupling = robot.coupling
        self.slides = np.array([joint.is_prismatic for joint in moving])
        self.carriers = np.eye(len(moving) + 1, len(moving))
        self._parents = [joint.parent for joint in moving]
        self._offsets = np.array([joint.offset for joint in moving])
        self._axes = np.array([joint.axis for joint in moving])
        # By Rodrigues' formula, a joint's transform is linear in 1, sin q, 1 - cos q and q.
        terms = np.zeros((len(moving), 4, 4, 4))
        for index, joint in enumerate(moving):
            self.carriers[index] += self.carriers[joint.parent]
            terms[index, 0] = np.eye(4)
            if joint.is_prismatic:
                terms[index, 3, :3, 3] = joint.axis
            else:
                cross = np.cross(np.eye(3), joint.axis)
                terms[index, 1, :3, :3] = cross
                terms[index, 2, :3, :3] = cross @ cross
            terms[index] = joint.origin @ terms[index]
        self._terms = terms.reshape(len(moving), 4, 16)

    def frames(self, positions: Array) -> Array:
        """Return each joint's frame, shape (k, J + 1, 4, 4), for poses of shape (k, n)."""
        values = (positions @ self.coupling.T + self._offsets).T
        factors = np.stack([np.ones_like(values), np.sin(values), 1 - np.cos(values), values], -1)
        local = (factors @ self._terms).reshape(*values.shape, 4, 4)
        frames = np.empty((len(values) + 1, *local.shape[1:]))
        frames[-1] = np.eye(4)
        for index, parent in enumerate(self._parents):
            np.matmul(frames[parent], local[index], out=frames[index])
        return frames.swapaxes(0, 1)

    def axes(self, frames: Array) -> tuple[Array, Array]:
        """Return the direction of each joint's axis, and a point on it. Shapes (k, J, 3)."""
        directions = (frames[:, :-1, :3, :3] @ self._axes[..., None])[..., 0]
        return directions, frames[:, :-1, :3, 3]


def random_poses(robot: Robot, count: int) -> Array:
    """Return poses from all over the joints' ranges, shape (count, n). They are always the same."""
    low = np.where(np.isfinite(robot.position.low), robot.position.low, -math.pi)
    high = np.where(np.isfinite(robot.position.high), robot.position.high, math.pi)
    return np.random.default_rng(0).uniform(low, high, (count, len(low)))


def cross(first: Array, second: Array) -> Array:
    """Return the cross products along the last axis, several times faster than numpy's."""
    ahead = [1, 2, 0]
    behind = [2, 0, 1]
    return first[..., ahead] * second[..., behind] - first[..., behind] * second[..., ahead]
