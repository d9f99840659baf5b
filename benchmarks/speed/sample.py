"""The controller's whole sample on the linear plants: until the command, and after it."""

from __future__ import annotations

import time

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.support.common import plant, print_table
from benchmarks.support.solve_times import FIGURES, figures
from safe_rlmpc_ros.loop.controller import Controller
from safe_rlmpc_ros.simulation.plant import Plant

# The state that is steered, and its amplitude. Each move is fast or far enough to meet limits.
MOVES = {"double_integrator": (0, 1.2), "afti16": (3, 8.0), "quadcopter": (2, 2.0)}
TASKS = ("still target", "moving target", "trajectory", "safety filter")
SAMPLES = 2400
UNTIMED = 100  # samples that come first, to warm up
PERIOD = 100  # samples in one cycle of the moving target
HELD = 20  # samples for which each desired command is held


def row(name: str, task: str) -> tuple:
    """Run one task. The filter is asked for random commands, anywhere within the input limits."""
    problem = plant(name)
    steered, amplitude = MOVES[name]
    controller = Controller(problem)
    simulated = Plant(problem)
    limits = problem.limits
    samples = np.arange(UNTIMED + SAMPLES + 2 * problem.mpc.horizon)
    path = np.tile(problem.mpc.state_reference, (len(samples), 1))
    path[:, steered] += amplitude * np.sin(2 * np.pi * samples / PERIOD)
    shape = (len(samples), len(problem.inputs))
    commands = np.random.default_rng(0).uniform(limits.input_min, limits.input_max, shape)
    if task == "trajectory":
        controller.set_trajectory(path)
    seconds = []
    optimal = 0
    for sample in range(UNTIMED + SAMPLES):
        if task == "moving target":
            controller.set_target(path[sample])
        desired = commands[sample // HELD] if task == "safety filter" else None
        start = time.perf_counter()
        command = controller.act(simulated.state, sample * problem.sample_time, desired)
        sent = time.perf_counter()
        controller.report()
        seconds.append((sent - start, time.perf_counter() - sent))
        optimal += sample >= UNTIMED and controller.mode == "optimal"
        simulated.step(command)
    acting, reporting = map(figures, np.transpose(seconds[UNTIMED:]))
    return problem.name, task, *acting, *reporting[:2], f"{optimal / SAMPLES:.1%}"


def main() -> None:
    """Print the table."""
    columns = [f"`act`, {each.lower()}" for each in FIGURES]
    columns += [f"`report`, {each.lower()}" for each in FIGURES[:2]]
    with threadpool_limits(1):
        print_table(
            "The controller's whole sample, in µs",
            ("Plant", "Task", *columns, "Optimal"),
            (row(name, task) for name in MOVES for task in TASKS),
        )


if __name__ == "__main__":
    main()
