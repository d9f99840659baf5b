"""A working day for each nonlinear plant: its targets in turn, under lingering disturbances."""

from __future__ import annotations

import itertools
import time
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from safe_rlmpc_ros import Problem, SafeAgent, load_problem
from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.loop.record.recorder import Recorder
from safe_rlmpc_ros.simulation.plant import Plant
from scenarios import ROOT

# The samples for each target, and the targets' first entries. The rest are zero.
DAYS = {
    "cart_pole": (100, [[0.8], [-0.8], [1.2], [-1.2]]),
    "two_link_arm": (100, [[0, 0], [1, -1.5], [-1, 1.5], [1.5, 0]]),
    "planar_quadrotor": (150, [[0.8, 1.5], [-1.3, 0], [1.3, 2.3]]),
    "tanks": (300, [[0, 0.25], [0, 0.5], [0, 0.08]]),
    "joint": (150, [[1], [-2.5], [2.5], [0]]),
    "quadrotor": (100, [[1, 1, 2], [-2.5, 1, 0], [2.5, -2.5, 3.5]]),
    "slider": (60, [[0.5], [-1.5], [1.5], [0]]),
}
MEAN_LINGER = 15
ARM_IN_MUJOCO = (
    "simulation.mujoco={file: mujoco/two_link_arm.xml, "
    "forces: {ripple1: shoulder, ripple2: elbow}, masses: {load: load}}"
)


def nonlinear_plant(name: str, *overrides: str) -> Problem:
    """Return a bundled problem, or one of the tests' own."""
    path = ROOT / "config" / f"{name}.yaml"
    other = ROOT / "test" / "data" / "nonlinear" / path.name
    return load_problem(path if path.exists() else other, overrides)


def cart_pole_in_mujoco() -> str:
    """Return the override that makes Gymnasium's file the plant, as it ships."""
    spec = find_spec("gymnasium")
    assert spec is not None and spec.origin is not None, "Gymnasium is not installed"
    file = Path(spec.origin).parent / "envs" / "mujoco" / "assets" / "inverted_pendulum.xml"
    return f"simulation.mujoco={{file: '{file}', forces: {{push: slider}}, masses: {{cart: cart}}}}"


@dataclass
class Day:
    """How a day went, judged on the plant's own states.

    Attributes:
        cost: The mean of the weighted state error.
        misses: For each target, how far its most weighted states ended from the nearest
            values within the limits.
        seconds: What each `step` took, learning included.
    """

    agent: SafeAgent
    summary: dict
    states: Array
    violations: int
    cost: float
    misses: list[float]
    modes: Counter[str]
    seconds: list[float]

    def width(self, truth: Array) -> float:
        """Return the widest range as a share of its first, or infinity if one misses the truth."""
        low, high = np.transpose(list(self.agent.unknowns.values()))
        equations = self.agent.problem.equations
        shares = (high - low) / (equations.high - equations.low)
        return float(shares.max()) if ((low <= truth) & (truth <= high)).all() else np.inf


def lingering(bound: Array, generator: np.random.Generator) -> Iterator[Array]:
    """Yield corners of the box |d| <= `bound`, each for a while."""
    while True:
        corner = bound * generator.choice([-1, 1], len(bound))
        yield from itertools.repeat(corner, generator.geometric(1 / MEAN_LINGER))


def work(
    problem: Problem,
    schedule: tuple[int, list],
    seed: int = 0,
    unknowns: Array | None = None,
    event: Callable[[int, Plant, SafeAgent], None] = lambda *_: None,
    folder: Path | None = None,
) -> Day:
    """Run through the targets, and call `event` before each sample."""
    recorder = Recorder(problem, folder)
    limits = problem.limits
    weight = problem.cost.state_weight
    agent = SafeAgent(problem, seed, listener=recorder)
    pushes = lingering(problem.equations.half_widths, np.random.default_rng(seed))
    plant = Plant(problem, seed, disturbances=pushes, unknowns=unknowns)
    states = []
    costs = []
    misses = []
    seconds = []
    modes = Counter[str]()
    violations = 0
    for start in schedule[1]:
        target = np.pad(start, (0, len(plant.state) - len(start)))
        agent.set_target(target)
        for _ in range(schedule[0]):
            event(len(states), plant, agent)
            state = plant.state
            started = time.perf_counter()
            action = agent.step(state)
            seconds.append(time.perf_counter() - started)
            plant.step(action)
            violations += not is_within(problem, state, action)
            states.append(state)
            costs.append((state - target) @ weight @ (state - target))
            modes[agent.mode] += 1
        miss = plant.state - np.clip(target, limits.state_min, limits.state_max)
        misses.append(float(np.linalg.norm(miss[weight.diagonal() == weight.max()])))
    agent.deliver([agent.controller.status()])
    recorder.close()
    cost = float(np.mean(costs))
    return Day(
        agent, recorder.summary(), np.array(states), violations, cost, misses, modes, seconds
    )


def is_within(problem: Problem, state: Array, action: Array) -> bool:
    """Say whether a sample keeps every limit."""
    limits = problem.limits
    margins = limits.margins(state, action)
    if limits.expressions is not None and not problem.delay:
        margins = np.append(margins, limits.expressions.margins(state, action))
    return bool((margins >= 0).all())
