"""Logs of the robots in `sensed_days`, steered by a plain regulator that is not the package's."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.linalg import expm, solve_discrete_are

from safe_rlmpc_ros import Batch, Problem
from safe_rlmpc_ros.arrays import Array
from scenarios.sensed_days import TruePlant

# How far each machine's first states sway, and each input is shaken, at a vigour of one.
SWAYS = {"cart_pole": [0.3], "two_link_arm": [0.5, 0.5], "planar_quadrotor": [0.3, 0.3]}
SHAKES = {"cart_pole": 0.2, "two_link_arm": 0.3, "planar_quadrotor": 0.004}
# In radians a sample.
SWAY_RATE = 0.06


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
    sway = vigour * np.array(SWAYS[name])
    pending = holding
    states, measurements, commands = [], [], []
    for k in range(samples + 1):
        event(k, plant)
        estimate = plant.state + 0.02 * (upper - lower)[:n] * generator.uniform(-1, 1, n)
        states.append(np.append(estimate, pending))
        measurements.append(plant.measurement)
        error = np.append(plant.state - machine.start, pending - holding)
        error[: len(sway)] -= sway * np.sin(SWAY_RATE * k * (1 + np.arange(len(sway)) / 2))
        shake = vigour * SHAKES[name] * generator.uniform(-1, 1, len(holding))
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
