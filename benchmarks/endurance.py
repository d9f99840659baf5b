"""Whether any role's memory or time a step grows over a million steps of learning."""

from __future__ import annotations

import gc
import resource
import sys
import time
import types
from collections import Counter
from collections.abc import Callable
from typing import Any

from threadpoolctl import threadpool_limits

from benchmarks.common import plant, print_table
from safe_rlmpc_ros import SafeAgent
from safe_rlmpc_ros.loop.recorder import Recorder
from safe_rlmpc_ros.simulation.plant import Plant

STEPS, PARTS = 1_000_000, 10
ROLES = ("controller", "learner", "supervisor")


def reachable_bytes(root: object) -> int:
    """Return the size of everything that an object holds, code aside."""
    seen, stack, total = set(), [root], 0
    while stack:
        item = stack.pop()
        if id(item) not in seen and not isinstance(
            item, (type, types.ModuleType, types.FunctionType)
        ):
            seen.add(id(item))
            total += sys.getsizeof(item)
            stack += gc.get_referents(item)
    return total


def main() -> None:
    """Print each role's time a step and size, for every tenth of the run."""
    problem, seconds = plant("double_integrator"), Counter[str]()
    recorder = Recorder(problem)
    agent, simulated = SafeAgent(problem, listener=recorder), Plant(problem)

    def clocked(role: str, method: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            start = time.process_time()
            result = method(*arguments)
            seconds[role] += time.process_time() - start
            return result

        return call

    for role, name in [
        *((role, "receive") for role in ROLES),
        ("controller", "act"),
        ("controller", "report"),
    ]:
        setattr(getattr(agent, role), name, clocked(role, getattr(getattr(agent, role), name)))

    def part(number: int) -> tuple[object, ...]:
        seconds.clear()
        for _ in range(STEPS // PARTS):
            simulated.step(agent.step(simulated.state))
        return (
            f"{number * STEPS // PARTS:,}",
            *(1e6 * seconds[role] * PARTS / STEPS for role in ROLES),
            *(reachable_bytes(getattr(agent, role)) / 1e3 for role in ROLES),
            resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3,
            recorder.counts["violations"],
        )

    header = (*(f"{role}, µs" for role in ROLES), *(f"{role}, kB" for role in ROLES))
    with threadpool_limits(1):
        rows = map(part, range(1, PARTS + 1))
        print_table("A long run", ("Steps", *header, "Process peak, MB", "Violations"), rows)


if __name__ == "__main__":
    main()
