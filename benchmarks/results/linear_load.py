"""Linear models under a steady load: the offset that is left, and what correcting it costs."""

from __future__ import annotations

import argparse
import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scenarios.linear_load import (
    ALLOWED,
    JUDGED,
    NO_CORRECTION,
    NO_LEARNING,
    Cart,
    tank_levels,
)

from benchmarks.support.common import plant, print_table
from safe_rlmpc_ros import SafeAgent
from safe_rlmpc_ros.simulation.plant import Plant

CARTS = {
    "15% heavier": Cart(),
    "15% lighter": Cart(mass=0.85),
    "delay of 2 samples": Cart(delay=2),
    "position alone, ±1 mm": Cart(encoder=1e-3),
    "noise of ±0.05 N": Cart(noise=0.05),
}
TASKS = ("file", "target", "trajectory")
LEARNING = {"on": (), "off": (NO_LEARNING,)}
LEVELS = (0.5, 0.65, 1.0)
SETTLED = 200  # the last samples of the tanks' run
NOISY_PLANTS = ("double_integrator", "mobile_base", "afti16", "quadcopter")


def offset_rows(tasks: list[str]) -> Iterator[tuple]:
    """Yield each cart's worst task, with learning on and off."""
    for (name, cart), learning in itertools.product(CARTS.items(), LEARNING):
        outcomes = []
        violations = 0
        for task in tasks:
            corrected = replace(cart, task=task).run(*LEARNING[learning])
            plain = replace(cart, task=task).run(*LEARNING[learning], NO_CORRECTION)
            outcomes.append((abs(corrected.offset), abs(plain.offset)))
            violations += corrected.violations
        left, before = max(outcomes, key=lambda pair: pair[0] / pair[1])
        yield name, learning, 1e3 * before, 1e3 * left, f"{left / before:.2%}", violations


def tank_row(level: float) -> tuple:
    """Return the largest error of the lower tank's true level, without the correction and with."""
    runs = [tank_levels(level, *overrides)[1] for overrides in ([NO_CORRECTION], [])]
    return level, *(float(np.abs(levels[-SETTLED:, 1] - level).max()) for levels in runs)


def mean_cost(name: str, seed: int, samples: int, *overrides: str) -> float:
    """Return a bundled problem's mean stage cost under its own noise, whose mean is zero."""
    problem = plant(name, *overrides)
    agent = SafeAgent(problem, seed)
    simulated = Plant(problem, seed)
    total = 0.0
    for _ in range(samples):
        command = agent.step(simulated.state)
        total += float(problem.cost.stage(simulated.state, command))
        simulated.step(command)
    return total / samples


def cost_row(name: str, seeds: int, samples: int) -> tuple:
    """Return the largest rise in cost over the seeds."""
    rises = [
        mean_cost(name, seed, samples) / mean_cost(name, seed, samples, NO_CORRECTION) - 1
        for seed in range(seeds)
    ]
    return name, f"{max(rises):.2%}"


def main() -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=TASKS)
    parser.add_argument("--seeds", type=int, default=3, help="for the cost under noise")
    parser.add_argument("--samples", type=int, default=3000, help="likewise")
    flags = parser.parse_args()
    print_table(
        f"A cart's mean offset in mm, {ALLOWED - JUDGED} to {ALLOWED} samples after its load "
        f"reverses: the worst of {', '.join(flags.tasks)}",
        ("Cart", "Learning", "Uncorrected", "Corrected", "Share left", "Violations"),
        offset_rows(flags.tasks),
    )
    print_table(
        f"Nonlinear tanks, modelled at 0.8, with a sensor within ±0.005: last {SETTLED} samples",
        ("Level", "Largest error, uncorrected", "Corrected"),
        map(tank_row, LEVELS),
    )
    print_table(
        f"Zero-mean noise, with learning, over {flags.samples} samples",
        ("Plant", f"Largest rise in cost, of {flags.seeds} seeds"),
        (cost_row(name, flags.seeds, flags.samples) for name in NOISY_PLANTS),
    )


if __name__ == "__main__":
    main()
