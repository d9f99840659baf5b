"""`identify` on logs that lack some states: its errors, and how often a range holds the truth.

The first argument is the number of seeds for each plant. Any others name the plants to run.
"""

import contextlib
import io
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import yaml
from scenarios import sensed_logs as plants

from benchmarks.support.common import print_table
from safe_rlmpc_ros import cli

SEEDS = 10
PLANTS = {
    "slide": plants.slide,
    "coarse": partial(plants.slide, count=5e-3, delay=2),
    "stiction": partial(plants.slide, breakaway=1.3),
    "jolts": partial(plants.slide, jolt=0.005),
    "rotor": plants.rotor,
    "tanks": plants.tanks,
    "spring": plants.spring,
    "cart_pole": plants.cart_pole,
    "two_links": plants.two_links,
}
HEADER = ("Plant", "Ranges that hold", "Largest error", "Median half-width", "CPU s")


def identified(case: plants.Case) -> dict[str, dict[str, float]]:
    """Run the command, and return the unknowns that it wrote."""
    with tempfile.TemporaryDirectory() as name:
        problem, logs = case.write(Path(name))
        out = Path(name) / "out.yaml"
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            cli.main(["identify", str(problem), *map(str, logs), "--out", str(out)])
        return yaml.safe_load(out.read_text())["model"]["unknowns"]


def row(name: str, seeds: int) -> list[str]:
    """Return one plant's figures. Errors and widths are shares of the true values."""
    shares = []
    seconds = 0.0
    for seed in range(100, 100 + seeds):
        case = PLANTS[name](seed)
        start = time.process_time()
        unknowns = identified(case)
        seconds += time.process_time() - start
        for unknown, truth in case.truth.items():
            shares.append([unknowns[unknown][key] / truth for key in ("min", "value", "max")])
    low, value, high = np.array(shares).T
    return [
        name,
        f"{((low <= 1) & (high >= 1)).sum()} of {len(shares)}",
        f"{np.abs(value - 1).max():.2%}",
        f"{np.median(high - low) / 2:.2%}",
        f"{seconds / seeds:.0f}",
    ]


def main() -> None:
    """Print the table."""
    seeds = int(sys.argv[1]) if len(sys.argv) > 1 else SEEDS
    rows = (row(name, seeds) for name in sys.argv[2:] or PLANTS)
    print_table("Identification from sensors", HEADER, rows)


if __name__ == "__main__":
    main()
