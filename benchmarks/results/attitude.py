"""The quadrotor with a quaternion tours its room, while its measured sign flips at random.

    python -m benchmarks.results.attitude [--targets 9] [--runs 3] [--problem FILE]

Its targets pass a yaw of π both ways, stop on it, and go round twice. Each has 4 s.
Their signs alternate. The plant turns on rotation matrices, in a wind that lingers at its bounds.
"""

from __future__ import annotations

import argparse

import numpy as np
from scenarios.attitude import FILE, TOUR, Tour

from benchmarks.support.common import print_table
from safe_rlmpc_ros import Problem, load_problem

# The file's own, and the ends of its range.
MASSES = (1.12, 0.9, 1.2)
SAMPLES = 200
HEADER = ("Mass, kg", "Violations", "Lapses", "Unproved", "Worst miss, cm", "Of yaw, mrad")


def row(problem: Problem, seed: int, targets: int) -> tuple[object, ...]:
    """Return the figures of one tour."""
    tour = Tour(problem, mass=MASSES[seed % len(MASSES)], seed=seed)
    misses = [
        tour.visit(place, yaw, SAMPLES, sign=(-1) ** index)
        for index, (place, yaw) in enumerate(TOUR[:targets])
    ]
    metres, radians = np.max(misses, axis=0)
    median, tail = 1e3 * np.percentile(tour.seconds, [50, 99])
    counts = (tour.violations, tour.lapses, tour.unproved)
    return (tour.plant.mass, *counts, 100 * metres, 1e3 * radians, median, tail)


def main() -> None:
    """Print a row for each run."""
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--targets", type=int, default=len(TOUR), help="in each run")
    parser.add_argument("--runs", type=int, default=len(MASSES))
    parser.add_argument("--problem", default=FILE, help="another file for the same plant")
    arguments = parser.parse_args()
    problem = load_problem(arguments.problem)
    rows = (row(problem, seed, arguments.targets) for seed in range(arguments.runs))
    print_table("A quadrotor's tour", (*HEADER, "Median, ms", "99th percentile, ms"), rows)


if __name__ == "__main__":
    main()
