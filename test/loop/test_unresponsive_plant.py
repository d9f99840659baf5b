"""A plant that ignores its commands is named and teaches nothing. No other plant is named."""

import numpy as np
import pytest
from plants import example
from runs import run
from true_plant import TruePlant

from safe_rlmpc_ros import SafeAgent
from safe_rlmpc_ros.loop.controller import Controller
from safe_rlmpc_ros.loop.health.faults import STALLED

NAMED = "The plant does not respond to commands"
PLANTS = ["forward_command", "mobile_base", "double_integrator", "gazebo_cart"]


def is_named(agent):
    return any(NAMED in fault for fault in agent.faults)


def samples_in_a_second(problem):
    return round(1 / problem.sample_time)


@pytest.mark.parametrize("flicker", [0, 1e-6, 1e-4])
@pytest.mark.parametrize("name", PLANTS)
def test_a_plant_that_stays_at_rest_is_named_within_a_second_and_teaches_nothing(name, flicker):
    problem = example(name)
    agent = SafeAgent(problem)
    rest = problem.simulation.initial_state
    if name == "gazebo_cart":
        agent.set_target([0.5, 0])
    first = agent.parameters
    generator = np.random.default_rng(0)
    for step in range(400):
        agent.step(rest + flicker * generator.uniform(-1, 1, 2))
        assert is_named(agent) or step < samples_in_a_second(problem)
    evidence = agent.controller.monitor.evidence
    assert (evidence.count, evidence.breaches) == (0, ())
    np.testing.assert_array_equal(agent.parameters.m, first.m)
    np.testing.assert_array_equal(agent.parameters.H, first.H)


@pytest.mark.parametrize("name", PLANTS)
def test_a_driver_that_drops_out_and_comes_back_leaves_the_evidence_as_it_was(name):
    problem = example(name, "cost.state_target=[0, 0]")
    noise = 0.02 * problem.noise.first.m[:2]
    agent = SafeAgent(problem)
    plant = TruePlant(problem, noise)
    for _ in range(300):
        plant.step(agent.step(plant.state))
    before = agent.controller.monitor.evidence
    agent.set_target([0.3, 0])
    for _ in range(200):
        agent.step(plant.state)
    assert is_named(agent)
    after = agent.controller.monitor.evidence
    assert after.count <= before.count + 2
    assert (np.abs(after.points).max(axis=0) <= 0.25 * problem.noise.first.m[:2]).all()
    for _ in range(300):
        plant.step(agent.step(plant.state))
    assert agent.faults == []
    assert not agent.controller.monitor.evidence.breaches
    assert plant.state[0] == pytest.approx(0.3, abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("name", PLANTS)
@pytest.mark.parametrize("share", [0.0, 0.5, -0.8])
def test_a_plant_that_holds_a_load_or_has_a_wrong_gain_is_not_named(name, share):
    problem = example(name)
    bound = problem.noise.first.m[:2]
    plant = TruePlant(problem, 0.1 * bound * (share != 0.5), gain=0.95)
    direction = problem.model.B[:, 0] / (problem.model.B[:, 0] / bound).max()

    def day(step, agent, plant):
        assert not is_named(agent)
        plant.load = share * direction * (step % 400 >= 200)
        if step % 300 == 0:
            agent.set_target([0.3 if step % 600 else -0.3, 0])

    result = run(problem, 1200, before_step=day, plant=plant)
    assert result.summary["transitions"] == 1199


@pytest.mark.parametrize(("name", "target"), [("mobile_base", 1.5), ("forward_command", -0.4)])
def test_a_plan_that_comes_no_closer_to_its_target_is_a_stall_until_it_does(name, target):
    problem = example(name, "mpc.horizon=3")
    controller = Controller(problem)
    plant = TruePlant(problem, 0.0)
    controller.set_target(target * np.eye(len(problem.states))[0])

    def is_stalled_after_a_sample(is_stuck):
        command = controller.act(plant.state, 0.0)
        controller.report()
        if not is_stuck:
            plant.step(command)
        return STALLED in controller.faults()[1]

    second = range(samples_in_a_second(problem))
    assert [is_stalled_after_a_sample(True) for _ in second][-1]
    assert not any([is_stalled_after_a_sample(False) for _ in range(300)][2:])
