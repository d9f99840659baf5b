"""How building a tube, solving and one update grow with the horizon and with the states."""

from __future__ import annotations

import time
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.support.common import mass_chain, print_table
from safe_rlmpc_ros import Problem, SafeAgent, TubeMpc
from safe_rlmpc_ros.simulation.plant import Plant
from safe_rlmpc_ros.simulation.starts import feasible_start

SIZES = [(4, horizon) for horizon in (10, 50, 200, 500)] + [(n, 50) for n in (2, 12, 24, 40)]
UPDATES = 8


def build_seconds(problem: Problem) -> float:
    """Time everything from new weights to a ready solver."""
    theta = TubeMpc(problem).parameters
    seconds = []
    for factor in (1.1, 1.2, 1.3):
        start = time.perf_counter()
        TubeMpc(problem, replace(theta, H=factor * theta.H)).prepare()
        seconds.append(time.perf_counter() - start)
    return float(np.median(seconds))


def solve_seconds(problem: Problem) -> tuple[float, float]:
    """Time solves with no limit active, and with some, each from an unrelated state."""
    mpc = TubeMpc(problem, None)
    generator = np.random.default_rng(0)
    mpc.prepare()
    corner = np.sign(generator.normal(size=(40, len(problem.states))))
    states = [0.01 * corner[0]] * 20 + [feasible_start(mpc, generator) for _ in range(10)]
    seconds: dict[bool, list[float]] = {False: [], True: []}
    for state in [*states, *(0.85 * corner)]:
        start = time.perf_counter()
        solution = mpc.solve(state)
        if solution.feasible:
            seconds[solution.optimum is not None].append(time.perf_counter() - start)
    return float(np.median(seconds[False])), float(np.median(seconds[True]))


def update_seconds(problem: Problem) -> tuple[float, float]:
    """Time the steps that hold an update: the learner's, the supervisor's and the controller's."""
    agent = SafeAgent(problem)
    simulated = Plant(problem)
    seconds = []
    for _ in range(UPDATES * problem.learning.batch + 2):
        start = time.perf_counter()
        action = agent.step(simulated.state)
        seconds.append(time.perf_counter() - start)
        simulated.step(action)
    updates = seconds[problem.learning.batch :: problem.learning.batch]
    return float(np.median(updates)), max(updates)


def row(states: int, horizon: int) -> tuple:
    """Return the figures for one size, in ms."""
    problem = mass_chain(states, horizon)
    build = build_seconds(problem)
    solve, active_solve = solve_seconds(problem)
    update, slowest_update = update_seconds(problem)
    seconds = (build, solve, active_solve, update, slowest_update)
    return states, horizon, *(1e3 * each for each in seconds)


def main() -> None:
    """Print the table."""
    with threadpool_limits(1):
        print_table(
            "Growth on a chain of masses, in ms",
            ("States", "Horizon", "Build", "Solve", "Solve, active", "Update", "Slowest update"),
            (row(states, horizon) for states, horizon in SIZES),
        )


if __name__ == "__main__":
    main()
