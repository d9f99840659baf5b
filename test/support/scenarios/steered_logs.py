"""Logs of robots with encoders, steered by a plain regulator that is not the package's."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import yaml
from scipy.linalg import expm, solve_discrete_are

from safe_rlmpc_ros import Batch, Problem, load_problem
from safe_rlmpc_ros.arrays import Array
from scenarios.sensed_days import MACHINES, Machine, TruePlant, sensed_problem

# How far each machine's first states sway, and each input is shaken, at a vigour of one.
SWAYS = {
    "cart_pole": ([0.3], 0.2),
    "two_link_arm": ([2.0, 2.0], 1.2),
    "planar_quadrotor": ([0.3, 0.3], 0.004),
    "slider": ([0.5], 1.0),
}
# In radians a sample.
SWAY_RATE = 0.06

# A fourth machine, whose controller is quick to build.
SLIDER_FILE = """
version: 1
name: slider
sample_time: 0.05
states: [position, velocity]
inputs: [force]
sensors: {position: {noise: 1.0e-4}}
model:
  delay: 1
  lag: {min: 0.02, max: 0.06}
  continuous: true
  unknowns: {mass: {min: 0.8, max: 1.4}}
  disturbances: {push: 0.02}
  equations:
    position: velocity
    velocity: (force + push - 0.3 * velocity - 0.5 * sin(position)) / mass
constraints: {position: [-1, 1], velocity: [-1, 1], force: [-3, 3]}
cost: {state_weight: [10, 0.1], input_weight: [0.1], state_target: [1.2, 0]}
noise: {min: [-1.0e-5, -1.0e-4], max: [1.0e-5, 1.0e-4]}
safety: {idle_command: [0]}
mpc: {horizon: 20}
simulation: {initial_state: [0, 0], unknowns: {mass: 1.25, lag: 0.05}}
"""


def slider(state, force, push, truth):
    position, velocity = state
    pull = 0.3 * velocity + 0.5 * math.sin(position)
    return velocity, (force[0] + push[0] - pull) / truth["mass"]


SLIDER = Machine(
    slope=slider,
    truth={"mass": 1.25, "lag": 0.05},
    start=(0.0, 0.0),
    holding=lambda _: [0.0],
    pushes=(0.02,),
    rubbing=(1,),
    counts={0: 2e-4},
    samples=60,
    targets=[[0.6], [-0.6], [1.2], [-1.2]],
)


def problem_and_plant(name: str, seed: int = 0, **truth: float) -> tuple[Problem, TruePlant]:
    """Return a machine's problem, and its true plant with any other unknowns."""
    is_slider = name == "slider"
    problem = load_problem(yaml.safe_load(SLIDER_FILE)) if is_slider else sensed_problem(name)
    machine = SLIDER if is_slider else MACHINES[name]
    return problem, TruePlant(machine, seed, truth, sample_time=problem.sample_time)


def regulator(plant: TruePlant, problem: Problem) -> Array:
    """Return the gain on (state, pending command) of an LQR for the true plant at its start."""
    machine = plant.machine
    n = len(machine.start)
    point = np.append(machine.start, machine.holding(plant.truth))
    size = len(point)

    def slope(z):
        return np.array(machine.slope(z[:n], z[n:], [0.0, 0.0], plant.truth))

    rates = np.zeros((size, size))
    rates[:n] = np.transpose([slope(point + h) - slope(point - h) for h in 1e-6 * np.eye(size)])
    A = expm(rates / 2e-6 * problem.sample_time)
    A[n:] = 0.0
    B = np.eye(size)[:, n:]
    lower, upper = problem.limits.box
    weights = (upper - lower) ** -2.0
    R = 30 * np.diag(weights[n:])
    weights[: len(machine.targets[0])] *= 10
    P = solve_discrete_are(A, B, np.diag(weights), R)
    return np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)


def steered_log(
    name: str,
    problem: Problem,
    plant: TruePlant,
    samples: int,
    vigour: float = 1.0,
    event: Callable[[int, TruePlant], None] = lambda *_: None,
) -> Batch:
    """Sway a plant about its start. The states in the log are poor estimates, as a filter's are."""
    generator = np.random.default_rng(0)
    machine = plant.machine
    gain = regulator(plant, problem)
    holding = np.array(machine.holding(plant.truth))
    n = len(machine.start)
    lower, upper = problem.limits.box
    sway, shaking = (vigour * np.array(each) for each in SWAYS[name])
    pending = holding
    states, measurements, commands = [], [], []
    for k in range(samples + 1):
        event(k, plant)
        estimate = plant.state + 0.02 * (upper - lower)[:n] * generator.uniform(-1, 1, n)
        states.append(np.append(estimate, pending))
        measurements.append(plant.measurement)
        error = np.append(plant.state - machine.start, pending - holding)
        error[: len(sway)] -= sway * np.sin(SWAY_RATE * k * (1 + np.arange(len(sway)) / 2))
        shake = shaking * generator.uniform(-1, 1, len(holding))
        pending = np.clip(holding - gain @ error + shake, lower[n:], upper[n:])
        commands.append(pending)
        plant.step(pending)
    return Batch(
        states=np.array(states[:-1]),
        actions=np.array(commands[:-1]),
        next_states=np.array(states[1:]),
        target=problem.cost.state_target,
        measurements=np.array(measurements[1:]),
        sequence=np.arange(1, samples + 1),
    )
