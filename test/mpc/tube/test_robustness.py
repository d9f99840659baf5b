"""Learning keeps a gain margin, a bound on the bandwidth, and the starts that were safe."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from plants import example
from runs import run
from scipy.linalg import solve_discrete_are

from safe_rlmpc_ros import SafeAgent, TubeMpc, load_parameters
from safe_rlmpc_ros.errors import ParameterError
from safe_rlmpc_ros.loop.protocol.messages import Proposal
from safe_rlmpc_ros.mpc.family import family_of
from safe_rlmpc_ros.sets.evidence import Evidence
from safe_rlmpc_ros.sets.noise import noise_rules

PLANTS = ["gazebo_cart", "gazebo_cart_mismatched", "double_integrator"]


@cache
def learned(name, *overrides):
    return run(example(name, *overrides), 1500).agent


def gain_margin(problem, H):
    """The least factor on B, upwards or downwards, with which H's LQR is unstable."""
    A = problem.model.A
    B = problem.model.B
    n = len(problem.states)
    P = solve_discrete_are(A, B, H[:n, :n], H[n:, n:], s=H[:n, n:])
    K = np.linalg.solve(H[n:, n:] + B.T @ P @ B, H[n:, :n] + B.T @ P @ A)
    for factor in np.arange(1, 10, 0.005):
        if max(np.abs(np.linalg.eigvals(A - g * B @ K)).max() for g in (factor, 1 / factor)) >= 1:
            return factor
    return np.inf


@pytest.mark.slow
@pytest.mark.parametrize("name", PLANTS)
def test_learning_uses_the_gain_margin_up_to_two_and_no_further(name):
    agent = learned(name)
    assert 2 <= gain_margin(agent.problem, agent.parameters.H) < 2.5


@pytest.mark.slow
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
    first = TubeMpc(problem)
    limits = problem.limits
    starts = np.random.default_rng(0).uniform(limits.state_min, limits.state_max, (200, 2))
    safe = [start for start in starts if first.solve(start).feasible]
    assert len(safe) > 150
    for start in safe:
        agent.reset()
        agent.step(start)
        assert (agent.mode, agent.faults) == ("optimal", [])


def behind_a_delay(*overrides):
    """Return the top speed and the last gain on it, at 1 kHz with 5 ms that the model lacks."""
    noise = "noise={min: [-1.0e-5, -1.0e-3], max: [1.0e-5, 1.0e-3]}"
    problem = example("kilohertz", noise, *overrides)
    generator = np.random.default_rng(0)
    agent = SafeAgent(problem)
    state = np.array([0.5, 0.0])
    commands = [np.zeros(1)] * 5
    top = 0.0
    for sample in range(3200):
        if sample == 2000:
            agent.set_target([-2, 0])
        commands.append(agent.step(state))
        state = problem.model.predict(state, commands.pop(0))
        state = state + generator.uniform(-0.5, 0.5, 2) * [1e-5, 1e-4]
        top = max(top, abs(state[1]))
    return top, agent.controller.mpc.feedback.K[0, 1] / TubeMpc(problem).feedback.K[0, 1]


@pytest.mark.sweep
def test_learning_speeds_a_fast_loop_up_only_so_far_that_a_small_delay_breaks_no_limit():
    top, factor = behind_a_delay()
    assert top <= 1
    # On a double integrator, the gain on the speed is about the crossover frequency.
    assert 2 < factor < 5
    assert behind_a_delay("learning.bandwidth=1000")[0] > 1


def test_the_supervisor_vets_the_bandwidth_too():
    problem = example("kilohertz", "learning.refuse_worse=false")
    first = TubeMpc(problem)
    learning = family_of(problem).learning
    evidence = Evidence.empty(noise_rules(problem).template)
    target = problem.cost.state_target
    faster = TubeMpc(
        problem, replace(first.parameters, H=first.parameters.H * np.diag([1e4, 1, 1]))
    )
    with pytest.raises(ParameterError, match="over 4 times the first one's bandwidth"):
        learning.require_no_worse(faster, first, evidence, target)
    learning.require_no_worse(first, faster, evidence, target)
