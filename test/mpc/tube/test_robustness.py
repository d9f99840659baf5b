"""Learning keeps the first controller's gain margin, and the starts that were safe."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from plants import example
from runs import run
from scipy.linalg import solve_discrete_are

from safe_rlmpc_ros import SafeAgent, TubeMpc, load_parameters
from safe_rlmpc_ros.loop.messages import Proposal

PLANTS = ["gazebo_cart", "gazebo_cart_mismatched", "double_integrator"]


@cache
def learned(name, *overrides):
    return run(example(name, *overrides), 1500).agent


def gain_margin(problem, H):
    """The least factor on B, upwards or downwards, with which H's LQR is unstable."""
    A, B, n = problem.model.A, problem.model.B, len(problem.states)
    P = solve_discrete_are(A, B, H[:n, :n], H[n:, n:], s=H[:n, n:])
    K = np.linalg.solve(H[n:, n:] + B.T @ P @ B, H[n:, :n] + B.T @ P @ A)
    for factor in np.arange(1, 10, 0.005):
        if max(np.abs(np.linalg.eigvals(A - g * B @ K)).max() for g in (factor, 1 / factor)) >= 1:
            return factor
    return np.inf


@pytest.mark.parametrize("name", PLANTS)
def test_learning_uses_the_gain_margin_up_to_two_and_no_further(name):
    agent = learned(name)
    assert 2 <= gain_margin(agent.problem, agent.parameters.H) < 2.5


def test_the_margin_is_the_users_to_choose():
    free, strict = (learned("gazebo_cart", f"learning.gain_margin={g}") for g in (1, 3))
    assert gain_margin(free.problem, free.parameters.H) < 1.9
    assert gain_margin(strict.problem, strict.parameters.H) >= 3


def test_a_first_margin_that_is_less_than_asked_is_kept():
    agent = learned("double_integrator", "learning.gain_margin=8")
    first = gain_margin(agent.problem, TubeMpc(agent.problem).parameters.H)
    assert first <= gain_margin(agent.problem, agent.parameters.H) + 0.01
    assert first < 8
    assert agent.parameters.x_r[0] < -0.9


def test_the_supervisor_refuses_a_step_that_gives_the_margin_up():
    quiet = ("noise.min=[-0.002, -0.01]", "noise.max=[0.002, 0.01]", "noise.floor=null")
    agent = SafeAgent(example("gazebo_cart", "learning.refuse_worse=false", *quiet))
    brittle = replace(
        agent.parameters, H=learned("gazebo_cart", "learning.gain_margin=1").parameters.H
    )
    proposal = Proposal(brittle, 1, agent.controller.status().key, 1.0, "learning", 0)
    (verdict,) = agent.supervisor.receive(proposal)
    assert verdict.decision == "refused"
    assert "gain margin of 2" in verdict.cause


@pytest.mark.parametrize("name", PLANTS)
def test_every_start_that_was_safe_stays_safe(name, tmp_path):
    problem = learned(name).problem
    learned(name).save(tmp_path / "parameters.json")
    agent = SafeAgent(problem, parameters=load_parameters(tmp_path / "parameters.json"))
    first, limits = TubeMpc(problem), problem.limits
    starts = np.random.default_rng(0).uniform(limits.state_min, limits.state_max, (200, 2))
    safe = [start for start in starts if first.solve(start).feasible]
    assert len(safe) > 150
    for start in safe:
        agent.reset()
        agent.step(start)
        assert (agent.mode, agent.faults) == ("optimal", [])
