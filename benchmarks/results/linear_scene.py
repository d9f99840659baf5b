"""Linear robots in a scene: lidar rooms, obstacles that appear, pursuers, speed limits and time."""

from __future__ import annotations

import argparse
import logging

import numpy as np
from scenarios.linear_scene import Run, careless_drive, passing, pursuit, speed_cut, tour

from benchmarks.support.common import print_table, print_with_ratios

BODIES = ("base", "mass", "late mass", "sensed base", "turning base", "quadcopter")
# A room's drive lasts a minute, and a robot meets this many pursuers before it is set up anew.
ROOM_SAMPLES = 600
ENCOUNTERS = 10


def _totals(runs: list[Run]) -> list[object]:
    """Return the samples in recovery, those past a limit, and the median milliseconds of one."""
    return [
        sum(run.modes.count("recovery") for run in runs),
        sum(run.violations for run in runs),
        1e3 * float(np.median(np.concatenate([run.seconds for run in runs]))),
    ]


TOTALS = ["recovery", "violations", "median ms"]


def rooms(count: int) -> None:
    """Print how a careless driver fares behind the filter."""
    rows = []
    for name in ("base", "mass"):
        drives = [careless_drive(name, ROOM_SAMPLES, seed) for seed in range(count)]
        runs, gaps, lengths = zip(*drives, strict=True)
        rows.append([name, float(min(gaps)), float(max(gaps)), min(lengths), *_totals(list(runs))])
    header = ["robot", "least gap, m", "in the worst room", "shortest path, m", *TOTALS]
    print_table(f"A careless driver in {count} rooms, a minute each, by lidar", header, rows)


def passes(_: int) -> None:
    """Print how obstacles that appear dead ahead are passed, and how rooms are crossed."""
    rows = []
    for name in BODIES:
        shapes = ("ball", "box", "sheet") + (() if name == "quadcopter" else ("scan",))
        tasks = ("target", "trajectory")
        runs, gaps, misses = zip(*(passing(name, s, t) for s in shapes for t in tasks), strict=True)
        reached = f"{sum(miss <= 0.05 for miss in misses)} of {len(runs)}"
        rows.append([name, float(min(gaps)), float(max(gaps)), reached, *_totals(list(runs))])
    header = ["robot", "least gap, m", "widest pass, m", "goals reached", *TOTALS]
    print_table("An obstacle that appears 1 m ahead", header, rows)

    runs, gaps, counts = zip(*(tour("mass", 5, seed, seed % 2) for seed in range(6)), strict=True)
    row = [float(min(gaps)), f"{sum(counts)} of 30", *_totals(list(runs))]
    print_table("Goals in cluttered rooms", ["least gap, m", "goals reached", *TOTALS], [row])


def pursuers(count: int) -> None:
    """Print how fast each robot is while a pursuer touches it, beside its speed with none."""
    rows = []
    for name in ("base", "mass", "quadcopter"):
        seeds = range(count if name == "base" else max(count // 5, 1))
        runs, speeds, resumed = zip(*(pursuit(name, ENCOUNTERS, s) for s in seeds), strict=True)
        holding = Run(name)
        holding.steps(1000)
        places = np.array(holding.states)[:, holding.robot.position]
        jitter = np.abs(np.diff(places, axis=0)).max() / holding.problem.sample_time
        figures = [float(np.max(speeds)), float(jitter), float(np.min(resumed))]
        rows.append([name, ENCOUNTERS * len(runs), *figures, *_totals(list(runs))])
    header = ["robot", "encounters", "fastest touched, m/s", "fastest holding", "least 1.5 s on, m"]
    print_table("A pursuer at its declared speed", header + TOTALS, rows)


def cuts(_: int) -> None:
    """Print the samples that it takes to meet a speed limit, beside the fewest that can."""
    rows = []
    for name in ("base", "mass", "late mass", "sensed mass", "quadcopter", "balancing cart"):
        cut = speed_cut(name)
        figures = [cut.samples, cut.fewest, cut.reported, cut.cruising, cut.lifted]
        rows.append([name, *figures, *_totals([cut.run])])
    header = ["robot", "samples", "fewest", "reported", "then, of the limit", "lifted", *TOTALS]
    print_table("A speed limit cut to a third", header, rows)


def times(_: int) -> None:
    """Print a sample's time with a ring of points that is set anew each time."""
    rows = []
    for name in ("base", "mass"):
        for label, radius in (("in the open", 3.0), ("against the wall", 0.5)):
            medians = [_median_seconds(name, radius, count) for count in (0, 720, 10_000, 100_000)]
            rows.append([name, label, *(1e3 * each for each in medians), medians[1] / medians[0]])
    header = ["robot", "where", "ms with none", "720", "10,000", "100,000", "720 over none"]
    print_with_ratios("The filter's time with points", header, rows, header[-1:], labels=2)


def _median_seconds(name: str, radius: float, count: int) -> float:
    run = Run(name)
    angles = np.linspace(0, 2 * np.pi, count, endpoint=False)
    ring = radius * np.column_stack([np.cos(angles), np.sin(angles)])
    for sample in range(60):
        direction = np.array([np.cos(sample / 30), np.sin(sample / 30)])
        run.step(0.3 * direction * (radius < 1 or np.cos(sample / 5)), ring if count else None)
    return float(np.median(run.seconds[20:]))


PARTS = {part.__name__: part for part in (rooms, passes, pursuers, cuts, times)}


def main() -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=PARTS)
    parser.add_argument("--count", type=int, default=10, help="rooms, or tens of encounters")
    arguments = parser.parse_args()
    # Each agent of a plant without an idle command would warn of that.
    logging.disable(logging.WARNING)
    for name, part in PARTS.items():
        if arguments.only in (None, name):
            part(arguments.count)


if __name__ == "__main__":
    main()
