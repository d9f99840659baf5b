"""The safety filter on the linear plants, beside an earlier release.

Both are asked for the same random commands, anywhere within the input limits. Each drives its own
copy of the plant, in turns of one sample. A time is the processor's, until the command is known.
"""

from __future__ import annotations

import argparse
import importlib
import time
from pathlib import Path
from types import ModuleType

import numpy as np
from threadpoolctl import threadpool_limits

import safe_rlmpc_ros
from benchmarks.speed.release import released
from benchmarks.speed.sample import HELD, SAMPLES, UNTIMED
from benchmarks.support.common import plant, print_table
from benchmarks.support.solve_times import PLANTS
from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.simulation.plant import Plant

COMMIT = "f29fec4"
PERCENTILES = (50, 99)
# Commands are compared for so many samples. Later, rounding has led the two plants apart.
COMPARED = 200


class Run:
    """One package's controller on its own plant."""

    def __init__(self, package: ModuleType, name: str, seed: int) -> None:
        config = Path(str(package.__file__)).parents[1] / "config"
        module = importlib.import_module(f"{package.__name__}.loop.controller")
        self._controller = module.Controller(package.load_problem(config / f"{name}.yaml"))
        self._problem = plant(name)
        self._plant = Plant(self._problem, seed)
        self.seconds: list[float] = []
        self.commands: list[Array] = []
        self.violations = 0

    def advance(self, desired: Array) -> None:
        """Time one sample."""
        now = len(self.seconds) * self._problem.sample_time
        started = time.thread_time()
        command = self._controller.act(self._plant.state, now, desired)
        self.seconds.append(time.thread_time() - started)
        self._controller.report()
        self.commands.append(command)
        state = self._plant.step(command)
        limits = self._problem.limits
        self.violations += bool(((state < limits.state_min) | (state > limits.state_max)).any())


def compare(release: ModuleType, name: str, samples: int, seed: int) -> tuple[tuple, tuple]:
    """Return a row of our times, and one that compares the two."""
    problem = plant(name)
    limits = problem.limits
    shape = (UNTIMED + samples, len(problem.inputs))
    drawn = np.random.default_rng(seed).uniform(limits.input_min, limits.input_max, shape)
    desired = drawn[np.arange(len(drawn)) // HELD]
    ours = Run(safe_rlmpc_ros, name, seed)
    theirs = Run(release, name, seed)
    for command in desired:
        ours.advance(command)
        theirs.advance(command)

    span = limits.input_max - limits.input_min
    our_times, their_times = (
        1e6 * np.percentile(run.seconds[UNTIMED:], PERCENTILES) for run in (ours, theirs)
    )
    our_cost, their_cost = (
        np.mean(((run.commands - desired) / span) ** 2) for run in (ours, theirs)
    )
    difference = np.abs(np.subtract(ours.commands, theirs.commands) / span)[:COMPARED].max()
    times = (problem.name, *our_times.tolist(), *their_times.tolist())
    ratios = (f"{ratio:.2f}×" for ratio in their_times / our_times)
    changes = (f"{our_cost / their_cost - 1:+.2%}", f"{difference:.0e}", ours.violations)
    return times, (problem.name, *ratios, *changes)


def main() -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plants", nargs="+", choices=PLANTS, default=PLANTS)
    parser.add_argument("--commit", default=COMMIT, help="the release to compare with")
    parser.add_argument("--samples", type=int, default=SAMPLES)
    parser.add_argument("--seed", type=int, default=0)
    flags = parser.parse_args()
    with threadpool_limits(1), released(flags.commit) as release:
        if release is None:
            return
        rows = [compare(release, name, flags.samples, flags.seed) for name in flags.plants]
    print_table(
        "The filter's sample, in µs",
        ("Plant", "Median", "99th", f"Median of {flags.commit}", f"99th of {flags.commit}"),
        (times for times, _ in rows),
    )
    header = ("Plant", "Faster at the median", "At the 99th", "Cost: the squared change")
    header += (f"Commands' difference in {COMPARED} samples, of their range", "Violations")
    print_table(f"The filter beside commit {flags.commit}", header, (row for _, row in rows))


if __name__ == "__main__":
    main()
