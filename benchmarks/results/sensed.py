"""A day of targets for three robots that have only encoders, and motors that lag.

    python -m benchmarks.results.sensed [NAME ...] [--runs 3] [--targets N]

Some targets are beyond a limit. Each true plant has its own lag and is integrated finely, under
dry friction and pushes that linger at their bounds. The controller sees only the encoders' counts.
A miss is the distance from the nearest state within the limits, in the entries that a target gives.
A sample's time is that of the processor, and includes any step of learning and its check.
"""

from __future__ import annotations

import argparse
import sys

import numpy as np
from scenarios.sensed_days import MACHINES, SensedDay, sensed_day, sensed_problem

from benchmarks.support.common import print_table

LARGEST_MISS = 0.1
DAY_HEADER = (
    "Robot",
    "Seed",
    "Violations",
    "In recovery",
    "Worst miss",
    "Median, ms",
    "99th percentile, ms",
    "Longest, ms",
)
RANGE_HEADER = ("Robot", "Seed", "Unknown", "Truth", "Last range", "Of first width", "Always held")


def day_row(name: str, seed: int, day: SensedDay) -> tuple[object, ...]:
    """Return the figures of one day."""
    times = 1e3 * np.percentile(day.seconds, [50, 99, 100])
    return (name, seed, day.violations, day.modes["recovery"], max(day.misses), *times)


def range_rows(name: str, seed: int, day: SensedDay) -> list[tuple[object, ...]]:
    """Return a row for each unknown."""
    return [
        (
            name,
            seed,
            unknown,
            f"{MACHINES[name].truth[unknown]:g}",
            f"{low:.4g} to {high:.4g}",
            f"{day.widths[unknown]:.0%}",
            "no" if unknown in day.lost else "yes",
        )
        for unknown, (low, high) in day.agent.unknowns.items()
    ]


def main() -> None:
    """Print the days and then the ranges. Fail if a limit, a target or a truth was lost."""
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("names", nargs="*", help=f"of {', '.join(MACHINES)} (default: all)")
    parser.add_argument("--runs", type=int, default=3, help="days for each robot")
    parser.add_argument("--targets", type=int, help="only the first so many of each day")
    arguments = parser.parse_args()
    for name in set(arguments.names) - set(MACHINES):
        parser.error(f"{name} is none of {', '.join(MACHINES)}")

    days = []
    for name in arguments.names or MACHINES:
        problem = sensed_problem(name)
        for seed in range(arguments.runs):
            day = sensed_day(name, seed, problem=problem, targets=arguments.targets)
            days.append((name, seed, day))
    print_table("Days from encoders alone", DAY_HEADER, [day_row(*each) for each in days])
    ranges = [row for each in days for row in range_rows(*each)]
    print_table("What those days taught", RANGE_HEADER, ranges)
    failed = [
        f"{name} (seed {seed})"
        for name, seed, day in days
        if day.violations or day.lost or max(day.misses) > LARGEST_MISS
    ]
    if failed:
        sys.exit(f"A limit, a target or a true value was lost: {', '.join(failed)}")


if __name__ == "__main__":
    main()
