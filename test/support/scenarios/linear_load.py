"""Linear models under a load that they do not know of, on plants that are integrated here."""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from safe_rlmpc_ros import Problem, SafeAgent, load_problem
from safe_rlmpc_ros.arrays import Array

TANKS = Path(__file__).resolve().parents[2] / "data" / "linear_tanks.yaml"
NO_CORRECTION = "mpc.offset_free=false"
NO_LEARNING = "learning.method=none"
PERIOD = 0.1
SUBSTEPS = 5
# In samples: when the load reverses, when its offset must be gone, and how many are averaged.
REVERSAL = 300
ALLOWED = 200
JUDGED = 50


@dataclass
class Run:
    """What the true plant did, one entry a sample."""

    agent: SafeAgent
    states: Array
    commands: Array
    wanted: Array
    modes: set[str]

    @property
    def offset(self) -> float:
        """The mean error of the cart's position at the end."""
        return float((self.states[:, 0] - self.wanted)[-JUDGED:].mean())

    @property
    def cost(self) -> float:
        """The mean stage cost, for the file's own target."""
        return float(self.agent.problem.cost.stage(self.states, self.commands).mean())

    @property
    def violations(self) -> int:
        """How many samples break a limit on the state."""
        limits = self.agent.problem.limits
        is_outside = (self.states < limits.state_min) | (self.states > limits.state_max)
        return int(is_outside.any(axis=1).sum())


@dataclass(frozen=True)
class Cart:
    """A cart that the model takes for 1 kg, under a force that reverses. The units are SI.

    Attributes:
        task: How the place is asked for: "file", "target", or "trajectory" for a slow ramp.
        noise: The bound on a further force, which is uniform and new in each sample.
        encoder: If not zero, only the position is measured, with an error up to this.
        spring: The stiffness that holds the cart to zero, which the model knows.
        friction: The force of dry friction in motion. At rest it holds a third more.
    """

    task: str = "file"
    place: float = 0.2
    mass: float = 1.15
    load: float = 0.3
    noise: float = 0.0
    delay: int = 0
    encoder: float = 0.0
    spring: float = 0.0
    friction: float = 0.0

    def problem(self, *overrides: str) -> Problem:
        """Return the problem, whose W covers the load and the wrong mass."""
        document = {
            "version": 1,
            "sample_time": PERIOD,
            "states": ["position", "velocity"],
            "inputs": ["force"],
            "model": {
                "continuous": True,
                "A": [[0, 1], [-self.spring, 0]],
                "B": [[0], [1]],
                "delay": self.delay,
            },
            "constraints": {"position": [-1, 1], "velocity": [-1.5, 1.5], "force": [-4, 4]},
            "cost": {
                "state_weight": [1, 0.1],
                "input_weight": [0.05],
                "state_target": [self.place if self.task == "file" else 0, 0],
            },
            "noise": {"min": [-0.004, -0.08], "max": [0.004, 0.08]},
            "mpc": {"horizon": 20},
            "safety": {"idle_command": [0]},
        }
        if self.encoder:
            document["sensors"] = {"position": {"noise": self.encoder}}
        return load_problem(document, overrides)

    def run(self, *overrides: str, samples: int = REVERSAL + ALLOWED, seed: int = 0) -> Run:
        """Start at rest at zero."""
        agent = SafeAgent(self.problem(*overrides), seed)
        wanted = np.full(samples, self.place)
        if self.task == "target":
            agent.set_target([self.place, 0])
        if self.task == "trajectory":
            ramp = np.linspace(0, self.place, 2 * samples)
            agent.set_trajectory(np.column_stack([ramp, np.gradient(ramp, PERIOD)]))
            wanted = ramp[:samples]
        generator = np.random.default_rng(seed)
        pending = deque([0.0] * self.delay)
        state = np.zeros(2)
        states = []
        commands = []
        modes = set()
        for sample in range(samples):
            error, push = generator.uniform(-1, 1, 2)
            command = agent.step(state[:1] + self.encoder * error if self.encoder else state)
            states.append(state)
            commands.append(command)
            modes.add(str(agent.mode))
            pending.append(command[0])
            load = self.load if sample < REVERSAL else -self.load
            state = self.after(state, pending.popleft() + load + self.noise * push)
        return Run(agent, np.array(states), np.array(commands), wanted, modes)

    def after(self, state: Array, force: float) -> Array:
        """Return the state one sample later, by the leapfrog rule."""
        position, velocity = state.tolist()
        step = PERIOD / SUBSTEPS
        for _ in range(SUBSTEPS):
            position += step / 2 * velocity
            driving = force - self.spring * position
            is_slow = abs(velocity) < step * self.friction
            if is_slow and abs(driving) < 4 / 3 * self.friction:
                velocity = 0.0
                continue
            rubbing = math.copysign(self.friction, driving if is_slow else velocity)
            velocity += step * (driving - rubbing) / self.mass
            position += step / 2 * velocity
        return np.array([position, velocity])


def tank_levels(level: float, *overrides: str, samples: int = 600) -> tuple[SafeAgent, Array]:
    """Steer two tanks that drain by Torricelli's law from 0.8 to `level`, and return the levels."""
    problem = load_problem(TANKS, ["cost.input_weight=[100]", *overrides])
    agent = SafeAgent(problem)
    agent.set_target([level, level])
    generator = np.random.default_rng(0)
    step = problem.sample_time / SUBSTEPS
    upper = 0.8
    lower = 0.8
    levels = []
    for error in generator.uniform(-1, 1, samples) * problem.sensor_bounds[0]:
        inflow = agent.step([lower + error])[0]
        for _ in range(SUBSTEPS):
            between = 0.03 * upper**0.5
            upper += step * (inflow - between)
            lower += step * (between - 0.03 * lower**0.5)
        levels.append((upper, lower))
    return agent, np.array(levels)
