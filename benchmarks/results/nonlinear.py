"""Working days of the nonlinear plants: with learning, at the ranges' corners, and without it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scenarios.days import ARM_IN_MUJOCO, DAYS, cart_pole_in_mujoco, nonlinear_plant, work

from benchmarks.support.common import print_table
from safe_rlmpc_ros.simulation.parallel import parallel_map

BUNDLED = ("cart_pole", "two_link_arm", "planar_quadrotor")
UNTUNED = ("tanks", "joint", "quadrotor")
SEEDS = 10
CART = 10.47197551  # the mass of MuJoCo's cart, in kg


@dataclass(frozen=True)
class Case:
    """One row of the table. Its runs go through the corners of the ranges if `at_corners`."""

    name: str
    how: str
    overrides: tuple[str, ...] = ()
    at_corners: bool = False
    runs: int = 1


def cases() -> list[Case]:
    """Return every row."""
    mujoco = cart_pole_in_mujoco()
    no_learning = ("learning.method=none",)
    rows = [Case(name, "as in its file", runs=3) for name in BUNDLED]
    rows += [Case(name, "corners", at_corners=True, runs=SEEDS) for name in BUNDLED]
    for how, mass in (("-20%", 0.8 * CART), ("as shipped", CART), ("+20%", 1.2 * CART)):
        overrides = (mujoco, f"simulation.unknowns.cart={mass}")
        rows.append(Case("cart_pole", f"MuJoCo, {how}", overrides, runs=3))
    rows += [
        Case("cart_pole", "MuJoCo, corners", (mujoco,), at_corners=True, runs=SEEDS),
        Case("two_link_arm", "MuJoCo", (ARM_IN_MUJOCO,), runs=3),
        Case("two_link_arm", "MuJoCo, corners", (ARM_IN_MUJOCO,), at_corners=True, runs=SEEDS),
    ]
    rows += [Case(name, "corners", at_corners=True, runs=4) for name in UNTUNED]
    rows += [Case(name, "no learning", no_learning) for name in BUNDLED + UNTUNED]
    for name, runs in zip(BUNDLED, (2, 2, 4), strict=True):
        rows.append(Case(name, "no learning, corners", no_learning, at_corners=True, runs=runs))
    return rows


def outcome(task: tuple[Case, int]) -> tuple[float, ...]:
    """Return one run's figures."""
    case, seed = task
    problem = nonlinear_plant(case.name, *case.overrides)
    equations = problem.equations
    truth = problem.simulation.unknowns
    if case.at_corners:
        # The seed's bits choose each unknown's end.
        is_high = (seed >> np.arange(len(truth))) & 1
        truth = np.where(is_high, equations.high, equations.low)
    day = work(problem, DAYS[case.name], seed, truth)
    lapses = day.summary["breaches"] + day.summary["reopenings"] + day.modes["recovery"]
    backups = day.modes["backup"] / len(day.states)
    median = 1e3 * np.median(day.seconds)
    return day.violations, lapses, day.cost, max(day.misses), day.width(truth), backups, median


def main() -> None:
    """Print the worst of each case's runs."""
    every = cases()
    outcomes = parallel_map(outcome, [(case, seed) for case in every for seed in range(case.runs)])

    def row(case: Case) -> tuple[object, ...]:
        figures = np.array([next(outcomes) for _ in range(case.runs)])
        violations, lapses = figures[:, :2].sum(axis=0)
        cost, miss, width, backups, median = figures[:, 2:].max(axis=0)
        return (
            f"`{case.name}`",
            case.how,
            case.runs,
            int(violations),
            int(lapses),
            cost,
            miss,
            f"{width:.0%}",
            f"{backups:.1%}",
            median,
        )

    header = ("Plant", "Truth", "Runs", "Violations", "Lapses", "Cost", "Miss", "Range", "Backup")
    print_table("A working day, the worst run", (*header, "Step, ms"), map(row, every))


if __name__ == "__main__":
    main()
