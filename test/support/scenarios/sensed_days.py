"""A working day for three robots that have only encoders, and motors that lag.

Each true plant is written here from its mechanics, and shares no code with the package.
"""

from __future__ import annotations

import math
import time
from collections import Counter, deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from safe_rlmpc_ros import Problem, SafeAgent, load_problem
from safe_rlmpc_ros.arrays import Array
from scenarios import ROOT

G = 9.81
FINE_STEPS = 16
MEAN_LINGER = 15
# Dry friction takes this share of a disturbance's bound, and is whole from this speed on.
FRICTION_SHARE = 0.4
CREEP = 0.02


def cart_pole(state, drive, push, truth):
    _, angle, velocity, rate = state
    pole = 5.018591641
    moment = pole * 0.3000004167
    inertia = 0.6404242692
    lean = angle + 0.0016666651
    total = truth["cart"] + pole
    coupling = moment * math.cos(lean)
    force = 100 * drive[0] + push[0] - velocity + moment * math.sin(lean) * rate**2
    torque = moment * G * math.sin(lean) - rate
    determinant = total * inertia - coupling**2
    along = (inertia * force - coupling * torque) / determinant
    around = (total * torque - coupling * force) / determinant
    return velocity, rate, along, around


def two_link_arm(state, torques, ripple, truth):
    """Links of 0.4 m and 0.3 m, with the load at the tip."""
    shoulder, elbow, first, second = state
    load = truth["load"]
    moment = 0.15 + 0.3 * load
    outer = 0.0325 + 0.3**2 * load
    shared = 0.4 * moment * math.cos(elbow)
    m11 = 0.11 + 0.4**2 * (1 + load) + 0.05 + outer + 2 * shared
    m12 = outer + shared
    m22 = outer + 0.05
    swing = 0.4 * moment * math.sin(elbow)
    weight = G * moment * math.cos(shoulder + elbow)
    upper = torques[0] + ripple[0] - 0.2 * first + swing * (2 * first * second + second**2)
    upper -= weight + G * (0.8 + 0.4 * load) * math.cos(shoulder)
    lower = torques[1] + ripple[1] - 0.2 * second - swing * first**2 - weight
    determinant = m11 * m22 - m12**2
    return (
        first,
        second,
        (m22 * upper - m12 * lower) / determinant,
        (m11 * lower - m12 * upper) / determinant,
    )


def planar_quadrotor(state, thrusts, gust, truth):
    _, _, pitch, vx, vz, rate = state
    lift = (thrusts[0] + thrusts[1]) / truth["mass"]
    spin = 0.02807 * (thrusts[1] - thrusts[0]) / truth["inertia"]
    return (
        vx,
        vz,
        rate,
        lift * math.sin(pitch) + gust[0],
        lift * math.cos(pitch) - G + gust[1],
        spin,
    )


@dataclass(frozen=True)
class Machine:
    """A robot and its day.

    Attributes:
        holding: From the truth to the inputs that keep it at `start`.
        pushes: The bound on each disturbance.
        rubbing: For each disturbance, the speed that its dry friction opposes.
        counts: By the index of each measured state, the size of one count.
        samples: For each target.
        targets: Their first entries. The rest are those of `start`.
    """

    slope: Callable
    truth: dict[str, float]
    start: tuple[float, ...]
    holding: Callable[[dict], list[float]]
    pushes: tuple[float, ...]
    rubbing: tuple[int, ...]
    counts: dict[int, float]
    samples: int
    targets: list[list[float]]


MACHINES = {
    "cart_pole": Machine(
        slope=cart_pole,
        truth={"cart": 12.566, "lag": 0.012},
        start=(0.0, -0.0016666651, 0.0, 0.0),
        holding=lambda _: [0.0],
        pushes=(2.0,),
        rubbing=(2,),
        counts={0: 0.1 / 4096, 1: math.tau / 4096},
        samples=200,
        targets=[[0.6], [-0.6], [1.2], [-1.2]],
    ),
    "two_link_arm": Machine(
        slope=two_link_arm,
        truth={"load": 0.6, "lag": 0.008},
        start=(-math.pi / 2, 0.0, 0.0, 0.0),
        holding=lambda _: [0.0, 0.0],
        pushes=(0.15, 0.1),
        rubbing=(2, 3),
        counts={0: math.tau / 4096, 1: math.tau / 4096},
        samples=150,
        targets=[[0, 0], [1, -1.5], [-1, 2.4], [1.5, 0]],
    ),
    "planar_quadrotor": Machine(
        slope=planar_quadrotor,
        truth={"mass": 0.032, "inertia": 1.6e-5, "lag": 0.033},
        start=(0.0, 1.0, 0.0, 0.0, 0.0, 0.0),
        holding=lambda truth: [truth["mass"] * G / 2] * 2,
        pushes=(0.1, 0.1),
        rubbing=(3, 4),
        counts={0: 2e-3, 1: 2e-3, 2: 4e-3, 5: 0.04},
        samples=200,
        targets=[[0.7, 1.5], [-1.3, 0.0], [1.3, 2.3]],
    ),
}


def sensed_problem(name: str, *overrides: str) -> Problem:
    """Return one of the bundled problems with sensors and a lag."""
    return load_problem(ROOT / "config" / "sensed" / f"{name}.yaml", overrides)


class TruePlant:
    """A machine with a sample of delay. Its pushes linger at their bounds, less dry friction.

    Args:
        machine: The robot.
        seed: For the pushes, and for where the encoders' counts begin.
        truth: Unknowns to have in place of the machine's own. The attribute may be changed.
        pending: The command that is on its way at the start. By default it holds the plant.
    """

    def __init__(self, machine, seed=0, truth=None, pending=None, sample_time=0.02):
        self.machine = machine
        self.truth = machine.truth | (truth or {})
        self.state = np.array(machine.start)
        self.motors = machine.holding(self.truth)
        self._pending = deque([self.motors if pending is None else list(pending)])
        self._step = sample_time / FINE_STEPS
        self._generator = np.random.default_rng(seed)
        self._counts = np.array(list(machine.counts.values()))
        self._zeros = self._generator.random(len(self._counts)) * self._counts
        self._signs = self._drawn_signs()

    @property
    def measurement(self) -> Array:
        """The middle of the count that each encoder is in."""
        exact = self.state[list(self.machine.counts)]
        return np.round((exact - self._zeros) / self._counts) * self._counts + self._zeros

    def step(self, command: Sequence[float]) -> None:
        """Advance by one sample."""
        self._pending.append([float(each) for each in command])
        acting = self._pending.popleft()
        if self._generator.random() < 1 / MEAN_LINGER:
            self._signs = self._drawn_signs()
        h = self._step
        left = math.exp(-h / 2 / self.truth["lag"])
        state = self.state.tolist()
        for _ in range(FINE_STEPS):
            halfway = _towards(acting, self.motors, left)
            after = _towards(acting, halfway, left)
            k1 = self._slope(state, self.motors)
            k2 = self._slope(_moved(state, k1, h / 2), halfway)
            k3 = self._slope(_moved(state, k2, h / 2), halfway)
            k4 = self._slope(_moved(state, k3, h), after)
            total = [a + 2 * b + 2 * c + d for a, b, c, d in zip(k1, k2, k3, k4, strict=True)]
            state = _moved(state, total, h / 6)
            self.motors = after
        self.state = np.array(state)

    def _drawn_signs(self):
        return self._generator.choice([-1.0, 1.0], len(self.machine.pushes)).tolist()

    def _slope(self, state, motors):
        machine = self.machine
        pushes = [
            bound * ((1 - FRICTION_SHARE) * sign - FRICTION_SHARE * math.tanh(state[i] / CREEP))
            for bound, sign, i in zip(machine.pushes, self._signs, machine.rubbing, strict=True)
        ]
        return machine.slope(state, motors, pushes, self.truth)


def _moved(state, slope, seconds):
    return [value + seconds * rate for value, rate in zip(state, slope, strict=True)]


def _towards(commands, outputs, left):
    return [goal + left * (now - goal) for goal, now in zip(commands, outputs, strict=True)]


@dataclass
class SensedDay:
    """How a day went, judged on the true plant.

    Attributes:
        violations: Samples whose true state or command broke a limit.
        misses: For each target, the distance of its given entries from the nearest values within
            the limits, at its last sample.
        lost: The unknowns whose range lacked the truth at some sample.
        seconds: The processor time of each `step`, learning included.
    """

    agent: SafeAgent
    states: list[Array] = field(default_factory=list)
    commands: list[Array] = field(default_factory=list)
    violations: int = 0
    modes: Counter[str] = field(default_factory=Counter)
    misses: list[float] = field(default_factory=list)
    lost: set[str] = field(default_factory=set)
    seconds: list[float] = field(default_factory=list)

    @property
    def widths(self) -> dict[str, float]:
        """Each range at the end, as a share of its first width."""
        ranges = self.agent.unknowns
        return {
            first.name: (ranges[first.name][1] - ranges[first.name][0]) / (first.high - first.low)
            for first in self.agent.problem.model.unknowns
        }


def sensed_day(
    name: str,
    seed: int = 0,
    *,
    problem: Problem | None = None,
    plant: TruePlant | None = None,
    targets: int | None = None,
    samples: int | None = None,
    event: Callable[[int, TruePlant, SafeAgent], None] = lambda *_: None,
    listener: Callable | None = None,
) -> SensedDay:
    """Run through a machine's first `targets`, and call `event` before each sample."""
    problem = problem or sensed_problem(name)
    plant = plant or TruePlant(MACHINES[name], seed)
    machine = plant.machine
    limits = problem.limits
    agent = SafeAgent(problem, seed, listener=listener)
    day = SensedDay(agent)
    for given in machine.targets[:targets]:
        target = np.append(given, machine.start[len(given) :])
        agent.set_target(target)
        for _ in range(samples or machine.samples):
            event(len(day.states), plant, agent)
            _sample(day, plant)
        miss = plant.state - np.clip(target, limits.state_min, limits.state_max)
        day.misses.append(float(np.linalg.norm(miss[: len(given)])))
    return day


def _sample(day: SensedDay, plant: TruePlant) -> None:
    agent = day.agent
    measurement = plant.measurement
    started = time.process_time()
    command = agent.step(measurement)
    day.seconds.append(time.process_time() - started)
    lower, upper = agent.problem.limits.box
    point = np.append(plant.state, command)
    day.violations += not ((lower <= point) & (point <= upper)).all()
    day.states.append(plant.state)
    day.commands.append(command)
    day.modes[agent.mode] += 1
    for name, (low, high) in agent.unknowns.items():
        if not low <= plant.truth[name] <= high:
            day.lost.add(name)
    plant.step(command)
