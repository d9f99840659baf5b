"""The cost that each method and update rule reaches on the double integrator."""

from __future__ import annotations

import itertools

from benchmarks.support.common import plant, print_table
from safe_rlmpc_ros import SafeAgent
from safe_rlmpc_ros.loop.record.recorder import Recorder
from safe_rlmpc_ros.simulation.closed_loop import run_agent
from safe_rlmpc_ros.simulation.parallel import parallel_map
from safe_rlmpc_ros.simulation.plant import Plant

METHODS = ("q_learning", "policy_gradient", "policy_search")
VARIANTS = {
    "backtracking": (),
    "constrained": ("learning.update=constrained",),
    "estimator alone": ("learning.progress=0", "learning.refuse_worse=false"),
}
STEPS = 3000
SEEDS = 4


def outcome(task: tuple[str, str, int]) -> tuple[float, int]:
    """Return the final cost and the violations of one run."""
    method, variant, seed = task
    problem = plant("double_integrator", f"learning.method={method}", *VARIANTS[variant])
    recorder = Recorder(problem)
    run_agent(SafeAgent(problem, seed, listener=recorder), Plant(problem, seed), range(STEPS))
    return recorder.summary()["final_cost"], recorder.counts["violations"]


def main() -> None:
    """Print the range of costs over the seeds."""
    outcomes = parallel_map(outcome, list(itertools.product(METHODS, VARIANTS, range(SEEDS))))
    rows = []
    for method in METHODS:
        cells = []
        violations = 0
        for _ in VARIANTS:
            costs, broken = zip(*itertools.islice(outcomes, SEEDS), strict=True)
            cells.append(f"{min(costs):.3f} to {max(costs):.3f}")
            violations += sum(broken)
        rows.append((f"`{method}`", *cells, violations))
    title = f"Mean stage cost of the last 400 of {STEPS} steps, over {SEEDS} seeds"
    print_table(title, ("Method", *VARIANTS, "Violations"), rows)


if __name__ == "__main__":
    main()
