"""Inverse kinematics: joint positions near the present ones that put the tool in a pose."""

import numpy as np
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.arm.collision.sweep import Boxes
from safe_rlmpc_ros.mpc.arm.kinematics import cross
from safe_rlmpc_ros.mpc.arm.mpc import Arm
from safe_rlmpc_ros.scene.scene import Scene

# In metres: the distance that counts as much as a radian of the tool's orientation.
RADIAN = 0.3
# In metres: a pose is reached within this.
REACHED = 1e-4
# The pull towards the present pose, which settles what the tool's pose leaves open.
STAYING = 1e-3
RESTARTS = 6
EVALUATIONS = 30
# The share of each joint's range that is kept free at either end, for the tube.
END_SHARE = 0.01


class ToolSolver:
    """Finds joint positions for one pose of the tool.

    Args:
        arm: The robot.
        position: Of the tool link's origin in the base's frame, shape (3,).
        rotation: Of the tool link, shape (3, 3), or `None` if any will do.
    """

    def __init__(self, arm: Arm, position: Array, rotation: Array | None) -> None:
        self._collisions = arm.planner.verifier.collisions
        self._kinematics = self._collisions.links.kinematics
        self._tool = arm.robot.tool_link
        self._position = position
        self._rotation = rotation

    def solve(self, start: Array, scene: Scene) -> Array:
        """Return the first solution from near `start` that touches nothing, or else the nearest.

        A pose that is out of reach gives the joint positions that come closest to it.
        """
        n = len(start)
        room = END_SHARE * np.minimum(scene.upper[:n] - scene.lower[:n], 1.0)
        lower = scene.lower[:n] + room
        upper = scene.upper[:n] - room
        generator = np.random.default_rng(0)
        found = []
        for restart in range(RESTARTS + 1):
            guess = np.clip(start + generator.normal(0, restart / 4, n), lower + room, upper - room)
            pose = self._descend(guess, lower, upper)
            miss = float(np.linalg.norm(self._error(pose)[0]))
            if miss <= REACHED and self._is_clear(pose, scene):
                return pose
            # A restart must do clearly better to be worth its longer move.
            found.append((max(miss, REACHED) + 0.02 * np.abs(pose - start).max(), restart, pose))
        return min(found)[2]

    def _descend(self, guess: Array, lower: Array, upper: Array) -> Array:
        def residual(pose: Array) -> Array:
            return np.append(self._error(pose)[0], STAYING * (pose - guess))

        def jacobian(pose: Array) -> Array:
            return np.vstack([self._error(pose)[1], STAYING * np.eye(len(pose))])

        return least_squares(residual, guess, jacobian, (lower, upper), max_nfev=EVALUATIONS).x

    def _error(self, pose: Array) -> tuple[Array, Array]:
        """Return how far the tool is from its goal, in metres, and the Jacobian of that."""
        kinematics = self._kinematics
        frames = kinematics.frames(pose[None])
        (axes,), (pivots,) = kinematics.axes(frames)
        tool = frames[0, self._tool.joint] @ self._tool.origin
        slides = kinematics.slides[:, None]
        error = tool[:3, 3] - self._position
        rates = np.where(slides, axes, cross(axes, tool[:3, 3] - pivots))
        if self._rotation is not None:
            turn = Rotation.from_matrix(tool[:3, :3] @ self._rotation.T).as_rotvec()
            error = np.append(error, RADIAN * turn)
            rates = np.hstack([rates, RADIAN * axes * ~slides])
        return error, (rates.T * kinematics.carriers[self._tool.joint]) @ kinematics.coupling

    def _is_clear(self, pose: Array, scene: Scene) -> bool:
        still = np.full(1, np.nan)
        contacts = self._collisions.contacts(Boxes.at(pose[None]), still, scene)
        return bool((contacts.margins > 0).all())
