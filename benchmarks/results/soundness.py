"""The guarantee on generated models, against an adversary that keeps to the assumptions.

python -m benchmarks.results.soundness [MODELS]
"""

from __future__ import annotations

import sys
from functools import partial

import numpy as np
from scenarios.adversary import Outcome, run

from benchmarks.support.common import print_table
from safe_rlmpc_ros.simulation.parallel import parallel_map

MODELS = 600


def figures(outcomes: list[Outcome]) -> dict[str, object]:
    """Return one column of the table."""
    ran = [each for each in outcomes if not each.is_refused]
    guarded = sum(each.guarded for each in ran)
    return {
        "Models": len(outcomes),
        "Refused": len(outcomes) - len(ran),
        "Never had a verified plan": sum(not each.guarded for each in ran),
        "Samples under the guarantee": guarded,
        "Models with a range that lost the truth": sum(each.loses_truth for each in ran),
        "False breaches and reopenings": sum(each.breaches for each in ran),
        "Violations": sum(each.violations for each in ran),
        "Samples in `recovery`": sum(each.recoveries for each in ran),
        "Undecided transitions": sum(each.undecided for each in ran),
        "Models that used a margin": sum(each.on_margin > 0 for each in ran),
        "Samples that rested on a margin": sum(each.on_margin for each in ran),
        "Median range at the end, over its first": float(np.median([each.width for each in ran])),
        "Median share of the track that was used": float(np.median([each.travel for each in ran])),
    }


def main() -> None:
    """Print the table, and the seeds of any runs that broke the guarantee."""
    seeds = range(int(sys.argv[1]) if sys.argv[1:] else MODELS)
    modes = [list(parallel_map(partial(run, require_proof=each), seeds)) for each in (True, False)]
    strict, default = map(figures, modes)
    rows = ((name, strict[name], default[name]) for name in strict)
    print_table("Generated models", ("", "`require_proof`", "Default"), rows)
    for outcome in (*modes[0], *modes[1]):
        if outcome.loses_truth or outcome.breaches or outcome.violations:
            print(outcome)


if __name__ == "__main__":
    main()
