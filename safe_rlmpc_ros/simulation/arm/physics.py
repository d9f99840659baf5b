"""An arm as a simulated plant's physics. Shapes use n joints, so a state has 2n entries."""

from weakref import WeakKeyDictionary

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import ProblemError
from safe_rlmpc_ros.problem.robot.description import EFFORT, POSITION, VELOCITY, Robot
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.scene.shapes import Shape
from safe_rlmpc_ros.simulation.arm.contact import ObstacleDistance, SelfContact, Shapes
from safe_rlmpc_ros.simulation.arm.drives import Drive, ServoDrive, TorqueDrive
from safe_rlmpc_ros.simulation.arm.mechanism import Mechanism
from safe_rlmpc_ros.simulation.arm.solids import link_solids, shape_solid
from safe_rlmpc_ros.simulation.physics.interface import Physics, Step

# For how many seconds a disturbance lingers, on average.
PUSH_TIME = 0.5
SERVO_ERROR_TIME = 4.0
# A servo's error drifts by at most this share of its bound in a second.
SERVO_ERROR_RATE = 0.25
# The margin of a sample in which the arm touches itself.
TOUCHING_MARGIN = -1.0


class ArmPhysics(Physics):
    """MuJoCo under effort commands, and otherwise servos. Positions are measured in whole counts.

    The payload and the friction may change at any sample. A servo keeps its first lag.

    Attributes:
        shapes: The arm's solids and its kinematics.
        states: Those at each step of the last sample, ends included. Shape (k, 2n).
        touching: The links that touched each other during the last sample.
    """

    is_the_model = False

    def __init__(self, problem: Problem, seed: int) -> None:
        super().__init__(problem, seed)
        settings = problem.simulation
        if settings.noise_box is not None or settings.noise_vertices is not None:
            raise ProblemError(
                f"{problem.source}: simulation.noise: a simulated arm takes its noise from "
                "robot.encoder, robot.disturbance and robot.servo.error. Leave this key out."
            )
        self._robot = _robot_of(problem)
        self._count = len(self._robot.joints)
        self.shapes = problem.derived(_shapes)
        self.touching: set[tuple[str, str]] = set()
        self._generator = np.random.default_rng([seed, 7])
        self._self_contact = SelfContact(self.shapes, np.zeros(self._count))
        self._obstacles: WeakKeyDictionary[Shape, ObstacleDistance] = WeakKeyDictionary()
        self._drive: Drive | None = None
        self.states = np.zeros((0, 2 * self._count))
        self._unknowns = np.zeros(0)
        self._lingering = np.zeros(self._count)
        self._disturbance = np.zeros(self._count)
        self._velocity_shares = np.zeros(self._count)

    @staticmethod
    def disturbance_bounds(problem: Problem) -> Array:
        """Return each joint's largest push, or its servo's largest error."""
        robot = _robot_of(problem)
        return robot.disturbance if robot.command == EFFORT else robot.servo_error

    @staticmethod
    def possible_unknowns(problem: Problem, values: Array) -> Array:
        """Return the unknowns with the payload's centre of mass moved to within its radius."""
        robot = _robot_of(problem)
        if robot.command != EFFORT:
            return values
        largest = values[0] * robot.payload.radius
        length = np.linalg.norm(values[1:4])
        possible = np.array(values)
        if length > largest:
            possible[1:4] *= largest / length
        return possible

    def advance(self, step: Step) -> Array:
        """Return the state one sample later."""
        if self._drive is None or not np.array_equal(step.state, self.states[-1]):
            self._drive = self._new_drive(step)
        if isinstance(self._drive, TorqueDrive):
            self._load(self._drive, step.unknowns)
        motion = self._drive.advance(step.action, self._disturb(step.disturbances))
        self.states = np.vstack([step.state, np.hstack([motion.positions, motion.velocities])])
        self._velocity_shares = self._generator.uniform(-1, 1, self._count)
        if np.isfinite(motion.positions).all():
            self.touching = self._self_contact.follow(motion.positions)
        return self.states[-1].copy()

    def measure(self, state: Array, errors: Array) -> Array:
        """Return the positions rounded to counts, and any speeds with uniform errors."""
        robot = self._robot
        positions, velocities = np.split(state.astype(float), 2)
        resolution = 2 * robot.position_error
        is_counted = resolution > 0
        counts = np.round(positions[is_counted] / resolution[is_counted])
        positions[is_counted] = counts * resolution[is_counted]
        if robot.velocity_error is None:
            return positions
        return np.append(positions, velocities + robot.velocity_error * self._velocity_shares)

    def least_margin(self, x: Array, u: Array) -> float:
        """Judge the command, and the true motion all through the last sample."""
        system = self.problem.system
        if self.touching:
            return TOUCHING_MARGIN
        if not len(self.states):
            return system.least_margin(x, u)
        past_commands = x[2 * self._count :]
        extremes = (self.states.min(axis=0), self.states.max(axis=0))
        return min(system.least_margin(np.append(each, past_commands), u) for each in extremes)

    def path(self, step: Step, end: Array) -> Array:
        """Return the states at the last sample's start, middle and end."""
        count = len(self.states)
        middle = (self.states[(count - 1) // 2] + self.states[count // 2]) / 2
        return np.array([step.state, middle, end])

    def travel(self, path: Array) -> Array:
        """Return how far the fastest corner of the links' boxes moves between states."""
        corners = np.array([self.shapes.corners(state[: self._count]) for state in path])
        return np.linalg.norm(np.diff(corners, axis=0), axis=-1).max(axis=(1, 2), initial=0.0)

    def distances(self, states: Array, shape: Shape, shifts: Array) -> Array:
        """Return the moving links' distance from a shape. Contact is judged on their meshes."""
        if shape not in self._obstacles:
            self._obstacles[shape] = ObstacleDistance(self.shapes, shape)
        distance = self._obstacles[shape]
        moments = zip(states[:, : self._count], shifts, strict=True)
        return np.array([distance.at(positions, shift) for positions, shift in moments])

    def _new_drive(self, step: Step) -> Drive:
        robot = self._robot
        period = self.problem.sample_time
        positions, velocities = np.split(step.state.astype(float), 2)
        self._unknowns = np.zeros(0)
        if robot.command == EFFORT:
            drive = TorqueDrive(self.shapes.mechanism, period, positions, robot.rotor_inertia)
            drive.set_velocities(velocities)
            return drive
        if velocities.any():
            raise ProblemError(
                f"{self.problem.source}: simulation.initial_state: simulated servos start at rest, "
                "so give only the joints' positions."
            )
        self._disturbance = np.zeros(self._count)
        return ServoDrive(period, positions, step.unknowns, robot.command == VELOCITY)

    def _load(self, drive: TorqueDrive, unknowns: Array) -> None:
        """Give the drive its payload, a ball that fills what its centre leaves of the radius."""
        if np.array_equal(unknowns, self._unknowns):
            return
        self._unknowns = np.array(unknowns)
        possible = self.possible_unknowns(self.problem, self._unknowns)
        mass = float(possible[0])
        center = possible[1:4] / mass if mass > 0 else np.zeros(3)
        drive.set_payload(mass, center, self._robot.payload.radius - float(np.linalg.norm(center)))
        dry, viscous = np.split(possible[4:], 2)
        drive.set_friction(dry, viscous)

    def _disturb(self, offered: Array) -> Array:
        """Return this sample's disturbance. Noise that is new at each sample would average out."""
        command = self._robot.command
        period = self.problem.sample_time
        if self._generator.random() < period / (
            PUSH_TIME if command == EFFORT else SERVO_ERROR_TIME
        ):
            self._lingering = offered
        if command != POSITION:
            return self._lingering
        # A joint cannot jump.
        largest = SERVO_ERROR_RATE * period * self._robot.servo_error
        change = np.clip(self._lingering - self._disturbance, -largest, largest)
        self._disturbance = self._disturbance + change
        return self._disturbance


def _robot_of(problem: Problem) -> Robot:
    assert problem.robot is not None
    return problem.robot


def _shapes(problem: Problem) -> Shapes:
    robot = _robot_of(problem)
    mechanism = Mechanism(robot.urdf, robot.joints, robot.tool)
    solids = link_solids(mechanism)
    if robot.payload.shape is not None:
        solids.append(shape_solid("payload", robot.payload.shape, mechanism.tool))
    return Shapes(mechanism, solids, robot.position.low, robot.position.high)
