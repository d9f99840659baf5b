"""The feedback of a torque-controlled arm, and the gains of its scalar error loop."""

from dataclasses import dataclass

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import ParameterError
from safe_rlmpc_ros.mpc.arm.kinematics import random_poses
from safe_rlmpc_ros.mpc.arm.tracking.loads import Loads
from safe_rlmpc_ros.problem.robot.description import Robot
from safe_rlmpc_ros.problem.robot.model import RobotModel

# The phase, in radians, that the delay may cost at the crossover of the lightest arm.
DELAY_PHASE = 0.6
# In rad/s. A real arm's joints start to flex above this.
HIGHEST_CROSSOVER = 80.0
# Kd² / Kp. Four is critical damping.
DAMPING = 4.0
# An error has died out after this many times Kd / Kp.
SETTLING = 4.0
SAMPLED_POSES = 40
SAMPLED_RATIOS = 7


@dataclass(frozen=True)
class Feedback:
    """The acceleration -Kp e - Kd e', which acts `delay` samples after its measurement.

    Attributes:
        is_differenced: Whether e' is the difference of two positions.
    """

    Kp: float
    Kd: float
    sample_time: float
    delay: int
    is_differenced: bool

    @classmethod
    def designed(cls, model: RobotModel, delay: int, loads: Loads) -> "Feedback":
        """Return the stiffest that the delay allows with any of the `loads`."""
        is_differenced = model.robot.velocity_error is None
        latency = (delay + (1.0 if is_differenced else 0.5)) * model.sample_time
        crossover = min(DELAY_PHASE / latency, HIGHEST_CROSSOVER * 1.5)
        Kd = min(crossover / inertia_ratios(model, loads)[1], HIGHEST_CROSSOVER)
        return cls(Kd**2 / DAMPING, Kd, model.sample_time, delay, is_differenced)

    @property
    def settling_time(self) -> float:
        """The seconds in which an error dies out."""
        return SETTLING * self.Kd / self.Kp

    def gains(self, least_ratio: float, most_ratio: float) -> tuple[Array, Array]:
        """Return the peak gains from a disturbing acceleration to e, e' and the feedback.

        The first two hold for any disturbance within a bound, and the last for a step.

        Returns:
            Those of a loop with the right inertia, and of its difference from a loop whose gain is
            off by a ratio in the given range. Both have shape (3,).

        Raises:
            ParameterError: If such a loop does not settle.
        """
        ratios = np.append(1.0, np.linspace(least_ratio, most_ratio, SAMPLED_RATIOS))
        responses = self._pulse_responses(ratios)
        if not np.abs(responses[-1, 0]).max() <= 0.01 * np.abs(responses[:, 0]).max():
            raise ParameterError(
                f"the load can change the arm's inertia by factors of {1 / most_ratio:.2g} to "
                f"{1 / least_ratio:.2g}, which no one feedback holds. Narrow robot.payload.mass, "
                "or give robot.rotor_inertia"
            )
        nominal = responses[..., :1]
        differences = responses - nominal
        shared = np.abs(nominal).sum(axis=(0, 2))
        rest = np.abs(differences).max(axis=2).sum(axis=0)
        shared[2] = np.abs(nominal[:, 2].cumsum(axis=0)).max()
        rest[2] = np.abs(differences[:, 2].cumsum(axis=0)).max()
        return shared, rest

    def _pulse_responses(self, ratios: Array) -> Array:
        """Return e, e' and the feedback after one sample's push, shape (samples, 3, ratios)."""
        period = self.sample_time
        responses = np.zeros(
            (round(4 * self.settling_time / period) + self.delay + 1, 3, len(ratios))
        )
        position = ratios * period**2 / 2
        velocity = ratios * period
        last_position = np.zeros_like(ratios)
        for sample, response in enumerate(responses):
            sensed = (position - last_position) / period if self.is_differenced else velocity
            response[:] = position, velocity, -self.Kp * position - self.Kd * sensed
            acting = responses[sample - self.delay, 2] if sample >= self.delay else 0.0
            last_position = position
            position = position + period * velocity + ratios * acting * period**2 / 2
            velocity = velocity + ratios * acting * period
        return responses


def inertia_ratios(model: RobotModel, loads: Loads) -> tuple[float, float]:
    """Return the least and the greatest eigenvalue of M*⁻¹ M, over sampled poses and loads.

    Raises:
        ParameterError: If some joint moves no inertia.
    """
    dynamics = model.dynamics
    poses = random_poses(model.robot, SAMPLED_POSES)
    n = poses.shape[1]
    # At rest, a unit acceleration's torque less gravity's is a column of the inertia.
    accelerations = np.tile(np.eye(n + 1, n), (len(poses), 1))
    regressors = dynamics.regressors(poses.repeat(n + 1, axis=0), 0 * accelerations, accelerations)
    regressors = regressors.reshape(len(poses), n + 1, n, -1)
    columns = regressors[:, :n] - regressors[:, n:]
    try:
        whitening = np.linalg.inv(np.linalg.cholesky(columns @ dynamics.parameters(loads.payload)))
    except np.linalg.LinAlgError:
        raise ParameterError(
            "a joint moves no inertia. Check the links' <inertial>, or give robot.rotor_inertia"
        ) from None
    generator = np.random.default_rng(0)
    signs = generator.choice([-1.0, 1.0], (len(poses), 4))
    eigenvalues = []
    for side in (-1.0, 1.0):
        signs[:, 0] = side
        first = loads.payload[:4] + signs * loads.payload_doubt[:4]
        payloads = np.array([_point_mass(each, model.robot.payload.radius) for each in first])
        parameters = np.array([dynamics.parameters(each) for each in payloads])
        true = np.einsum("kijp,kp->kij", columns, parameters)
        eigenvalues.append(np.linalg.eigvalsh(whitening @ true @ whitening.swapaxes(1, 2)))
    return min(1 / np.max(eigenvalues), 1.0), max(1 / max(np.min(eigenvalues), 1e-6), 1.0)


def speed_noise(robot: Robot, sample_time: float) -> Array:
    """Return the largest error of the speeds that the feedback uses, shape (n,)."""
    if robot.velocity_error is not None:
        return robot.velocity_error
    return 2 * robot.position_error / sample_time + robot.max_acceleration * sample_time / 2


def _point_mass(first: Array, radius: float) -> Array:
    """Return the ten parameters of a point with about this mass and first moment."""
    mass = max(first[0], 0.0)
    place = first[1:] / max(mass, np.linalg.norm(first[1:]) / max(radius, 1e-12), 1e-12)
    inertia = mass * (place @ place * np.eye(3) - np.outer(place, place))
    return np.concatenate([[mass], mass * place, inertia[np.tril_indices(3)]])
