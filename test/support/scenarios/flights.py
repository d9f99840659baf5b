"""Plants that feedback holds, among obstacles. Their physics is written out here."""

from __future__ import annotations

from collections import Counter

import numpy as np

from safe_rlmpc_ros import SafeAgent, load_problem
from scenarios import ROOT
from scenarios.days import lingering
from scenarios.driving import bundled

MOMENTS = 10


def _quadrotor(state, command, gusts):
    _, _, pitch, vx, vz, rate = state
    lift = command.sum() / 0.033
    ax = lift * np.sin(pitch) + 0.1 * gusts[0]
    az = lift * np.cos(pitch) - 9.81 + 0.1 * gusts[1]
    return np.array([vx, vz, rate, ax, az, (command[1] - command[0]) * 0.02807 / 1.3e-5])


def _drone(state, command, gusts):
    return np.append(state[3:], (command - state[3:]) / 0.29 + 0.05 * gusts)


class Flight:
    """The planar quadrotor with a body of 5 cm, or the drone of the test data.

    Attributes:
        path: The true states, at `MOMENTS` moments of each sample.
    """

    def __init__(self, name, *overrides, seed=0, is_node=False):
        if name == "drone":
            self.problem = load_problem(ROOT / "test/data/nonlinear/drone.yaml", overrides)
        else:
            body = "body={position: [x, z], radius: 0.05}"
            self.problem = bundled("planar_quadrotor", body, *overrides)
        self.agent = SafeAgent(self.problem)
        self.agent.controller.planning_time = 1e3 if is_node else None
        self._slope = _drone if name == "drone" else _quadrotor
        self._gusts = lingering(np.ones(3), np.random.default_rng(seed))
        self.path = [np.array(self.problem.simulation.initial_state)]
        self.modes = Counter()

    @property
    def state(self):
        return self.path[-1]

    @property
    def places(self):
        return np.array(self.path)[:, : self.problem.dimension]

    def fly(self, samples, desired=None):
        """Close the loop for some samples, by the midpoint rule."""
        step = self.problem.sample_time / MOMENTS
        for _ in range(samples):
            command = self.agent.step(self.state, desired)
            self.modes[str(self.agent.mode)] += 1
            gusts = next(self._gusts)
            for _ in range(MOMENTS):
                halfway = self.state + step / 2 * self._slope(self.state, command, gusts)
                self.path.append(self.state + step * self._slope(halfway, command, gusts))

    def gap_to_ball(self, centre, radius):
        """Return the least distance of the body from a ball so far."""
        return (
            np.linalg.norm(self.places - centre, axis=1).min() - radius - self.problem.body.radius
        )
