"""An arm's rigid-body dynamics, by Pinocchio. Shapes use n commanded joints.

Torque is linear in the ten inertial parameters of each body: its mass, its first moment, and its
inertia about its joint. So τ = Y(q, v, a) π, and the payload adds to the last body's part of π.
"""

import threading
from typing import Any

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.problem.robot.description import Link, Robot
from safe_rlmpc_ros.problem.robot.extra import library

# Pinocchio's order for the entries of an inertia: xx, xy, yy, xz, yz, zz.
_INERTIA_ENTRIES = ([0, 0, 1, 0, 1, 2], [0, 1, 1, 2, 2, 2])


class Dynamics:
    """Gravity points down the base link's z axis. Friction is not included, but the rotors are.

    Attributes:
        model: Pinocchio's, with one joint for each of `robot.moving` and without the payload.
        payload_map: What the payload's ten parameters in the tool's frame add to π, shape (p, 10).
    """

    def __init__(self, robot: Robot) -> None:
        self._pin = library("pinocchio")
        self.model = self._build(robot)
        self._local = threading.local()
        self._coupling = robot.coupling
        self._offset = np.array([joint.offset for joint in robot.moving])
        self._rotors = robot.rotor_inertia
        bodies = [inertia.toDynamicParameters() for inertia in list(self.model.inertias)[1:]]
        # The last parameter is one, and multiplies the rotors' torque.
        self._bare = np.append(bodies, 1.0)
        tool = robot.tool_link
        self.payload_map = np.zeros((len(self._bare), 10))
        self.payload_map[10 * tool.joint : 10 * tool.joint + 10] = _moved_parameters(tool.origin)

    @property
    def _data(self) -> Any:
        """Pinocchio's workspace. Each thread has its own."""
        if not hasattr(self._local, "data"):
            self._local.data = self.model.createData()
        return self._local.data

    def parameters(self, payload: Array) -> Array:
        """Return π, shape (p,), given the first few of the payload's ten parameters."""
        return self._bare + self.payload_map[:, : len(payload)] @ payload

    def regressor(self, position: Array, velocity: Array, acceleration: Array) -> Array:
        """Return Y, shape (n, p), for one motion."""
        return self.regressors(position[None], velocity[None], acceleration[None])[0]

    def regressors(self, positions: Array, velocities: Array, accelerations: Array) -> Array:
        """Return Y, shape (k, n, p), for motions of shape (k, n)."""
        coupling = self._coupling.T
        data = self._data
        compute = self._pin.computeJointTorqueRegressor
        q = positions @ coupling + self._offset
        v = velocities @ coupling
        a = accelerations @ coupling
        bodies = np.empty((len(q), self.model.nv, len(self._bare) - 1))
        for row in range(len(q)):
            bodies[row] = compute(self.model, data, q[row], v[row], a[row])
        rotors = self._rotors * accelerations
        return np.concatenate([coupling @ bodies, rotors[..., None]], axis=-1)

    def loaded(self, payload: Array) -> Any:
        """Return Pinocchio's model with a payload, given as for `parameters`."""
        model = self.model.copy()
        bodies = self.parameters(payload)[:-1].reshape(-1, 10)
        for index in np.flatnonzero(bodies[:, 0] > 0).tolist():
            model.inertias[index + 1] = self._pin.Inertia.FromDynamicParameters(bodies[index])
        return model

    def inertias(self, model: Any, positions: Array) -> Array:
        """Return a `loaded` model's inertia matrices, shape (k, n, n), at poses of shape (k, n)."""
        data = self._data
        q = positions @ self._coupling.T + self._offset
        whole = np.empty((len(q), model.nv, model.nv))
        for row in range(len(q)):
            whole[row] = self._pin.crba(model, data, q[row])
        return self._coupling.T @ whole @ self._coupling + np.diag(self._rotors)

    def _build(self, robot: Robot) -> Any:
        pin = self._pin
        model = pin.Model()
        for joint in robot.moving:
            slides = joint.is_prismatic
            kind = pin.JointModelPrismaticUnaligned if slides else pin.JointModelRevoluteUnaligned
            model.addJoint(joint.parent + 1, kind(*joint.axis), pin.SE3(joint.origin), joint.name)
        for link in robot.links:
            if link.joint >= 0 and link.inertial.size:
                model.appendBodyToJoint(link.joint + 1, *self._body(link))
        return model

    def _body(self, link: Link) -> tuple[Any, Any]:
        """Return a link's inertia about its centre of mass, and where that is."""
        xx, xy, xz, yy, yz, zz = link.inertial[17:]
        tensor = np.array([[xx, xy, xz], [xy, yy, yz], [xz, yz, zz]])
        centre = link.origin @ link.inertial[1:17].reshape(4, 4)
        return self._pin.Inertia(link.inertial[0], np.zeros(3), tensor), self._pin.SE3(centre)


def _moved_parameters(origin: Array) -> Array:
    """Return the matrix, shape (10, 10), that takes inertial parameters to a parent's frame."""
    columns = []
    for unit in np.eye(10):
        inertia = np.zeros((3, 3))
        inertia[_INERTIA_ENTRIES] = unit[4:]
        inertia = inertia + np.triu(inertia, 1).T
        # The matrix of second moments, ∫ (x, 1)(x, 1)' dm, transforms as a quadratic form.
        moments = np.zeros((4, 4))
        moments[:3, :3] = np.trace(inertia) / 2 * np.eye(3) - inertia
        moments[:3, 3] = unit[1:4]
        moments[3, :3] = unit[1:4]
        moments[3, 3] = unit[0]
        moved = origin @ moments @ origin.T
        inertia = np.trace(moved[:3, :3]) * np.eye(3) - moved[:3, :3]
        columns.append(np.concatenate([[moved[3, 3]], moved[:3, 3], inertia[_INERTIA_ENTRIES]]))
    return np.array(columns).T
