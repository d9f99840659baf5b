"""A linear plant that is not its model: learning against the true plant's own LQR."""

from dataclasses import replace

import numpy as np
import pytest
from runs import run
from scenarios.true_costs import Blind, Silent
from scenarios.wrong_model import WRONG, WrongModel
from true_plant import TruePlant

from safe_rlmpc_ros import SafeAgent, load_parameters
from safe_rlmpc_ros.mpc.tube.fitted_plant import fitted_plant

WEAK = WRONG["double integrator, B × 0.5"]
CASES = WRONG | {"wrong A": WrongModel(WEAK.plant, WEAK.noise, error=[[0, 0], [0, 0.15]])}


def fit_of(agent):
    return fitted_plant(agent.problem, agent.controller.monitor.evidence)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_learning_gains_half_of_what_the_true_lqr_would(name):
    outcome = CASES[name].run(0, samples=4000)
    first, _, best = CASES[name].costs(outcome)
    assert best < 0.99 * first
    assert CASES[name].gained(outcome) >= 0.5
    assert outcome.violations == 0


@pytest.mark.parametrize("estimator", [Silent, Blind])
@pytest.mark.parametrize("gain", [0.5, 1.5])
def test_an_estimator_without_data_gains_nothing(gain, estimator):
    case = replace(WEAK, gain=gain)
    assert case.gained(case.run(0, estimator=estimator(), samples=1500)) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("delay", [0, 1])
def test_the_fit_is_the_true_plant(delay):
    problem = WEAK.problem(f"model.delay={delay}")
    plant = TruePlant(problem, WEAK.noise, gain=0.5, state=[0, 0])
    fit = fit_of(run(problem, 1500, plant=plant).agent)
    assert fit.matrix[:2, :3] == pytest.approx(np.hstack([plant.A, plant.B]), abs=0.01)
    assert np.diag(fit.covariance)[:2] == pytest.approx(np.square(WEAK.noise) / 3, rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("noise", ["white", "lingering", "in the sensor"])
def test_a_true_model_is_kept_whatever_the_noise(noise):
    problem = WEAK.problem()
    generator = np.random.default_rng(0)
    agent = SafeAgent(problem)
    state = np.zeros(2)
    w = np.zeros(2)
    for _ in range(2000):
        fresh = generator.uniform(-0.01, 0.01, 2)
        w = 0.8 * w + 0.4 * fresh if noise == "lingering" else fresh
        error = generator.uniform(-0.01, 0.01, 2) * (noise == "in the sensor")
        state = problem.model.predict(state, agent.step(state + error)) + w
    assert fit_of(agent) is None


def test_a_restart_goes_on_from_the_fit(tmp_path):
    agent = WEAK.run(0, samples=1000).agent
    agent.save(tmp_path / "parameters.json")
    again = SafeAgent(agent.problem, parameters=load_parameters(tmp_path / "parameters.json"))
    assert fit_of(again).matrix == pytest.approx(fit_of(agent).matrix)
