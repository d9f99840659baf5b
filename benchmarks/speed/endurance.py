"""Whether any role's memory or time a step grows over a long run of learning.

    python -m benchmarks.speed.endurance [--share 1.0]

A role's size includes the problem, which all three share, and whatever that keeps.
"""

from __future__ import annotations

import argparse
import gc
import math
import resource
import sys
import time
import types
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.support.common import plant, print_table
from safe_rlmpc_ros import SafeAgent
from safe_rlmpc_ros.loop.record.recorder import Recorder
from safe_rlmpc_ros.simulation.plant import Plant

PARTS = 5
ROLES = ("controller", "learner", "supervisor")


@dataclass(frozen=True)
class Day:
    """A bundled problem, and the first state's target at each step if it moves."""

    title: str
    name: str
    steps: int
    target: Callable[[int], float] | None = None
    is_cost_measured: bool = False


def stream(step: int) -> float:
    """Return a target that is new at every step, and never repeats."""
    return 0.5 * math.sin(step / 100)


def jumps(step: int) -> float:
    """Return a target that jumps to a new place every 150 steps."""
    return 0.5 * math.sin(step // 150 * 2)


DAYS = (
    Day("One target", "double_integrator", 500_000),
    Day("Streaming targets", "double_integrator", 200_000, stream),
    Day(
        "A measured cost, and targets that jump",
        "double_integrator",
        100_000,
        jumps,
        is_cost_measured=True,
    ),
    Day("Equations, and streaming targets", "cart_pole", 20_000, stream),
)


def reachable_bytes(root: object) -> int:
    """Return the size of everything that an object holds, code aside."""
    seen = set()
    stack = [root]
    total = 0
    while stack:
        item = stack.pop()
        is_code = isinstance(item, (type, types.ModuleType, types.FunctionType))
        if not is_code and id(item) not in seen:
            seen.add(id(item))
            total += sys.getsizeof(item)
            stack += gc.get_referents(item)
    return total


def resident_bytes() -> int:
    """Return the process's resident memory, which shows what C libraries hold too."""
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize()


def clock_roles(agent: SafeAgent) -> Counter[str]:
    """Return a counter to which each role adds its processor time from now on."""
    seconds = Counter[str]()

    def clocked(role: str, method: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            start = time.process_time()
            result = method(*arguments)
            seconds[role] += time.process_time() - start
            return result

        return call

    methods = [(role, "receive") for role in ROLES]
    for role, name in [*methods, ("controller", "act"), ("controller", "report")]:
        owner = getattr(agent, role)
        setattr(owner, name, clocked(role, getattr(owner, name)))
    return seconds


def rows(day: Day, length: int) -> Iterator[tuple[object, ...]]:
    """Yield each role's time a step and size, after every `length` steps."""
    overrides = ["cost.measured=true"] if day.is_cost_measured else []
    problem = plant(day.name, *overrides)
    recorder = Recorder(problem)
    generator = np.random.default_rng(0)
    agent = SafeAgent(problem, listener=recorder)
    simulated = Plant(problem)
    seconds = clock_roles(agent)
    target = problem.cost.state_target.copy()
    cost = None
    for end in range(length, PARTS * length + 1, length):
        seconds.clear()
        for step in range(end - length, end):
            if day.target is not None:
                target[0] = day.target(step)
                agent.set_target(target)
            if day.is_cost_measured:
                cost = abs(simulated.state[0] - target[0] - 0.1) + generator.normal(0, 0.05)
            simulated.step(agent.step(simulated.state, cost=cost))
        yield (
            f"{end:,}",
            *(1e6 * seconds[role] / length for role in ROLES),
            *(reachable_bytes(getattr(agent, role)) / 1e3 for role in ROLES),
            resident_bytes() / 1e6,
            recorder.counts["updates_applied"],
            recorder.counts["violations"],
        )


def main() -> None:
    """Print a table for each of `DAYS`."""
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--share", type=float, default=1.0, help="of the usual number of steps")
    share = parser.parse_args().share
    times = [f"{role}, µs" for role in ROLES]
    sizes = [f"{role}, kB" for role in ROLES]
    header = ("Steps", *times, *sizes, "Process, MB", "Switches", "Violations")
    with threadpool_limits(1):
        for day in DAYS:
            print_table(day.title, header, rows(day, math.ceil(share * day.steps / PARTS)))


if __name__ == "__main__":
    main()
