"""The plants that the benchmarks use, and their one table format."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from safe_rlmpc_ros import Problem, load_problem

ROOT = Path(__file__).resolve().parents[2]


def plant(name: str, *overrides: str) -> Problem:
    """Return a bundled problem."""
    return load_problem(ROOT / "config" / f"{name}.yaml", overrides)


def mass_chain(states: int, horizon: int) -> Problem:
    """Return masses joined by springs, every other one driven, with a target out of reach."""
    masses = states // 2
    springs = np.eye(masses, k=1) + np.eye(masses, k=-1) - 2 * np.eye(masses)
    forces = np.eye(masses)[:, ::2]
    inputs = forces.shape[1]
    return load_problem(
        {
            "version": 1,
            "sample_time": 0.2,
            "states": [f"x{index}" for index in range(states)],
            "inputs": [f"u{index}" for index in range(inputs)],
            "model": {
                "A": np.block([[0 * springs, np.eye(masses)], [springs, 0.2 * springs]]),
                "B": np.vstack([0 * forces, forces]),
                "continuous": True,
            },
            "constraints": {
                "state_min": [-1] * states,
                "state_max": [1] * states,
                "input_min": [-3] * inputs,
                "input_max": [3] * inputs,
            },
            "cost": {
                "state_weight": [1] * states,
                "input_weight": [0.05] * inputs,
                "state_target": [2] * masses + [0] * masses,
            },
            "noise": {"min": [-0.002] * states, "max": [0.002] * states},
            "mpc": {"horizon": horizon, "state_reference": [0] * states},
        }
    )


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table. Floats get three significant digits."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(_cell, row))} |", flush=True)


def print_with_ratios(
    title: str,
    header: Sequence[str],
    rows: Iterable[Sequence[object]],
    ratios: Sequence[str],
    labels: int = 1,
) -> None:
    """Print the columns named in `ratios` as a second table, so that none is read as a time.

    The first `labels` columns name a row, and stand in both.
    """
    rows = list(rows)
    apart = [header.index(name) for name in ratios]
    others = [column for column in range(len(header)) if column not in apart]
    for heading, columns in ((title, others), (f"{title}: ratios", [*range(labels), *apart])):
        cells = ([row[column] for column in columns] for row in rows)
        print_table(heading, [header[column] for column in columns], cells)


def _cell(value: object) -> str:
    if not isinstance(value, float):
        return str(value)
    return f"{float(f'{value:.3g}'):,.0f}" if abs(value) >= 100 else f"{value:.3g}"
