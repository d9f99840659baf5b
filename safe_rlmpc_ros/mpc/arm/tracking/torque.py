"""Effort commands: inverse dynamics for the middle of the ranges, with feedback on the error.

The command is τ = ID(r, r', r'' - Kp e - Kd e'). With the model's inertia M and the true one M*,

    e'' = M*⁻¹ M (-Kp e - Kd e' + M⁻¹ δ),

where δ is the torque that the model gets wrong. It is linear in the unknowns, so the regressor
bounds it. For constant inertias the modes of M*⁻¹ M are separate scalar loops, whose gains are its
eigenvalues. What their responses share with a gain of one is bounded joint by joint, and the rest
in the norm of M. That bound is exact in its delay and its sampling, but it is NOT a proof:

- M and δ are taken at the reference's knots, and not over the whole tube.
- The inertias are taken as constant while an error dies out.
- The range of the eigenvalues comes from sampled poses and loads.
- The torque that is kept in reserve for the feedback covers all of δ arriving at once. A δ that
  swings from bound to bound could make the command saturate briefly.

`MARGIN` stands in for these, so these plans rest on a margin.
"""

import math
from dataclasses import dataclass

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.arm.reference import Grid, Reference
from safe_rlmpc_ros.mpc.arm.tracking.feedback import Feedback, inertia_ratios, speed_noise
from safe_rlmpc_ros.mpc.arm.tracking.loads import Loads
from safe_rlmpc_ros.mpc.arm.tracking.tube import Torques, Tracker, Tube, position_extremes
from safe_rlmpc_ros.problem.robot.model import RobotModel

MARGIN = 1.1


@dataclass(frozen=True, eq=False)
class Errors:
    """Bounds on the position error, the speed error and the feedback's torque, shape (·, 3, n).

    Attributes:
        past: What the latest intervals have caused. It has yet to die out.
        present: What the tube's first interval causes.
        loads: The ranges that they were bounded for.
    """

    past: Array
    present: Array
    loads: Loads


class TorqueTracker(Tracker):
    """Its memory is the errors that the latest intervals have caused."""

    is_proved = False

    def __init__(
        self, model: RobotModel, grid: Grid, loads: Loads, feedback: Feedback, widening: Array
    ) -> None:
        robot = model.robot
        delay = np.full(len(robot.joints), feedback.delay * grid.sample_time)
        settling = math.ceil((feedback.settling_time + delay[0]) / grid.step)
        super().__init__(robot, grid, delay, settling, widening)
        self._dynamics = model.dynamics
        self._loads = loads
        self._feedback = feedback
        self._parameters = model.dynamics.parameters(loads.payload)
        self._loaded = model.dynamics.loaded(loads.payload)
        self._shared, self._rest = feedback.gains(*inertia_ratios(model, loads))
        self._speed_noise = speed_noise(robot, grid.sample_time)
        self._noise = feedback.Kp * robot.position_error + feedback.Kd * self._speed_noise
        # Row i lists the intervals whose errors can last into interval i, counting the past ones.
        lasting = np.arange(self.intervals)[:, None] + np.arange(settling + 1)
        self._lasting = np.minimum(lasting, settling + grid.ahead)

    def start(self, state: Array) -> tuple[Reference, Errors]:
        """Return the reference that brakes from the measured state."""
        position, velocity = np.split(state, 2)
        velocity = np.where(np.abs(velocity) > self._speed_noise, velocity, 0.0)
        reference = Reference.coasting(self.grid, position, velocity)
        past = np.zeros((self.settling, 3, len(position)))
        return reference.braking(self.robot.max_acceleration), Errors(past, past[0], self._loads)

    def remembered(self, tube: Tube, sample: int, state: Array) -> Errors:
        """Return the memory with the first interval's errors added."""
        past = np.concatenate([tube.memory.past[1:], tube.memory.present[None]])
        return Errors(past, past[-1], self._loads)

    def command(self, reference: Reference, tube: Tube, sample: int, state: Array) -> Array:
        """Return the torque for the middle of the sample in which it will act."""
        n = len(self.delay)
        feedback = self._feedback
        time = sample * self.grid.sample_time
        due_position, due_velocity, _ = reference.at(time - self.delay[0])
        correction = feedback.Kp * (due_position - state[:n])
        correction += feedback.Kd * (due_velocity - state[n:])
        position, velocity, acceleration = reference.at(time + self.grid.sample_time / 2)
        regressor = self._dynamics.regressor(position, velocity, acceleration + correction)
        return regressor @ self._parameters + self._loads.viscous * velocity

    def reference_limits(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """A limit on the command is none on the reference's position or speed."""
        return lower[: -len(self.delay)], upper[: -len(self.delay)]

    def resting_error(self, position: Array) -> Array:
        """Return the tube's half widths at rest in a pose, shape (n,)."""
        still = np.zeros((1, len(position)))
        regressors = self._dynamics.regressors(position[None], still, still)
        inertias = self._dynamics.inertias(self._loaded, position[None])
        return self._errors(regressors[None], still[None], inertias)[0, 0]

    def excess(self, reference: Reference, tube: Tube, sample: int, state: Array) -> Array:
        """Return how far the measured positions and speeds are outside the tube."""
        n = len(self.delay)
        excess = super().excess(reference, tube, sample, state)
        if self.robot.velocity_error is not None and tube.speed_error is not None:
            error = state[n:] - reference.at(sample * self.grid.sample_time - self.delay[0])[1]
            allowed = tube.speed_error[0] - self.widening[n:]
            excess[n:] = error - np.minimum(np.maximum(error, -allowed), allowed)
        return excess

    def tube(self, reference: Reference, memory: Errors) -> Tube:
        """Return the bounds that hold while `command` tracks `reference`."""
        n = len(self.delay)
        now = self.grid.past
        ahead = self.grid.ahead
        # Both ends of each planned interval and of the rest after them: shapes (2, ahead + 1, n).
        starts = np.arange(now, now + ahead + 1)
        ends = np.array([starts, np.minimum(starts + 1, starts[-1])])
        velocities = reference.velocities[ends]
        regressors = self._dynamics.regressors(
            reference.positions[ends.ravel()],
            velocities.reshape(-1, n),
            np.tile(reference.accelerations[now:], (2, 1)),
        ).reshape(2, ahead + 1, n, -1)
        inertias = self._dynamics.inertias(self._loaded, reference.positions[now:])
        caused = self._errors(regressors, velocities, inertias)
        nominal = regressors @ self._parameters + self._loads.viscous * velocities
        return self._assembled(reference, memory, inertias, nominal, caused)

    def advanced(self, tube: Tube, reference: Reference, memory: Errors) -> Tube:
        """Reuse each interval's dynamics. The last stands for rest, so it is repeated."""
        known = tube.torques
        assert known is not None
        rows = np.minimum(np.arange(self.grid.ahead + 1) + 1, self.grid.ahead)
        return self._assembled(
            reference, memory, known.inertias[rows], known.nominal[:, rows], known.caused[rows]
        )

    def _assembled(
        self, reference: Reference, memory: Errors, inertias: Array, nominal: Array, caused: Array
    ) -> Tube:
        """Return the tube, given each interval's dynamics as `Torques` holds them."""
        n = len(self.delay)
        now = self.grid.past
        ahead = self.grid.ahead
        past = memory.past
        if memory.loads is not self._loads:
            # The feedback that made up for the last model is now a surplus. It needs no reserve.
            past = past * np.array([[1.0], [1.0], [0.0]])
        errors = np.concatenate([past, caused])[self._lasting].max(axis=1)

        centres, _, bend = self.delayed(reference)
        position_error = errors[:, 0] + bend + self.widening[:n]
        speed_error = errors[:, 1] + self.widening[n:]
        least, greatest = position_extremes(centres, position_error, position_error)
        # The arm is `delay` late, so it has yet to pass the latest knots.
        recent = reference.velocities[now - math.ceil(self.delay[0] / self.grid.step) :]
        speed_margin = speed_error.max(axis=0)
        low_torque = nominal.min(axis=0) - errors[: ahead + 1, 2]
        high_torque = nominal.max(axis=0) + errors[: ahead + 1, 2]
        return Tube(
            centres=centres,
            below=position_error,
            above=position_error,
            low=np.concatenate([least, recent.min(axis=0) - speed_margin, low_torque.min(axis=0)]),
            high=np.concatenate(
                [greatest, recent.max(axis=0) + speed_margin, high_torque.max(axis=0)]
            ),
            position_margin=position_error.max(axis=0),
            speed_margin=speed_margin,
            memory=Errors(past, caused[0], self._loads),
            speed_error=speed_error,
            torques=Torques(low_torque, high_torque, inertias, nominal, caused),
        )

    def _errors(self, regressors: Array, velocities: Array, inertias: Array) -> Array:
        """Return the errors that each interval's δ can cause, shape (ahead + 1, 3, n)."""
        loads = self._loads
        inverses = np.linalg.inv(inertias)
        own = loads.unexplained + loads.viscous_doubt * np.abs(velocities).max(axis=0)
        own = own[..., None]
        torque_slopes = regressors @ self._dynamics.payload_map
        acceleration_slopes = inverses @ torque_slopes
        noise_torque = np.abs(inertias) @ self._noise
        own_acceleration = np.abs(inverses) @ own

        torque = loads.reach(torque_slopes).max(axis=0) + own[..., 0] + noise_torque
        acceleration = loads.reach(acceleration_slopes).max(axis=0) + own_acceleration[..., 0]
        acceleration += self._noise
        size = loads.norm(torque_slopes.swapaxes(-1, -2) @ acceleration_slopes).max(axis=0)
        size += np.sqrt((own * own_acceleration).sum(axis=(1, 2)))
        size += np.sqrt(noise_torque @ self._noise)

        mobility = np.sqrt(np.diagonal(inverses, axis1=1, axis2=2)) * size[:, None]
        weight = np.sqrt(np.diagonal(inertias, axis1=1, axis2=2)) * size[:, None]
        shared = np.stack([acceleration, acceleration, torque], axis=1)
        rest = np.stack([mobility, mobility, weight], axis=1)
        errors = self._shared[:, None] * shared + self._rest[:, None] * rest
        # The encoders' noise also reaches the command directly.
        errors[:, 2] += noise_torque
        return MARGIN * errors
