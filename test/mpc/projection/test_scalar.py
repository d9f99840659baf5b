"""The scalar example of section 7.1 against the paper's numbers."""

from dataclasses import replace

import numpy as np
import pytest
from plants import SCALAR
from runs import run

from safe_rlmpc_ros import ProjectionMpc, load_problem
from safe_rlmpc_ros.loop.protocol.tick import Tick
from safe_rlmpc_ros.simulation.plant import Plant

PRINTED_NOISE = ["noise={min: [-0.1], max: [0.1]}", "simulation.initial_state=[-7]"]


def with_gain(problem, K, a_s):
    return ProjectionMpc(problem, replace(ProjectionMpc(problem).parameters, K=K, a_s=a_s))


def test_regions_of_attraction():
    problem = load_problem(SCALAR)
    assert ProjectionMpc(problem).region == pytest.approx((-8.9, 0.1))
    assert with_gain(problem, 11, 0.9).region == pytest.approx((-4.4, 0.1))


def test_the_printed_noise_gives_other_regions_and_no_offset():
    problem = load_problem(SCALAR, PRINTED_NOISE)
    assert ProjectionMpc(problem).region == pytest.approx((-8, 0.1))
    assert with_gain(problem, 11, 0).region == pytest.approx((-3.5, 0.1))


@pytest.mark.slow
def test_both_update_rules_reach_the_optimum_and_the_constrained_one_is_slower():
    arrivals = {}
    for update in ("backtracking", "constrained"):
        result = run(load_problem(SCALAR, [f"learning.update={update}"]), 500)
        theta = result.agent.parameters
        ticks = result.sent(Tick)
        assert (theta.K, theta.a_s) == pytest.approx((11, 0.9), abs=1e-6)
        assert result.states.max() <= 0.1
        assert result.summary["modes"] == {"optimal": 500}
        arrivals[update] = next(t.sequence for t in ticks if t.version == ticks[-1].version)
        if update == "backtracking":
            assert ticks[5].version == 0
            assert result.summary["backtracks"] > 5
    assert 3 * arrivals["backtracking"] < arrivals["constrained"]


def test_switching_without_the_gate_diverges():
    problem = load_problem(SCALAR)
    optimum = with_gain(problem, 11, 0.9)
    plant = Plant(problem)
    assert not optimum.solve(plant.state).feasible
    for _ in range(50):
        plant.step(optimum.recover(plant.state))
    assert plant.state[0] < -100


def test_the_exact_gradient_matches_simulated_costs():
    problem = load_problem(SCALAR)
    generator = np.random.default_rng(0)
    start = generator.uniform(0, 0.1, 20_000)
    noise = generator.uniform(-0.01, 0.01, (150, 20_000))

    def cost(K, a_s):
        s = start
        total = 0.0
        for step, w in enumerate(noise):
            a = np.minimum(a_s - K * s, (0.09 - 1.1 * s) / 0.1)
            total += 0.9**step * ((s - 40) ** 2 + 1e-4 * a**2).mean()
            s = 1.1 * s + 0.1 * a + w
        return total

    numeric = [(cost(5.01, 0.1) - cost(4.99, 0.1)) / 0.02, (cost(5, 0.11) - cost(5, 0.09)) / 0.02]
    assert with_gain(problem, 5, 0.1).cost_gradient() == pytest.approx(numeric, rel=0.01)
