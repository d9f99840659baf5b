"""The guarantee on the first few generated models. `benchmarks.results.soundness` runs hundreds."""

import numpy as np
import pytest
from scenarios.adversary import run
from scenarios.generated_models import NOISE, generated_model

from safe_rlmpc_ros import load_problem
from safe_rlmpc_ros.learning.estimator import Batch
from safe_rlmpc_ros.mpc.nonlinear.learning.membership import consistent_ranges
from safe_rlmpc_ros.mpc.nonlinear.model.dynamics import Dynamics


@pytest.mark.slow
@pytest.mark.parametrize("seeds", [range(6), range(6, 12)])
def test_no_truth_is_lost_no_breach_is_false_and_no_limit_breaks(seeds):
    outcomes = [run(seed, require_proof=True) for seed in seeds]
    for outcome in outcomes:
        assert not (outcome.loses_truth or outcome.breaches or outcome.violations), outcome
        assert not (outcome.recoveries or outcome.on_margin), outcome
    assert sum(outcome.travel > 0.99 and outcome.width < 0.5 for outcome in outcomes) >= 3


@pytest.mark.sweep
def test_transitions_from_anywhere_never_rule_out_the_truth():
    """This needs no controller, so it also covers the models that have no tube."""
    widths = []
    for seed in range(100, 140):
        model = generated_model(seed)
        generator = np.random.default_rng(seed)
        problem = load_problem(model.document(), ["noise.margin=0"])
        dynamics = problem.derived(Dynamics)
        equations = problem.equations
        states = generator.uniform(-1, 1, (40, 2)) * [1, 1.5]
        inputs = generator.uniform(-5, 5, (40, 1))
        corners = generator.choice([-1, 1], (40, 3)) * [model.disturbance, *NOISE]
        after = [
            model.step(state, u, d, equations.substeps) + w
            for state, (u,), (d, *w) in zip(states, inputs, corners, strict=True)
        ]
        batch = Batch(states, inputs, np.array(after), np.zeros(2))
        noise = NOISE / dynamics.scale[:2]
        counts = np.ones(dynamics.n_unknowns, dtype=int)
        low, high = consistent_ranges(dynamics, batch, equations.low, equations.high, noise, counts)
        truth = np.array(list(model.truth.values()))
        assert (low <= truth).all() and (truth <= high).all(), seed
        widths += list((high - low) / (equations.high - equations.low))
    assert np.median(widths) < 0.1
