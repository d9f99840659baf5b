"""The ranges of a torque-controlled arm's unknowns, as a middle and the doubt around it."""

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.problem.robot.description import Robot

# Which of an inertia's entries, in Pinocchio's order, are on its diagonal.
DIAGONAL = np.array([1.0, 0.0, 1.0, 0.0, 0.0, 1.0])


class Loads:
    """The payload and the friction, for ranges in the order of `RobotModel.unknowns`.

    All of the payload's mass m is within a radius R of the tool. So its first moment is at most
    m R long, its moments of inertia are within 0 to m R², and its products within ±m R² / 2.

    Attributes:
        payload: The middle of its ten inertial parameters, in the tool's frame.
        payload_doubt: How far each can be from that.
        viscous: The middle of each joint's viscous friction.
        viscous_doubt: How far it can be from that.
        unexplained: The most that dry friction and the disturbance add. Neither is cancelled.
    """

    def __init__(self, robot: Robot, least: Array, most: Array) -> None:
        n = len(robot.joints)
        middle = (least + most) / 2
        doubt = (most - least) / 2
        radius = robot.payload.radius
        half_inertia = most[0] * radius**2 / 2
        self.payload = np.append(middle[:4], half_inertia * DIAGONAL)
        self.payload_doubt = np.append(doubt[:4], np.full(6, half_inertia))
        self.viscous = middle[4 + n :]
        self.viscous_doubt = doubt[4 + n :]
        self.unexplained = most[4 : 4 + n] + robot.disturbance
        in_ball = most[0] * radius + np.linalg.norm(middle[1:4])
        self._moment_doubt = min(in_ball, np.linalg.norm(doubt[1:4]))
        self._others_doubt = self.payload_doubt.copy()
        self._others_doubt[1:4] = 0.0

    def reach(self, slopes: Array) -> Array:
        """Return the most that the payload's doubt changes linear functions, (..., 10) to (...)."""
        sizes = np.abs(slopes)
        moments = sizes[..., 1:4]
        in_box = moments @ self.payload_doubt[1:4]
        in_ball = np.sqrt((moments * moments).sum(axis=-1)) * self._moment_doubt
        return sizes @ self._others_doubt + np.minimum(in_box, in_ball)

    def norm(self, gram: Array) -> Array:
        """Return a bound on the root of a quadratic form in that doubt, (..., 10, 10) to (...)."""
        lengths = np.sqrt(np.abs(np.diagonal(gram, axis1=-2, axis2=-1)))
        # No eigenvalue is above the greatest sum of a row's sizes.
        stretch = np.sqrt(np.abs(gram[..., 1:4, 1:4]).sum(axis=-1).max(axis=-1))
        in_box = lengths[..., 1:4] @ self.payload_doubt[1:4]
        return lengths @ self._others_doubt + np.minimum(in_box, stretch * self._moment_doubt)
