"""Recovery against plain braking, from random starts outside the feasible set."""

from __future__ import annotations

import argparse
import logging

import numpy as np
from scenarios.braking import RIGS
from scenarios.recovery import Trial, trial

from benchmarks.support.common import print_table

STARTS = 1000


def _row(name: str, trials: list[Trial]) -> list[object]:
    aimed = [each.is_back for each in trials if each.task == "target"]
    seconds = np.concatenate([each.seconds for each in trials])
    return [
        name,
        len(trials),
        sum(bool(each.lost) for each in trials),
        sum(bool(each.lost_later) for each in trials),
        sum(bool(each.saved) for each in trials),
        f"{sum(aimed)} of {len(aimed)}",
        1e3 * float(np.median(seconds)),
    ]


def main() -> None:
    """Print a row for each plant, and each start at which braking did better."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--starts", type=int, default=STARTS)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    # Each agent of a plant without an idle command would warn of that.
    logging.disable(logging.WARNING)
    trials = [trial(number, arguments.seed) for number in range(arguments.starts)]
    groups = {name: [each for each in trials if each.rig == name] for name in RIGS}
    header = ("Plant", "Starts", "Lost a limit", "Lost one later", "Saved one", "Back at a target")
    print_table(
        "Recovery against plain braking",
        (*header, "ms a sample"),
        [_row(name, group) for name, group in {**groups, "all": trials}.items() if group],
    )
    print_table(
        "Limits that only braking kept",
        ("Start", "Plant", "Task", "State", "Limit", "Broken by", "When"),
        [
            (each.number, each.rig, each.task, each.start.round(3).tolist(), limit, excess, when)
            for each in trials
            for when, lost in (("in recovery", each.lost), ("later", each.lost_later))
            for limit, excess in lost.items()
        ],
    )


if __name__ == "__main__":
    main()
