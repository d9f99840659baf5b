"""A working day of each nonlinear example, beside the last release that did not prove its tubes.

Each package drives its own copy of the plant, in turns of one sample.
"""

from __future__ import annotations

import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from scenarios.days import DAYS, lingering, nonlinear_plant
from threadpoolctl import threadpool_limits

from benchmarks.speed.release import released
from benchmarks.support.common import print_table
from safe_rlmpc_ros import SafeAgent
from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.simulation.plant import Plant

COMMIT = "f29fec4"
PLANTS = ("cart_pole", "two_link_arm", "planar_quadrotor")
SEEDS = range(3)


@dataclass
class Run:
    """One agent on its own plant."""

    agent: Any
    plant: Plant
    seconds: list[float] = field(default_factory=list)
    costs: list[float] = field(default_factory=list)
    is_proved: list[bool] = field(default_factory=list)

    def advance(self, target: Array) -> None:
        """Time one sample, learning included."""
        state = self.plant.state
        started = time.process_time()
        action = self.agent.step(state)
        self.seconds.append(time.process_time() - started)
        self.plant.step(action)
        error = state - target
        self.costs.append(error @ self.agent.problem.cost.state_weight @ error)
        tube = self.agent.controller.decision.tube
        self.is_proved.append(tube is not None and tube.is_proved)


def day(release: Any, name: str, seed: int) -> list[float]:
    """Return the figures of one row, for one seed."""
    problem = nonlinear_plant(name)
    earlier = release.load_problem(Path(release.__file__).parents[1] / "config" / f"{name}.yaml")
    runs = []
    for agent in (SafeAgent(problem, seed), release.SafeAgent(earlier, seed)):
        pushes = lingering(problem.equations.half_widths, np.random.default_rng(seed))
        runs.append(Run(agent, Plant(problem, seed, disturbances=pushes)))
    samples, targets = DAYS[name]
    for start in targets:
        target = np.pad(start, (0, len(problem.states) - len(start)))
        for run in runs:
            run.agent.set_target(target)
        for _ in range(samples):
            for run in runs:
                run.advance(target)
    ours, theirs = runs
    widths = np.ptp(list(ours.agent.unknowns.values()), axis=1)
    first = slice(problem.learning.batch)
    return [
        100 * (widths / (problem.equations.high - problem.equations.low)).max(),
        100 * np.mean(ours.is_proved),
        100 * np.mean(theirs.is_proved),
        100 * (np.mean(ours.costs) / np.mean(theirs.costs) - 1),
        np.median(ours.seconds) / np.median(theirs.seconds),
        np.median(ours.seconds[first]) / np.median(theirs.seconds[first]),
    ]


def main() -> None:
    """Print the table."""
    header = ("Plant", "Widest range, %", "Proved samples, %", "In the release, %")
    header += ("Change in cost, %", "Median time, over the release's", "With the first ranges")
    with threadpool_limits(1), released(COMMIT) as release:
        if release is not None:
            means = (np.mean([day(release, name, seed) for seed in SEEDS], 0) for name in PLANTS)
            rows = ((name, *row.tolist()) for name, row in zip(PLANTS, means, strict=True))
            print_table(f"A day, beside commit {COMMIT}", header, rows)


if __name__ == "__main__":
    main()
