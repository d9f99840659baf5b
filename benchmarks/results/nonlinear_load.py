"""Equations under a steady load: the offset that is left, and the way back from a limit.

Each plant is 15% heavier than its file's guess, and is integrated finely. Its load reverses once.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np
from scenarios.loads import GRAVITY, TARGET, LoadedPlant, loaded_problem

from benchmarks.support.common import print_table

LOAD = 0.5  # N
DRIFT = 5e-5  # m in a sample
BEFORE = 100  # samples until the load reverses
ALLOWED = 200  # samples after that
JUDGED = 30  # the last of those
# For each case: whether the file declares the mass as an unknown, and its overrides.
CASES = {
    "unknown, learned": (True, ()),
    "unknown, not learned": (True, ("learning.method=none",)),
    "stated wrongly": (False, ()),
}
WAITS = (100, 1000)  # samples at the limit
WAY_BACK = 60  # samples


def offset(name: str, is_declared: bool, *overrides: str) -> float:
    """Return the mean distance from the target in metres, at the end of the time allowed."""
    plant = LoadedPlant(name, loaded_problem(name, *overrides, is_declared=is_declared))
    plant.run(BEFORE, load=LOAD, drift=DRIFT)
    positions = plant.run(ALLOWED, load=-LOAD, drift=-DRIFT)
    return float(np.abs(positions[-JUDGED:] - TARGET).mean())


def offset_rows() -> Iterator[tuple]:
    """Yield the offset without the correction and with it."""
    for name, (case, (is_declared, overrides)) in itertools.product(GRAVITY, CASES.items()):
        plain = offset(name, is_declared, *overrides, "mpc.offset_free=false")
        left = offset(name, is_declared, *overrides)
        yield name, case, 1e3 * plain, 1e3 * left, f"{100 * left / plain:.2g}%"


def wind_up_rows() -> Iterator[tuple]:
    """Yield how the cart comes back from its limit of 1 m, after waiting there for a far target."""
    for wait in WAITS:
        plant = LoadedPlant("cart", loaded_problem("cart", is_declared=False), target=3.0)
        furthest = plant.run(wait, load=LOAD).max()
        plant.agent.set_target([0.0, 0.0])
        positions = plant.run(WAY_BACK, load=LOAD)
        yield wait, f"{furthest:.4f}", int((positions > 0.05).sum()), 1e3 * float(positions[-1])


def main() -> None:
    """Print the tables."""
    print_table(
        f"The offset {ALLOWED} samples after a load reverses",
        ("Plant", "Mass", "Without the correction, mm", "With it, mm", "Share left"),
        offset_rows(),
    )
    print_table(
        "Back from a limit",
        ("Samples at it", "Furthest, m", "Samples to within 5 cm", f"Miss after {WAY_BACK}, mm"),
        wind_up_rows(),
    )


if __name__ == "__main__":
    main()
