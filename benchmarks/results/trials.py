"""Learning a true cost with default settings: how much it gains, and whether it ever does harm."""

from __future__ import annotations

import numpy as np
from scenarios.true_costs import DAYS, HIDDEN, NO_LEARNING, WINDOW, HiddenOptimum
from scenarios.wrong_model import WRONG

from benchmarks.support.common import print_table
from safe_rlmpc_ros.simulation.parallel import parallel_map

LINEAR_SEEDS = 30
NONLINEAR_SEEDS = 1
# With nothing to gain, any step that is kept does harm.
AT_BEST = {
    "slider, best already": HiddenOptimum("forward_command", [0.1], "cone", [0.1, 0.0], unit=0.2)
}
CASES = HIDDEN | AT_BEST | {f"day: {name}": day for name, day in DAYS.items()} | WRONG


def compared(task: tuple[str, int]) -> tuple[float, float, int]:
    """Return a run's share of the gain, its rise in cost over no learning, and its violations.

    The rise is in standard errors of a mean over the last samples, from ten stretches of them.
    """
    name, seed = task
    case = CASES[name]
    outcome = case.run(seed)
    fixed = case.run(seed, NO_LEARNING)
    window = WINDOW if not name.startswith("day") else 10 * case.cycle
    error = np.reshape(fixed.costs[-window:], (10, -1)).mean(axis=1).std(ddof=1) / np.sqrt(10)
    rise = (outcome.final_cost(window) - fixed.final_cost(window)) / error
    return np.nan if name in AT_BEST else case.gained(outcome), rise, outcome.violations


def main() -> None:
    """Print a row for each case."""

    def row(name: str) -> tuple[object, ...]:
        seeds = LINEAR_SEEDS if CASES[name].problem().equations is None else NONLINEAR_SEEDS
        runs = parallel_map(compared, [(name, seed) for seed in range(seeds)])
        shares, rises, violations = np.transpose(list(runs))
        least = 100 * float(np.min(shares))
        median = 100 * float(np.median(shares))
        return name, seeds, least, median, float(rises.max()), int(violations.sum())

    header = ("Case", "Seeds", "Least gain, %", "Median", "Greatest rise", "Violations")
    print_table("Default settings, 8,000 samples", header, map(row, CASES))


if __name__ == "__main__":
    main()
