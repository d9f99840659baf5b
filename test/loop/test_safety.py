"""No limit breaks under the worst noise that W allows, while the parameters change."""

import itertools

import numpy as np
import pytest
from plants import PUBLISHED, published, random_plant, target_beyond_a_limit
from runs import run

from safe_rlmpc_ros.loop.protocol.tick import Tick
from safe_rlmpc_ros.mpc.tube.design import tightening
from safe_rlmpc_ros.sets.noise import noise_rules
from safe_rlmpc_ros.simulation.noise import corner_noise

PLANTS = [*PUBLISHED, 1, 2, 3, 6]


def run_at_corners(plant):
    if isinstance(plant, str):
        problem = published(plant, *target_beyond_a_limit(plant))
    else:
        problem = random_plant(2, plant, beyond=True)
    return run(
        problem, 1200, noise=corner_noise(noise_rules(problem).first, np.random.default_rng(0))
    )


@pytest.mark.slow
@pytest.mark.parametrize("plant", PLANTS)
def test_noise_that_lingers_at_corners_breaks_no_limit(plant):
    result = run_at_corners(plant)
    assert result.summary["updates_applied"] > 20
    assert result.violations == result.summary["violations"] == 0
    assert result.summary["modes"] == {"optimal": 1200}
    assert result.summary["v_hat_rises"] == 0


@pytest.mark.sweep
@pytest.mark.parametrize("plant", PLANTS)
def test_the_same_noise_breaks_a_limit_when_the_tightening_is_halved(plant, monkeypatch):
    whole = tightening.back_off_terms
    monkeypatch.setattr(tightening, "back_off_terms", lambda *arguments: whole(*arguments) / 2)
    result = run_at_corners(plant)
    assert result.violations > 0
    assert result.summary["violations"] > 0


@pytest.mark.slow
@pytest.mark.parametrize("method", ["none", "q_learning"])
def test_a_delay_and_targets_that_jump_between_the_limits(method):
    problem = published(
        "double_integrator",
        "model.delay=2",
        "mpc.horizon=6",
        "noise={min: [-0.02, -0.02], max: [0.02, 0.02]}",
        "simulation.initial_state=[0, 0]",
        f"learning.method={method}",
    )

    def jump(step, agent, plant):
        if step % 150 == 0:
            agent.set_target([3.0 if step % 300 else -3.0, 0.0])

    noise = corner_noise(noise_rules(problem).first, np.random.default_rng(1))
    result = run(problem, 1500, noise=noise, before_step=jump)
    assert result.violations == 0
    assert result.summary["modes"] == {"optimal": 1500}
    assert result.summary["breaches"] == 0
    assert (result.states[149::300, 0] < -0.6).all()
    assert (result.states[299::300, 0] > 0.6).all()


@pytest.mark.parametrize("size", [0.05, 0.07], ids=["with its margin", "with no room for a margin"])
def test_a_breach_enlarges_w_at_once_even_with_learning_off(size):
    problem = published("double_integrator", "learning.method=none")

    def nudge(step, agent, plant):
        if step == 50:
            plant.state = plant.state + np.array([size, 0.0])

    result = run(problem, 54, noise=itertools.repeat(np.zeros(2)), before_step=nudge)
    assert [tick.sequence for tick in result.sent(Tick) if tick.breach] == [50]
    assert result.agent.controller.mpc.noise.bounds[1][0] >= size - 1e-12
    assert not result.agent.supervisor.is_breached


def test_after_a_shove_the_controller_recovers_and_the_sample_can_be_dismissed():
    seen = {}

    def shove(step, agent, plant):
        if step == 300:
            plant.state = plant.state + np.array([-1.5, -2.0])
        if step == 400:
            seen.update(error=agent.learner.error, version=agent.controller.version)
            agent.deliver(agent.supervisor.dismiss_breach())

    result = run(published("double_integrator"), 600, before_step=shove)
    ticks = result.sent(Tick)
    assert ticks[300].breach
    assert ticks[300].mode == "recovery"
    assert {tick.mode for tick in ticks[350:]} == {"optimal"}
    assert np.abs(result.actions).max() <= 10
    assert "no tube holds the residual at t = 30 s" in seen["error"]
    assert seen["version"] == ticks[302].version < result.agent.controller.version
    assert result.agent.learner.error is None


def test_a_rollback_passes_the_gate_and_pauses_learning():
    agent = run(published("double_integrator"), 400).agent
    first = published("double_integrator").mpc.state_reference
    state = agent.parameters.x_r
    agent.reset()
    agent.deliver(agent.supervisor.roll_back(to_first=True))
    assert not np.allclose(agent.parameters.x_r, first)
    for _ in range(100):
        state = agent.problem.model.predict(state, agent.step(state))
    np.testing.assert_allclose(agent.parameters.x_r, first, atol=1e-12)
    assert agent.supervisor.orders.paused
    assert agent.supervisor.orders.restore is None
