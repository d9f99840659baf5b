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
CART = 10.47197551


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
    corners = {"at_corners": True, "runs": SEEDS}
    return [
        *(Case(name, "as in its file", runs=3) for name in BUNDLED),
        *(Case(name, "corners", **corners) for name in BUNDLED),
        *(
            Case(
                "cart_pole", f"MuJoCo, {how}", (mujoco, f"simulation.unknowns.cart={mass}"), runs=3
            )
            for how, mass in (("-20%", 0.8 * CART), ("as shipped", CART), ("+20%", 1.2 * CART))
        ),
        Case("cart_pole", "MuJoCo, corners", (mujoco,), **corners),
        Case("two_link_arm", "MuJoCo", (ARM_IN_MUJOCO,), runs=3),
        Case("two_link_arm", "MuJoCo, corners", (ARM_IN_MUJOCO,), **corners),
        *(Case(name, "corners", at_corners=True, runs=4) for name in UNTUNED),
        *(Case(name, "no learning", ("learning.method=none",)) for name in BUNDLED + UNTUNED),
        *(
            Case(name, "no learning, corners", ("learning.method=none",), True, count)
            for name, count in zip(BUNDLED, (2, 2, 4), strict=True)
        ),
    ]


def outcome(task: tuple[Case, int]) -> tuple[float, ...]:
    """Return one run's figures."""
    case, seed = task
    problem = nonlinear_plant(case.name, *case.overrides)
    equations = problem.equations
    truth = problem.simulation.unknowns
    if case.at_corners:
        truth = np.where(seed >> np.arange(len(truth)) & 1, equations.high, equations.low)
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
        counts = figures[:, :2].sum(0)
        cost, miss, width, backups, median = figures[:, 2:].max(0)
        shares = (f"{width:.0%}", f"{backups:.1%}")
        return (
            f"`{case.name}`",
            case.how,
            case.runs,
            *map(int, counts),
            cost,
            miss,
            *shares,
            median,
        )

    header = ("Plant", "Truth", "Runs", "Violations", "Lapses", "Cost", "Miss", "Range", "Backup")
    print_table("A working day, the worst run", (*header, "Step, ms"), map(row, every))


if __name__ == "__main__":
    main()
