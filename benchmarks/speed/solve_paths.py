"""Which closed-loop states need a solver, and how long a checked solve takes for each kind.

The states are those of `benchmarks.speed.solve`. Most need none, so a median over all of them says
little about the solver.
"""

from __future__ import annotations

import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.support.common import plant, print_table
from benchmarks.support.solve_times import PLANTS, closed_loop
from safe_rlmpc_ros import TubeMpc

FREE = "No limit binds"
REMEMBERED = "A remembered active set"
SOLVED = "The solver runs"


def rows(name: str) -> Iterator[tuple]:
    """Yield a row for all states, and one for each path that a solve can take."""
    problem = plant(name)
    earlier, episodes = closed_loop(TubeMpc(problem))
    mpc = TubeMpc(problem)
    mpc.prepare()
    for state in earlier:
        mpc.solve(state)
    calls = 0
    solver = mpc.program.solve

    def counted(*arguments: Any) -> Any:
        nonlocal calls
        calls += 1
        return solver(*arguments)

    mpc.program.solve = counted
    seconds = []
    paths = []
    for state in np.vstack(episodes):
        calls = 0
        started = time.perf_counter()
        solution = mpc.solve(state)
        seconds.append(time.perf_counter() - started)
        without_solver = FREE if solution.optimum is None else REMEMBERED
        paths.append(SOLVED if calls else without_solver)

    groups = {"All": np.ones(len(paths), dtype=bool)}
    groups |= {path: np.array(paths) == path for path in (FREE, REMEMBERED, SOLVED)}
    for label, is_in in groups.items():
        if is_in.any():
            times = 1e6 * np.percentile(np.compress(is_in, seconds), [50, 90])
            yield problem.name, label, int(is_in.sum()), f"{is_in.mean():.1%}", *times.tolist()


def main() -> None:
    """Print the table."""
    with threadpool_limits(1):
        print_table(
            "`TubeMpc.solve`, by the path that it takes",
            ("Plant", "States", "Count", "Share", "Median, µs", "90th percentile, µs"),
            (row for name in PLANTS for row in rows(name)),
        )


if __name__ == "__main__":
    main()
