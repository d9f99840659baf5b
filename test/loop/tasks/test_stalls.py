"""A target that is not reached is a fault, with its cause. A slow or a distant one is none."""

import numpy as np
import pytest
from advice_text import SLUGGISH
from plants import example
from true_plant import TruePlant

from safe_rlmpc_ros import SafeAgent, load_problem
from safe_rlmpc_ros.loop.health import faults
from safe_rlmpc_ros.simulation.plant import Plant


def stalls(agent):
    return [fault for fault in agent.faults if "the target is not reached" in fault]


def drive(agent, plant, steps):
    """Return the states, and whether each sample had the fault."""
    states = []
    is_stalled = []
    for _ in range(steps):
        states.append(plant.step(agent.step(plant.state)))
        is_stalled.append(bool(stalls(agent)))
    return np.array(states), np.array(is_stalled)


def test_a_pendulum_that_hangs_short_says_how_far_and_why_until_it_gets_a_target_in_reach():
    problem = load_problem(SLUGGISH / "weak_pendulum.yaml")
    agent = SafeAgent(problem)
    plant = Plant(problem)
    drive(agent, plant, 130)
    (fault,) = stalls(agent)
    assert "angle 2.7 from its target" in fault
    assert "too weak an input: torque is held at its limit of 2 (see constraints)" in fault
    agent.set_target([0.2, 0])
    assert not drive(agent, plant, 5)[1].any()


def test_a_heater_that_is_too_weak_is_named():
    quiet = ["noise={min: [-0.1], max: [0.1]}", "cost.state_target=[240]"]
    problem = load_problem(SLUGGISH / "tube.yaml", quiet)
    agent = SafeAgent(problem)
    states, _ = drive(agent, TruePlant(problem, 0.05, gain=0.995), 400)
    assert states[-1, 0] < 220
    assert "too weak an input: power is held at its limit of 1000" in stalls(agent)[0]


@pytest.mark.slow
def test_shuffling_before_a_gap_is_a_stall_that_does_not_flicker():
    problem = load_problem(SLUGGISH / "gap.yaml")
    agent = SafeAgent(problem)
    states, is_stalled = drive(agent, Plant(problem), 200)
    x = states[100:, 0]
    assert x.max() < 1.5 and np.abs(np.diff(x)).sum() > 0.5
    assert is_stalled[120:].all()
    assert "an obstacle: the plan meets (x - 1.5)^2" in stalls(agent)[0]


def test_a_level_that_the_noise_tosses_about_short_of_its_target_is_a_stall():
    problem = load_problem(SLUGGISH / "tube.yaml", ["learning.method=none"])
    agent = SafeAgent(problem)
    states, is_stalled = drive(agent, TruePlant(problem, 1.7), 400)
    assert np.abs(np.diff(states[200:, 0])).sum() > 100
    assert is_stalled[200:].all()
    assert "the tube: it takes 88% of power's range" in stalls(agent)[0]


@pytest.mark.parametrize("name", ["limit", "input", "weights"])
def test_a_plant_that_is_only_slow_is_not_stalled(name):
    problem = load_problem(SLUGGISH / f"{name}.yaml")
    assert not drive(SafeAgent(problem), TruePlant(problem, [1e-6, 5e-5]), 400)[1].any()


def test_a_pause_in_a_trajectory_and_a_target_beyond_a_limit_are_no_stalls():
    problem = example("mobile_base")
    agent = SafeAgent(problem)
    plant = TruePlant(problem, 0.001)
    agent.set_trajectory([[0.5, 0]] * 150 + [[5.0, 0]])
    states, is_stalled = drive(agent, plant, 450)
    assert states[-1, 0] > 1.8 and not is_stalled.any()


@pytest.mark.parametrize(
    ("name", "overrides", "causes"),
    [
        ("limit", [], ["a limit"]),
        ("input", [], ["too weak an input"]),
        ("horizon", [], ["the horizon"]),
        (
            "tube",
            ["cost.input_weight=[0.1]", "cost.input_target=[500]"],
            ["the cost's weights"],
        ),
        ("weights", ["cost.input_weight=[1]"], []),
    ],
)
def test_what_binds_is_read_off_the_plan_in_mid_move(name, overrides, causes):
    problem = load_problem(SLUGGISH / f"{name}.yaml", overrides)
    agent = SafeAgent(problem)
    drive(agent, Plant(problem), 15)
    controller = agent.controller
    found = faults.held_back_by(problem, controller.decision, controller.task)
    assert [each.cause for each in found] == causes
