"""What moves the joints of a simulated arm: torques in MuJoCo, or servos."""

import copy
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import mujoco
import numpy as np
from scipy.linalg import expm

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.simulation.arm.mechanism import LEAST_INERTIA, LEAST_MASS, Mechanism

# The longest step within a sample, in seconds.
TORQUE_STEP = 0.00125
SERVO_STEP = 0.004
# The shares of a servo's mean delay that are its dead time and its two time constants.
DEAD_SHARE = 0.3
LAG_SHARES = (0.45, 0.25)
SHORTEST_LAG = 1e-6


@dataclass(frozen=True, eq=False)
class Motion:
    """The joints at the end of each of a sample's k steps. Both have shape (k, n)."""

    positions: Array
    velocities: Array


class Drive(ABC):
    """Moves n joints, which start at rest."""

    @abstractmethod
    def advance(self, command: Array, disturbance: Array) -> Motion:
        """Hold a command for one sample. Both arguments have shape (n,)."""


class TorqueDrive(Drive):
    """The URDF's rigid bodies in MuJoCo, with friction that sticks. No torque is clamped.

    Args:
        mechanism: The arm.
        sample_time: In seconds.
        start: The joint positions, shape (n,).
        rotor_inertia: What each motor adds to its joint's inertia, shape (n,).
    """

    def __init__(
        self, mechanism: Mechanism, sample_time: float, start: Array, rotor_inertia: Array
    ) -> None:
        self._mechanism = mechanism
        self._steps = _steps_in(sample_time, TORQUE_STEP)
        self._model = copy.copy(mechanism.model)
        self._model.opt.timestep = sample_time / self._steps
        self._model.dof_armature[mechanism.driven] = rotor_inertia
        # By default, a joint creeps under a torque that its dry friction should hold.
        self._model.dof_solref[:] = (2 * self._model.opt.timestep, 1.0)
        self._model.dof_solimp[:, :2] = 0.9999
        self._data = mujoco.MjData(self._model)
        self._data.qpos[:] = mechanism.coupling @ start + mechanism.offset

    def set_velocities(self, velocities: Array) -> None:
        """Give the joints these speeds, shape (n,)."""
        self._data.qvel[:] = self._mechanism.coupling @ velocities

    def set_friction(self, dry: Array, viscous: Array) -> None:
        """Set each joint's Coulomb torque, and its torque for a unit of speed."""
        self._model.dof_frictionloss[self._mechanism.driven] = dry
        self._model.dof_damping[self._mechanism.driven] = viscous

    def set_payload(self, mass: float, center: Array, radius: float) -> None:
        """Fix a solid ball to the tool, in place of the last. `center` is in the tool's frame."""
        body = self._mechanism.payload
        self._model.body_mass[body] = max(mass, LEAST_MASS)
        self._model.body_ipos[body] = center
        self._model.body_inertia[body] = max(0.4 * mass * radius**2, LEAST_INERTIA)
        # On spare data, because this overwrites the state.
        mujoco.mj_setConst(self._model, mujoco.MjData(self._model))

    def advance(self, command: Array, disturbance: Array) -> Motion:
        """Apply the commanded torque and a push, for one sample."""
        driven = self._mechanism.driven
        self._data.qfrc_applied[driven] = command + disturbance
        positions = np.empty((self._steps, self._model.nq))
        velocities = np.empty_like(positions)
        for step in range(self._steps):
            mujoco.mj_step(self._model, self._data)
            positions[step] = self._data.qpos
            velocities[step] = self._data.qvel
        if self._data.warning.number.any():
            # MuJoCo has reset itself, and what it reports is no motion of this arm.
            positions[:] = np.nan
        return Motion(positions[:, driven], velocities[:, driven])


class ServoDrive(Drive):
    """Each joint follows its held command through a dead time and two first-order lags.

    A position servo's speed is the mean over the last sample, since a held command moves in steps.

    Args:
        sample_time: In seconds.
        start: The joint positions, shape (n,).
        lag: Each joint's mean delay in seconds: the sum of its dead time and its time constants.
        takes_velocity: Whether a command is a velocity, or else a position.
    """

    def __init__(self, sample_time: float, start: Array, lag: Array, takes_velocity: bool) -> None:
        self._sample_time = sample_time
        self._steps = _steps_in(sample_time, SERVO_STEP)
        self._takes_velocity = takes_velocity
        step = sample_time / self._steps
        self._transitions = np.array([_servo_transition(each, step) for each in lag])
        whole, self._fraction = np.divmod(DEAD_SHARE * lag / step, 1.0)
        self._dead_steps = whole.astype(int)
        resting = np.zeros_like(start) if takes_velocity else start
        # Row k is the command of k steps ago.
        self._commands = np.tile(resting, (self._dead_steps.max() + 2, 1))
        # Each joint's delayed command, its two lags' outputs, and the integral of the second.
        self._states = np.column_stack([resting, resting, resting, start])
        self._error = np.zeros_like(start)
        self._last_positions = np.tile(start, (self._steps, 1))

    def advance(self, command: Array, disturbance: Array) -> Motion:
        """Follow the command for one sample, and miss it by `disturbance`, in its own unit."""
        if self._takes_velocity:
            command = command + disturbance
        joints = np.arange(len(command))
        outputs = np.empty((self._steps, len(command), 2))
        for step in range(self._steps):
            self._commands[1:] = self._commands[:-1]
            self._commands[0] = command
            newer = self._commands[self._dead_steps, joints]
            older = self._commands[self._dead_steps + 1, joints]
            self._states[:, 0] = newer + self._fraction * (older - newer)
            self._states = np.einsum("jab,jb->ja", self._transitions, self._states)
            outputs[step] = self._states[:, 2:]
        if self._takes_velocity:
            return Motion(outputs[..., 1], outputs[..., 0])
        drift = disturbance - self._error
        errors = self._error + np.outer(np.arange(1, self._steps + 1) / self._steps, drift)
        self._error = disturbance
        positions = outputs[..., 0] + errors
        velocities = (positions - self._last_positions) / self._sample_time
        self._last_positions = positions
        return Motion(positions, velocities)


def _servo_transition(lag: float, step: float) -> Array:
    """Return the exact step of one joint's row of states, shape (4, 4)."""
    first, second = (1 / max(share * lag, SHORTEST_LAG) for share in LAG_SHARES)
    rates = [[0, 0, 0, 0], [first, -first, 0, 0], [0, second, -second, 0], [0, 0, 1, 0]]
    return expm(step * np.array(rates))


def _steps_in(sample_time: float, longest: float) -> int:
    return math.ceil(sample_time / longest * (1 - 1e-9))
