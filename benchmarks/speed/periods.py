"""The controller's whole sample on every shipped problem, as a share of its sample time.

A sample is `Controller.act` and `Controller.report`, in the processor time of their thread. Each
problem works one day with its first parameters, one while it learns, and one with what it learned.
The day is the file's schedule, or else the file's target and its mirror image in turn. The work of
the learner and the supervisor, and the building of a candidate, are not counted: on the nodes,
other processes and another thread do those.
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.support.common import ROOT, print_table
from safe_rlmpc_ros import Problem, SafeAgent, load_problem
from safe_rlmpc_ros.loop.record.recorder import Recorder
from safe_rlmpc_ros.mpc.family import family_of
from safe_rlmpc_ros.problem.simulation import ScheduleEntry
from safe_rlmpc_ros.simulation.closed_loop import run_agent
from safe_rlmpc_ros.simulation.plant import Plant, initial_state

CONFIG = ROOT / "config"
# These are the settings of nodes, and no problems.
NOT_PROBLEMS = CONFIG / "ros"
DAYS = {"first": False, "learning": True, "learned": False}
SAMPLES = 300
TARGETS = 4
MOST_SHARE = 0.5


@dataclass
class Day:
    """One problem's day in one phase of learning, with the seconds of each sample."""

    name: str
    phase: str
    sample_time: float
    seconds: list[float]
    violations: int

    @property
    def share(self) -> float:
        """The 99th percentile over the sample time."""
        return float(np.percentile(self.seconds, 99)) / self.sample_time

    def row(self) -> tuple[object, ...]:
        """Return the cells of the table."""
        median = float(np.median(self.seconds))
        milliseconds = (1e3 * median, 1e3 * self.share * self.sample_time, 1e3 * self.sample_time)
        shares = (100 * median / self.sample_time, 100 * self.share)
        return (self.name, self.phase, len(self.seconds), *milliseconds, *shares, self.violations)


def shipped() -> dict[str, Path]:
    """Return every shipped problem's file, by its path below `config` without the suffix."""
    paths = sorted(path for path in CONFIG.rglob("*.yaml") if NOT_PROBLEMS not in path.parents)
    return {path.relative_to(CONFIG).with_suffix("").as_posix(): path for path in paths}


def chosen_problems(parser: argparse.ArgumentParser, names: list[str]) -> dict[str, Path]:
    """Return the shipped problems with these names or in these folders, or else all of them."""
    problems = shipped()
    chosen = {}
    for given in names:
        found = [name for name in problems if given in (name, name[: name.find("/") + 1])]
        if not found:
            parser.error(f"{given} is none of {', '.join(problems)}")
        chosen |= {name: problems[name] for name in found}
    return chosen or problems


def with_a_day(problem: Problem, samples: int) -> Problem:
    """Return the problem with a schedule of targets, unless it has one or follows no target."""
    if problem.simulation.schedule or family_of(problem).steering is None:
        return problem
    start = initial_state(problem)
    target = problem.cost.state_target
    if np.allclose(target, start):
        # Nothing would move, so head for a limit of the state that the cost weighs most.
        lower, upper = (side[: len(start)] for side in problem.limits.box)
        index = int(np.argmax(np.diag(problem.cost.state_weight) * np.isfinite(upper - lower)))
        target = np.where(np.arange(len(start)) == index, np.nan_to_num(upper, posinf=1.0), start)
    mirrored = start - (target - start)
    if getattr(problem, "quaternions", ()):
        mirrored = start
    entries = [ScheduleEntry(samples // TARGETS, target=each) for each in (target, mirrored)]
    schedule = tuple(entries * (TARGETS // 2))
    return replace(problem, simulation=replace(problem.simulation, schedule=schedule))


def timed(function: Callable[..., Any], seconds: list[float]) -> Callable[..., Any]:
    """Return `function`, which also appends the time of each call to `seconds`."""

    def call(*arguments: Any) -> Any:
        started = time.thread_time()
        result = function(*arguments)
        seconds.append(time.thread_time() - started)
        return result

    return call


def days(name: str, path: Path, samples: int, seed: int, is_node: bool) -> Iterator[Day]:
    """Run one agent on one plant through the three days."""
    problem = with_a_day(load_problem(path), samples)
    if is_node:
        problem = replace(problem, mpc=replace(problem.mpc, time_limit=problem.sample_time))
    plant = Plant(problem, seed)
    recorder = Recorder(problem, judge=plant.judge)
    agent = SafeAgent(problem, seed, listener=recorder, simulated=True)
    acting: list[float] = []
    reporting: list[float] = []
    agent.controller.act = timed(agent.controller.act, acting)
    agent.controller.report = timed(agent.controller.report, reporting)
    cycle = problem.simulation.cycle or 1
    for phase, is_learning in DAYS.items():
        agent.deliver(agent.supervisor.set_paused(not is_learning))
        before = recorder.counts["violations"]
        acting.clear()
        reporting.clear()
        # Whole cycles, since the schedule's obstacles go on from one day to the next.
        run_agent(agent, plant, range(cycle * max(samples // cycle, 1)))
        violations = recorder.counts["violations"] - before
        seconds = np.add(acting, reporting).tolist()
        yield Day(name, phase, problem.sample_time, seconds, violations)


def main() -> None:
    """Print the table, and then the days that take more than half of the sample time."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="such as cart_pole, arms/ur5 or arms/")
    parser.add_argument(
        "--samples", type=int, default=SAMPLES, help="in a day, but at least a whole schedule"
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--as-node", action="store_true", help="with the nodes' mpc.time_limit of one sample"
    )
    arguments = parser.parse_args()
    if arguments.samples < TARGETS:
        parser.error(f"--samples must be at least {TARGETS}")
    problems = chosen_problems(parser, arguments.names)
    done: list[Day] = []

    def rows() -> Iterator[tuple[object, ...]]:
        for name, path in problems.items():
            for day in days(name, path, arguments.samples, arguments.seed, arguments.as_node):
                done.append(day)
                yield day.row()

    header = ("Problem", "Parameters", "Samples", "Median, ms", "99th, ms", "Sample time, ms")
    header += ("Median, %", "99th, %", "Violations")
    with threadpool_limits(1):
        print_table("The controller's whole sample", header, rows())
    slow = [f"{day.name} ({day.phase}, {day.share:.0%})" for day in done if day.share > MOST_SHARE]
    print(f"\nOver half of the sample time at the 99th percentile: {', '.join(slow) or 'none'}.")


if __name__ == "__main__":
    main()
