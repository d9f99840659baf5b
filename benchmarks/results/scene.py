"""diff_drive in a world that changes: a careless driver, a blocked path, a pursuer, a slow zone."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np
from scenarios.scenes import (
    DISC,
    FOOTPRINT,
    RATES,
    base_problem,
    blocked_path,
    careless_drive,
    encounters,
    slow_zone,
)

from benchmarks.support.common import print_table

BODIES = {"disc": DISC, "footprint": FOOTPRINT}
TEN_MINUTES = 6000
# The body, the room, whether the pillar stays, and whether commands leave before their plans.
DRIVES = (
    ("disc", 1, False, False),
    ("footprint", 4, True, True),
)
# The body, whether its rates are limited, and whether commands leave before their plans.
CHASES = (
    ("disc", False, False),
    ("disc", True, True),
    ("footprint", False, True),
    ("footprint", False, False),
)
ENCOUNTERS = 250


def careless_rows() -> Iterator[tuple]:
    """Yield the figures of ten minutes in each room."""
    for name, room, has_pillar, is_node in DRIVES:
        problem = base_problem(BODIES[name], has_pillar=has_pillar)
        trip = careless_drive(problem, BODIES[name], room, TEN_MINUTES, is_node)
        halt = float(trip.longest_halt)
        yield name, room, float(100 * min(trip.gaps)), trip.distance, halt, trip.modes["recovery"]


def blocked_rows() -> Iterator[tuple]:
    """Yield the figures over discs, crates and boards of two sizes, on paths and to targets."""
    for (name, body), by_lidar in itertools.product(BODIES.items(), (False, True)):
        problem = base_problem(body)
        cases = itertools.product(range(2), ("disc", "crate", "board"), (True, False))
        trips = [
            blocked_path(problem, body, seed, kind, by_lidar, is_path)
            for seed, kind, is_path in cases
        ]
        gaps = [float(100 * min(trip.gaps)) for trip in trips]
        arrivals = sum(np.linalg.norm(trip.base.pose[:2] - [3.2, 0]) < 0.05 for trip in trips)
        seen = "lidar" if by_lidar else "shape"
        yield name, seen, f"{arrivals} of {len(trips)}", min(gaps), max(gaps)


def pursuer_rows() -> Iterator[tuple]:
    """Yield the figures of 1,000 encounters in all."""
    for seed, (name, has_rates, is_node) in enumerate(CHASES):
        problem = base_problem(BODIES[name], *[RATES] * has_rates)
        trip, touches, offences = encounters(problem, BODIES[name], seed, ENCOUNTERS, is_node)
        yield name, "yes" if has_rates else "no", touches, offences, trip.modes["recovery"]


def slow_zone_rows() -> Iterator[tuple]:
    """Yield how many commands were above the new limit, and how many had to be."""
    for has_rates, has_driver in itertools.product((False, True), repeat=2):
        trip, _ = slow_zone(base_problem(DISC, *[RATES] * has_rates), 0, has_driver)
        speeds = np.array(trip.commands)[:, 0]
        fewest = int((speeds[14] - 0.5 / 3) / 0.1) if has_rates else 0
        above = int((speeds[15:45] > 0.5 / 3 + 1e-9).sum())
        task = "filter" if has_driver else "target"
        yield task, "yes" if has_rates else "no", above, fewest, float(speeds[55])


def main() -> None:
    """Print the tables."""
    print_table(
        "A careless driver, for ten minutes by a 720-ray lidar",
        ("Body", "Room", "Least gap, cm", "Driven, m", "Longest halt, s", "Samples in recovery"),
        careless_rows(),
    )
    print_table(
        "An obstacle that appears 1 m ahead",
        ("Body", "Seen as", "Arrived", "Least passing gap, cm", "Greatest"),
        blocked_rows(),
    )
    print_table(
        "A pursuer at its declared speed",
        ("Body", "Limited rates", "Touches", "Moments moving while touched", "Samples in recovery"),
        pursuer_rows(),
    )
    print_table(
        "A speed limit that is cut from 0.5 to 0.167 m/s",
        ("Task", "Limited rates", "Commands above it", "Fewest possible", "1 s after lifting, m/s"),
        slow_zone_rows(),
    )


if __name__ == "__main__":
    main()
