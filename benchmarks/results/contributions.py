"""What each part of learning contributes, beside mpcrl's Q-learning."""

from __future__ import annotations

import itertools

import numpy as np
from scenarios.true_costs import HIDDEN, NO_LEARNING, SAMPLES, WINDOW, Blind, Outcome, Silent
from scenarios.wrong_model import WRONG

from benchmarks.support.common import plant, print_table
from safe_rlmpc_ros import Estimator, SafeAgent
from safe_rlmpc_ros.simulation.parallel import parallel_map
from safe_rlmpc_ros.simulation.plant import Plant

SEEDS = range(3)
METHODS = ("q_learning", "policy_gradient", "policy_search")
PARTS: dict[str, tuple[tuple[str, ...], type[Estimator] | None]] = {
    "No learning": ((NO_LEARNING,), None),
    "Set membership and the model alone": ((), Silent),
    "A blind estimator": ((), Blind),
    **{f"`{method}`": ((f"learning.method={method}",), None) for method in METHODS},
}
PAPER = "The paper's example"
METERED = ("slider, inside", "double integrator, beyond")
CASES = (PAPER, "double integrator, B × 0.5", "slider, B × 1.5", *METERED)
# The paper's example: the first parameters' cost, and the least of any robustly safe policy.
FIRST_COST = 9.0
LEAST_COST = 4.074
# mpcrl's rates and strengths of exploration. Each plant gets the pair that did best on seed 0.
MPCRL_SETTINGS = list(itertools.product((0.002, 0.01, 0.05), (0.0, 0.1)))


def ours(task: tuple[str, str, int]) -> tuple[float, int]:
    """Return the share of the avoidable cost that one run removes, and its violations."""
    part, case, seed = task
    overrides, kind = PARTS[part]
    estimator = None if kind is None else kind()
    if case in WRONG:
        outcome = WRONG[case].run(seed, *overrides, estimator=estimator)
        return WRONG[case].gained(outcome), outcome.violations
    if case in HIDDEN:
        outcome = HIDDEN[case].run(seed, *overrides, estimator=estimator)
        return HIDDEN[case].gained(outcome), outcome.violations
    problem = plant("double_integrator", *overrides)
    outcome = Outcome(SafeAgent(problem, seed, estimator=estimator))
    truth = Plant(problem, seed)
    for _ in range(SAMPLES):
        state = truth.state
        action = outcome.agent.step(state)
        truth.step(action)
        outcome.add(state, action, float(problem.cost.stage(state, action)))
    return (FIRST_COST - outcome.final_cost()) / (FIRST_COST - LEAST_COST), outcome.violations


def mpcrl(task: tuple[str, tuple[float, float], int]) -> tuple[float, int]:
    """Return the same for mpcrl, which gets the same readings."""
    from benchmarks.speed.learning import Environment, train_mpcrl

    case, (rate, exploration), seed = task
    hidden = HIDDEN[case]
    environment = Environment(hidden.problem(), seed, steps=SAMPLES, hidden=hidden)
    train_mpcrl(environment, seed, rate=rate, exploration=exploration)
    final_cost = float(np.mean(environment.costs[-WINDOW:]))
    return hidden.share(environment.problem, final_cost), environment.violations


def _tuned_mpcrl(case: str) -> list[tuple[float, int]]:
    """Return a run of mpcrl for each seed, with the settings that did best on the first."""
    tried = list(parallel_map(mpcrl, [(case, settings, 0) for settings in MPCRL_SETTINGS]))
    best = max(tried)
    settings = MPCRL_SETTINGS[tried.index(best)]
    return [best, *parallel_map(mpcrl, [(case, settings, seed) for seed in SEEDS[1:]])]


def _cell(runs: list[tuple[float, int]]) -> str:
    shares, violations = zip(*runs, strict=True)
    low, high = (f"{round(100 * share, 1) + 0.0:g}" for share in (min(shares), max(shares)))
    text = low if low == high else f"{low} to {high}"
    return f"{text}, {sum(violations)} violations" if any(violations) else text


def main() -> None:
    """Print the range over the seeds."""
    runs = parallel_map(ours, list(itertools.product(PARTS, CASES, SEEDS)))
    rows = []
    for part in PARTS:
        cells = [_cell(list(itertools.islice(runs, len(SEEDS)))) for _ in CASES]
        rows.append([part, *cells])
    cells = [_cell(_tuned_mpcrl(case)) if case in METERED else "" for case in CASES]
    rows.append(["mpcrl's Q-learning", *cells])
    title = f"Per cent of the avoidable cost that is gone after {SAMPLES} samples"
    print_table(title, ("Part", *CASES), rows)


if __name__ == "__main__":
    main()
