"""Five arms through days of targets, a careless operator, pick and place, and a chasing ball.

Name some arms as arguments to run only those.
"""

import sys

import numpy as np
from scenarios.arms import (
    ARMS,
    Day,
    arm,
    careless_operator,
    chasing_ball,
    pick_and_place,
    targets,
    under_the_table,
)

from benchmarks.support.common import print_table

LEARNING_MOVES = 4
TIMED_MOVES = 4
OPERATOR_AIMS = 6
CHASES = 1
MASSES = (1.8, 0.0, 2.0)
HEADER = (
    "Arm",
    "Move time over the least, learned",
    "Not learned",
    "Ends above the table, mm",
    "Least clearance, mm",
    "Tool's speed while touched, m/s",
    "Samples",
    "In recovery",
    "Violations",
    "Ranges that lost the truth",
)


def move_ratio(day: Day) -> float:
    """Return the time of some moves over the least that they can take."""
    day.generator = np.random.default_rng(1)
    moves = targets(day, TIMED_MOVES)
    return sum(move.seconds for move in moves) / sum(move.least for move in moves)


def one_arm(name: str) -> list[object]:
    """Return an arm's row. One agent learns, and then meets everything else."""
    day = Day(arm(name))
    targets(day, LEARNING_MOVES)
    learned = move_ratio(day)
    height = under_the_table(day)
    speeds = chasing_ball(day, CHASES)
    careless_operator(day, OPERATOR_AIMS)
    fixed = Day(arm(name, "learning.method=none"))
    unlearned = move_ratio(fixed)
    modes = day.modes + fixed.modes
    return [
        name,
        learned,
        unlearned,
        1000 * height,
        1000 * day.least_clearance,
        max(speeds, default="not touched"),
        modes.total(),
        modes["recovery"],
        dict(day.broken + fixed.broken) or 0,
        ", ".join(sorted(day.lost)) or 0,
    ]


def main(names: list[str]) -> None:
    """Print the tables."""
    print_table("Arms", HEADER, map(one_arm, names))
    if "panda" in names:
        day = Day(arm("panda"))
        ranges = pick_and_place(day, MASSES)
        rows = [(mass, *found) for mass, found in zip(MASSES, ranges, strict=True)]
        print_table("Pick and place on the Panda", ("True mass, kg", "Least", "Most"), rows)
        print(f"\nViolations: {day.broken.total()}. Ranges that lost the truth: {len(day.lost)}.")


if __name__ == "__main__":
    main(sys.argv[1:] or list(ARMS))
