"""A wheeled base whose pose is only known to within 2 cm and 0.03 rad, at a narrow gap."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from safe_rlmpc_ros import SafeAgent
from scenarios.rooms import Base, Room, rectangle

ERRORS = np.array([0.02, 0.02, 0.03])
SENSORS = "sensors={x: {noise: 0.02}, y: {noise: 0.02}, heading: {noise: 0.03}}"
NOISES = ("uniform", "flipping", "lingering")
GOAL = (3.2, 0.0, 0.0)
# The wall stands across the way at this x, and is this thick.
WALL = 1.6
THICKNESS = 0.4


def pose_errors(kind, seed):
    """Yield errors all over their bounds, or at them: anew each sample, or for about a second."""
    generator = np.random.default_rng([seed, 29])
    while True:
        if kind == "uniform":
            yield ERRORS * generator.uniform(-1, 1, 3)
        else:
            samples = generator.integers(3, 20) if kind == "lingering" else 1
            yield from [ERRORS * generator.choice([-1.0, 1.0], 3)] * samples


def width_of(body):
    """Return the body's width across its way."""
    sides = [y for _, y in body.get("footprint", [(0, 0)])]
    return max(sides) - min(sides) + 2 * body.get("radius", 0.0)


@dataclass
class Passage:
    """How a drive went, judged on the true pose and between the samples too.

    Attributes:
        arrival: The seconds after which the base was first within 10 cm of its goal.
    """

    agent: SafeAgent
    base: Base
    least_gap: float = math.inf
    arrival: float = math.inf
    commands: list = field(default_factory=list)
    modes: Counter = field(default_factory=Counter)

    @property
    def miss(self):
        """How far the base is from its goal."""
        return math.dist(self.base.pose[:2], GOAL[:2])


def through_a_gap(problem, body, seed, noise, spare=0.4, seconds=16.0, is_node=False):
    """Head for `GOAL` through a gap off to one side, which is `spare` metres wider than `body`."""
    generator = np.random.default_rng([seed, 31])
    middle = generator.uniform(-0.25, 0.25)
    reach = (width_of(body) + spare) / 2 + 1.0
    centres = {"left": middle + reach, "right": middle - reach}
    room = Room([rectangle(complex(WALL, y), THICKNESS, 2.0) for y in centres.values()])
    agent = SafeAgent(problem)
    agent.controller.planning_time = 1e3 if is_node else None
    boxes = {name: {"center": [WALL, y], "size": [THICKNESS, 2.0]} for name, y in centres.items()}
    agent.set_obstacles({name: {"box": box} for name, box in boxes.items()})
    agent.set_target(GOAL)
    passage = Passage(agent, Base([0.0, 0.0, generator.uniform(-0.5, 0.5)], seed, problem.delay))
    errors = pose_errors(noise, seed)
    for sample in range(round(seconds / problem.sample_time)):
        command = agent.step(passage.base.pose + next(errors))
        passage.commands.append(command)
        passage.modes[str(agent.mode)] += 1
        passage.least_gap = min(passage.least_gap, room.gap(passage.base.step(command), body))
        if passage.miss < 0.1:
            passage.arrival = min(passage.arrival, (sample + 1) * problem.sample_time)
    return passage
