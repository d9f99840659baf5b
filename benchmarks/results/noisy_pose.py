"""A base whose pose is off by up to 2 cm and 0.03 rad drives through a gap 0.4 m wider than itself.

    python -m benchmarks.results.noisy_pose [--runs 12] [--spare 0.4]

The errors are uniform, or flip between their bounds, or linger at them, by turns. Wheels are of
other sizes than the model's, and slip. The gap to the wall is that of the true pose, between the
samples too. In every second run each command leaves before its plan is made, as on a node.
"""

from __future__ import annotations

import argparse
import sys

import numpy as np
from scenarios.noisy_pose import NOISES, SENSORS, Passage, through_a_gap
from scenarios.scenes import DISC, FOOTPRINT, RATES, base_problem

from benchmarks.support.common import print_table

BASES = {
    "disc": (DISC, ()),
    "footprint": (FOOTPRINT, ()),
    "disc, rate limits and a delay": (DISC, (RATES, "model.delay=1")),
}
HEADER = ("Base", "Runs", "Arrived", "Least gap, cm", "Median arrival, s", "Worst miss, cm")


def row(name: str, passages: list[Passage]) -> tuple[object, ...]:
    """Return the figures of one base."""
    arrivals = [passage.arrival for passage in passages]
    return (
        name,
        len(passages),
        int(np.isfinite(arrivals).sum()),
        100 * min(passage.least_gap for passage in passages),
        float(np.median(arrivals)),
        100 * max(passage.miss for passage in passages),
    )


def main() -> None:
    """Print a row for each base. Fail if one touched a wall."""
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--runs", type=int, default=12, help="for each base")
    parser.add_argument("--spare", type=float, default=0.4, help="the gap's extra width, in metres")
    arguments = parser.parse_args()

    rows = []
    has_touched = False
    for name, (body, overrides) in BASES.items():
        problem = base_problem(body, SENSORS, *overrides)
        passages = [
            through_a_gap(
                problem,
                body,
                seed,
                noise=NOISES[seed % len(NOISES)],
                spare=arguments.spare,
                seconds=20.0,
                is_node=bool(seed % 2),
            )
            for seed in range(arguments.runs)
        ]
        rows.append(row(name, passages))
        has_touched |= any(passage.least_gap <= 0 for passage in passages)
    print_table("A narrow gap, with a noisy pose", HEADER, rows)
    if has_touched:
        sys.exit("A base touched a wall.")


if __name__ == "__main__":
    main()
