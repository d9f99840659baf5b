"""The nonlinear controller's whole sample and its cost, beside release 0.2.0.

A sample is `Controller.act` and `Controller.report`, in the processor time of their thread. Each
package learns its own ranges in one day. Then each drives its own copy of the plant through the
same days with its parameters fixed, in turns of a few samples. "Holding" is a day on one target,
from that target, so its cost is only what the disturbances cause.
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from scenarios.days import DAYS, is_within, lingering, nonlinear_plant
from threadpoolctl import threadpool_limits

import safe_rlmpc_ros
from benchmarks.speed.release import released
from benchmarks.support.common import print_table
from safe_rlmpc_ros import Problem
from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.simulation.plant import Plant

COMMIT = "f29fec4"
PLANTS = ("cart_pole", "two_link_arm", "planar_quadrotor", "quadrotor")
# For each case: whether the ranges are learned, and whether the plant only holds one target.
CASES = {"learned": (True, False), "holding": (True, True), "first": (False, False)}
TURN = 10  # samples
LEARNING_SEED = 100


class Side:
    """One package's controller, and its record over several days."""

    def __init__(self, package: ModuleType, problem: Problem, parameters: Any) -> None:
        self._controller_type = import_module(f"{package.__name__}.loop.controller").Controller
        self._own_problem = own_problem(package, problem)
        self._problem = problem
        self._parameters = parameters
        self.seconds: list[float] = []
        self.costs: list[float] = []
        self.is_proved: list[bool] = []
        self.violations = 0

    def begin_day(self, seed: int) -> None:
        """Start a new controller on a new plant."""
        self.controller = self._controller_type(self._own_problem, self._parameters)
        self.plant = gusty_plant(self._problem, seed)

    def advance(self, target: Array) -> None:
        """Time one sample."""
        state = self.plant.state
        started = time.thread_time()
        action = self.controller.act(state, len(self.seconds) * self._problem.sample_time)
        self.controller.report()
        self.seconds.append(time.thread_time() - started)
        self.plant.step(action)
        error = state - target
        self.costs.append(error @ self._problem.cost.state_weight @ error)
        tube = self.controller.decision.tube
        self.is_proved.append(tube is not None and tube.is_proved)
        self.violations += not is_within(self._problem, state, action)


def own_problem(package: ModuleType, problem: Problem) -> Any:
    """Return a problem as a package ships it, or else as that package reads our file."""
    shipped = Path(package.__file__).parents[1] / "config" / Path(problem.source).name
    return package.load_problem(shipped if shipped.exists() else problem.source)


def gusty_plant(problem: Problem, seed: int) -> Plant:
    """Return the plant under disturbances that linger at their bounds."""
    pushes = lingering(problem.equations.half_widths, np.random.default_rng(seed))
    return Plant(problem, seed, disturbances=pushes)


def targets_of(name: str, problem: Problem) -> list[Array]:
    """Return the whole states that a day heads for."""
    return [np.pad(start, (0, len(problem.states) - len(start))) for start in DAYS[name][1]]


def learned(package: ModuleType, name: str, problem: Problem) -> Any:
    """Return a package's parameters after a day."""
    agent = package.SafeAgent(own_problem(package, problem), LEARNING_SEED)
    plant = gusty_plant(problem, LEARNING_SEED)
    for target in targets_of(name, problem):
        agent.set_target(target)
        for _ in range(DAYS[name][0]):
            plant.step(agent.step(plant.state))
    return agent.parameters


def run_day(sides: list[Side], targets: list[Array], samples: int, seed: int) -> None:
    """Let the sides take turns, so that the machine's load affects them alike."""
    for side in sides:
        side.begin_day(seed)
    for target in targets:
        for side in sides:
            side.controller.set_target(target)
        for _ in range(samples // TURN):
            for side in sides:
                for _ in range(TURN):
                    side.advance(target)


def figures(ours: Side, theirs: Side) -> tuple[object, ...]:
    """Return the cells of a row after its labels."""
    times = [
        np.array([np.median(seconds), np.mean(seconds), np.percentile(seconds, 99)])
        for seconds in (ours.seconds, theirs.seconds)
    ]
    return (
        *(1e3 * times[0]).tolist(),
        *(f"{ratio:.1f}×" for ratio in times[1] / times[0]),
        f"{np.mean(ours.costs) / np.mean(theirs.costs) - 1:+.1%}",
        f"{np.mean(ours.is_proved):.0%}, {np.mean(theirs.is_proved):.0%}",
        f"{ours.violations}, {theirs.violations}",
    )


def rows(release: ModuleType, name: str, cases: list[str], seeds: int) -> Iterator[tuple]:
    """Yield one plant's row for each case."""
    problem = nonlinear_plant(name)
    packages = (safe_rlmpc_ros, release)
    needs_learning = any(CASES[case][0] for case in cases)
    thetas = [learned(package, name, problem) if needs_learning else None for package in packages]
    for case in cases:
        is_learned, is_holding = CASES[case]
        sides = [
            Side(package, problem, theta if is_learned else None)
            for package, theta in zip(packages, thetas, strict=True)
        ]
        targets = targets_of(name, problem)
        if is_holding:
            targets = [Plant(problem).state] * len(targets)
        for seed in range(seeds):
            run_day(sides, targets, DAYS[name][0], seed)
        yield name, case, *figures(*sides)


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plants", nargs="+", choices=list(DAYS), default=PLANTS)
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES))
    parser.add_argument("--seeds", type=int, default=3, help="how many days each row has")
    arguments = parser.parse_args()
    if arguments.seeds < 1:
        parser.error("--seeds must be at least 1")
    header = ("Plant", "Case", "Median, ms", "Mean, ms", "99th, ms")
    header += ("Median, faster by", "Mean, faster by", "99th, faster by", "Change in cost")
    header += ("Proved: now, then", "Violations: now, then")
    with threadpool_limits(1), released(COMMIT) as release:
        if release is not None:
            table = (
                row
                for name in arguments.plants
                for row in rows(release, name, arguments.cases, arguments.seeds)
            )
            print_table(f"The controller's whole sample, beside commit {COMMIT}", header, table)


if __name__ == "__main__":
    main()
