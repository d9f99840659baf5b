"""A quadrotor that yaws round and round. Its physics is written out here, on rotation matrices."""

from __future__ import annotations

import time
from collections import Counter

import numpy as np
from scipy.spatial.transform import Rotation

from safe_rlmpc_ros import SafeAgent, load_problem
from scenarios import ROOT
from scenarios.days import lingering

FILE = ROOT / "config/vehicles/quadrotor.yaml"
MOMENTS = 10
# Places, each with a yaw. The yaws pass π both ways, stop on it, and then go round twice.
TOUR = (
    ((1.0, 1.0, 1.5), 1.75),
    ((-1.5, 1.0, 0.6), 4.5),
    ((1.5, -1.5, 2.2), np.pi),
    ((0.0, 0.0, 1.0), 1.0),
    ((-1.8, -1.8, 0.4), -1.5),
    ((1.8, 1.8, 2.3), -4.0),
    ((0.0, 1.5, 1.0), -6.5),
    ((-1.0, 0.0, 2.0), -9.0),
    ((0.5, -1.0, 1.0), -11.5),
)


def hovering(place, yaw):
    """Return the state at rest in a place, turned by a yaw."""
    return np.array([*place, 0, 0, 0, np.cos(yaw / 2), 0, 0, np.sin(yaw / 2)], dtype=float)


class Quadrotor:
    """The plant, in a wind that lingers at the corners of its bounds.

    Attributes:
        path: The true states, at `MOMENTS` moments of each sample.
        yaw: The true one, counting its turns.
    """

    def __init__(self, mass=1.12, seed=0, place=(0, 0, 1), yaw=0.0, period=0.02, wind=0.2):
        self.mass = mass
        self._step = period / MOMENTS
        self._generator = np.random.default_rng(seed)
        self._gusts = lingering(np.full(3, wind), np.random.default_rng([seed, 1]))
        self.attitude = Rotation.from_euler("z", yaw).as_matrix()
        self.yaw = yaw
        self.path = [hovering(place, yaw)]

    @property
    def state(self):
        return self.path[-1]

    def measurement(self):
        """Return the state, with a quaternion of either sign whose length is up to 1% off."""
        factor = self._generator.choice([-1, 1]) * self._generator.uniform(0.99, 1.01)
        return np.append(self.state[:6], factor * self.state[6:])

    def advance(self, command):
        """Move on by a sample: the turn exactly, and the rest by the midpoint rule."""
        half_turn = Rotation.from_rotvec(self._step / 2 * np.asarray(command[1:])).as_matrix()
        push = next(self._gusts) - [0, 0, 9.81]
        place = self.state[:3]
        velocity = self.state[3:6]
        motions = []
        attitudes = []
        for _ in range(MOMENTS):
            halfway = self.attitude @ half_turn
            change = self._step * (halfway[:, 2] * command[0] / self.mass + push)
            place = place + self._step * (velocity + change / 2)
            velocity = velocity + change
            self.attitude = halfway @ half_turn
            motions.append(np.append(place, velocity))
            attitudes.append(self.attitude)
        quaternions = Rotation.from_matrix(attitudes).as_quat()[:, [3, 0, 1, 2]]
        self.path.extend(np.hstack([motions, quaternions]))
        heading = np.arctan2(self.attitude[1, 0], self.attitude[0, 0])
        self.yaw += (heading - self.yaw + np.pi) % (2 * np.pi) - np.pi


class Tour:
    """A `Quadrotor` under control.

    Attributes:
        seconds: The processor time of each command.
        unproved: How many plans rested on a margin.
        lapses: How many samples had a breach, or were in recovery.
    """

    def __init__(self, problem=None, listener=None, **plant):
        self.problem = problem or load_problem(FILE)
        self.agent = SafeAgent(self.problem, listener=listener)
        self.plant = Quadrotor(period=self.problem.sample_time, **plant)
        self.modes = Counter()
        self.commands = []
        self.seconds = []
        self.unproved = 0
        self.lapses = 0

    def fly(self, samples):
        """Close the loop for some samples."""
        controller = self.agent.controller
        for _ in range(samples):
            measurement = self.plant.measurement()
            started = time.thread_time()
            command = controller.act(measurement, len(self.commands) * self.problem.sample_time)
            messages = controller.report()
            self.seconds.append(time.thread_time() - started)
            self.agent.deliver(messages)
            self.modes[str(self.agent.mode)] += 1
            self.unproved += bool(controller.decision and controller.decision.rests_on_margin)
            self.lapses += messages[-1].breach or self.agent.mode == "recovery"
            self.commands.append(command)
            self.plant.advance(command)

    def visit(self, place, yaw, samples, sign=1):
        """Head for a place and a yaw. Return by how many metres and radians they are missed."""
        target = hovering(place, yaw)
        target[6:] *= sign
        self.agent.set_target(target)
        self.fly(samples)
        return np.linalg.norm(self.plant.state[:3] - place), abs(self.plant.yaw - yaw)

    @property
    def violations(self):
        """In how many samples the true state or the command was past a limit."""
        limits = self.problem.limits
        states = np.array(self.plant.path[::MOMENTS])
        states[:, 6:] *= np.where(states[:, 6:7] < 0, -1, 1)
        is_out = ((states < limits.state_min) | (states > limits.state_max)).any(axis=1)
        commands = np.array(self.commands)
        return int(is_out.sum() + (commands != limits.clip(commands)).any(axis=1).sum())
