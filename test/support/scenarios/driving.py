"""Tasks on plants that share no code with the package's simulator, judged on their true states."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from safe_rlmpc_ros import Problem, SafeAgent, load_problem
from safe_rlmpc_ros.arrays import Array
from scenarios import ROOT
from scenarios.days import lingering

# From a state and a command to the next state, and from a sample and its state to a command.
Physics = Callable[[Array, Array], Array]
Driver = Callable[[int, Array], Array | None]
ENCODER = (
    "sensors={position: {noise: 0.0005}}",
    "signals.state.fields=['position[slider]']",
    "noise={min: [-0.0002, -0.008], max: [0.0002, 0.008]}",
)


def bundled(name: str, *overrides: str) -> Problem:
    """Return one of the bundled problems."""
    return load_problem(ROOT / "config" / f"{name}.yaml", overrides)


@dataclass
class Drive:
    """The true states and the commands of a run, one row a sample. No desired command is NaN."""

    agent: SafeAgent
    states: Array
    actions: Array
    desired: Array
    modes: Counter[str]

    @property
    def violations(self) -> int:
        """In how many samples a limit on a state, an input or a rate is broken."""
        problem = self.agent.problem
        limits = problem.limits
        before = np.vstack([problem.safety.idle_command, self.actions])
        margins = [
            limits.margins(self.states, self.actions),
            limits.input_step - np.abs(np.diff(before, axis=0)),
        ]
        if limits.expressions is not None:
            margins.append(limits.expressions.margins(self.states, self.actions))
        return int((np.hstack(margins) < 0).any(axis=1).sum())

    @property
    def changes(self) -> Array:
        """By how much the filter changed each desired command."""
        return np.abs(self.actions - self.desired).max(axis=1)


def drive(
    agent: SafeAgent,
    physics: Physics,
    start: Array,
    steps: int,
    driver: Driver = lambda *_: None,
    sensor: Callable[[Array], Array] = lambda state: state,
) -> Drive:
    """Close the loop for some samples."""
    state = np.array(start, dtype=float)
    rows = []
    modes = Counter[str]()
    pending = [agent.problem.safety.idle_command] * agent.problem.delay
    for sample in range(steps):
        desired = driver(sample, state)
        action = agent.step(sensor(state), desired)
        pending.append(action)
        rows.append((state, action, np.nan * action if desired is None else desired))
        modes[agent.mode] += 1
        state = physics(state, pending.pop(0))
    return Drive(agent, *map(np.array, zip(*rows, strict=True)), modes)


def linear(problem: Problem, noise: Iterator[Array]) -> Physics:
    """Return the problem's matrices, with `noise`."""
    A = problem.model.A
    B = problem.model.B
    offset = problem.model.offset
    return lambda state, action: A @ state + B @ action + offset + next(noise)


def corners(problem: Problem, seed: int = 0) -> Iterator[Array]:
    """Yield corners of the first noise set, each for a while."""
    from safe_rlmpc_ros import Polytope

    noise = Polytope(**vars(problem.noise.first))
    generator = np.random.default_rng(seed)
    while True:
        direction = generator.normal(size=(1, len(problem.states))) / (noise.radius + 1e-300)
        yield from itertools.repeat(noise.maximise(direction).point[0], generator.geometric(0.1))


def equations(problem: Problem, unknowns: Array | None = None, seed: int = 0) -> Physics:
    """Return the equations, finely integrated, under disturbances that linger at their corners."""
    model = problem.equations
    pushes = lingering(model.half_widths, np.random.default_rng(seed))
    true = np.array(problem.simulation.unknowns if unknowns is None else unknowns, dtype=float)
    return lambda state, action: model.advance(state, action, next(pushes), true)[0]


def wheels(speed_gain: float, turn_gain: float, seed: int = 0) -> Physics:
    """Return the base of diff_drive.yaml as exact arcs, with its heading within ±π."""
    slips = lingering(np.array([0.03, 0.05, 0.05]), np.random.default_rng(seed))

    def step(state: Array, action: Array) -> Array:
        slip, skid, veer = next(slips)
        speed, turn = 0.1 * action
        angle = (turn_gain + skid) * turn + veer * speed
        chord = (speed_gain + slip) * speed * np.sinc(angle / (2 * np.pi))
        place = complex(*state[:2]) + chord * np.exp(1j * (state[2] + angle / 2))
        return np.array([place.real, place.imag, np.angle(np.exp(1j * (state[2] + angle)))])

    return step


def at_random(problem: Problem, seed: int = 0) -> Driver:
    """Return a driver who wants any command within the limits."""
    generator = np.random.default_rng(seed)
    limits = problem.limits
    return lambda *_: generator.uniform(limits.input_min, limits.input_max)


def full_throttle(problem: Problem, samples: int) -> Driver:
    """Return a driver who holds each corner of the input limits for some samples."""
    limits = problem.limits
    bits = np.arange(len(problem.inputs))
    return lambda sample, _: np.where(
        (sample // samples >> bits) % 2, limits.input_min, limits.input_max
    )


def circle(problem: Problem, centre: tuple[float, float], radius: float, samples: int) -> Array:
    """Return one turn each 4 s in the first two states, with their rates in the second half."""
    angles = np.pi / 2 * problem.sample_time * np.arange(samples)
    half = len(problem.states) // 2
    rows = np.zeros((samples, len(problem.states)))
    rows[:, :2] = centre + radius * np.column_stack([-np.cos(angles), np.sin(angles)])
    rows[:, half : half + 2] = (
        radius * np.pi / 2 * np.column_stack([np.sin(angles), np.cos(angles)])
    )
    return rows


def sine(samples: int, amplitude: float = 0.3) -> Array:
    """Return 0.3 Hz for forward_command.yaml's slider."""
    rate = 2 * np.pi * 0.3
    angles = rate * 0.02 * np.arange(samples)
    return amplitude * np.column_stack([np.sin(angles), rate * np.cos(angles)])


def straight_path(speed: float) -> Array:
    """Return 3 m along x, through diff_drive.yaml's pillar."""
    return np.outer(np.linspace(0, 3, round(30 / speed) + 1), [1, 0, 0])


def worst_sequence(problem: Problem, target: Array, steps: int) -> Array:
    """Return the signs of (w, sensor's error) that drive the first state highest in `steps`.

    They come from the closed loop's response to one pulse of each, at rest at `target`.
    """
    n = len(target)
    bounds = np.append(problem.noise.first.m[: len(target)], 0.0005)

    def response(pulse: Array) -> Array:
        agent = SafeAgent(problem)
        settle = 20
        agent.set_target(target)
        pulses = np.outer(np.arange(settle + steps + 1) == settle, pulse)
        errors = iter(pulses[:, n:])
        physics = linear(problem, iter(pulses[:, :n]))
        run = drive(agent, physics, target, len(pulses), sensor=lambda s: s[:1] + next(errors))
        return run.states[settle + 1 :, 0] - target[0]

    return np.sign([response(pulse) for pulse in np.diag(bounds)]).T[::-1] * bounds
