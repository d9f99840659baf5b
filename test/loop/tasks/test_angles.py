"""An angle that wraps is no jump, and its target is reached the short way where limits allow."""

import itertools

import numpy as np
import pytest
from plants import example
from scenarios.driving import corners, drive, linear

from safe_rlmpc_ros import SafeAgent, load_parameters
from safe_rlmpc_ros.errors import ProblemError

EQUATIONS = "model={continuous: true, equations: {angle: speed}}"
KINDS = pytest.mark.parametrize("kind", [(), (EQUATIONS,), ("sensors={angle: {noise: 0.001}}",)])


def joint(*overrides):
    return example("wrapped_joint", "angles=[angle]", *overrides)


def wrap(state):
    return np.angle(np.exp(1j * state))


def turn(agent, start, steps, driver=lambda *_: None):
    physics = linear(example("wrapped_joint"), (0.9 * w for w in corners(agent.problem)))
    return drive(agent, physics, [start], steps, driver, wrap)


@KINDS
def test_it_holds_pi(kind):
    run = turn(SafeAgent(joint(*kind)), -3.1, 250)
    assert np.abs(run.states[60:] + np.pi).max() < 0.03 and run.states.min() < -np.pi
    assert not run.agent.controller.monitor.evidence.breaches and not run.agent.faults


@KINDS
def test_a_target_across_the_wrap_is_reached_the_short_way(kind):
    agent = SafeAgent(joint(*kind))
    agent.set_target([-2.8])
    run = turn(agent, 2.6, 100)
    assert run.states.min() > 2.55 and run.states[-1, 0] == pytest.approx(2 * np.pi - 2.8, abs=0.03)


def test_a_repeated_target_is_no_new_one_after_a_turn():
    agent = SafeAgent(joint())
    agent.step([2.6])
    agent.reset()
    run = turn(agent, 2.6, 300, lambda *_: agent.set_target([-2.8]))
    assert agent.controller.orders.target.revision == 2
    assert run.states[-1, 0] == pytest.approx(2 * np.pi - 2.8, abs=0.03)


def test_a_wrapped_trajectory_of_many_turns_is_followed_and_none_is_unwound(tmp_path):
    agent = SafeAgent(joint())
    angles = 0.04 * np.arange(400)
    agent.set_trajectory(wrap(angles))
    run = turn(agent, 0.0, 500)
    assert np.abs(run.states[20:380, 0] - angles[20:380]).max() < 0.04
    assert run.states[-1, 0] == pytest.approx(angles[-1], abs=0.03)
    agent.save(tmp_path / "parameters.json")
    again = SafeAgent(joint(), parameters=load_parameters(tmp_path / "parameters.json"))
    assert np.abs(turn(again, 3.0, 100).states - np.pi).max() < 0.2


def test_turns_made_under_the_filter_are_not_unwound():
    agent = SafeAgent(joint())

    def driver(sample, _):
        if sample == 300:
            agent.set_target([3.0])
        return [1.0] if sample < 300 else None

    assert turn(agent, 0.0, 400, driver).states[-1, 0] == pytest.approx(3 + 4 * np.pi, abs=0.03)


@pytest.mark.parametrize(
    ("limits", "start", "target", "end"),
    [
        ((-2.9, 2.9), 2.6, -2.6, -2.6),
        ((2.5, 4.0), 2.6, -2.6, 2 * np.pi - 2.6),
        ((-7.0, 7.0), 2.6, 6.5, 6.5),
    ],
    ids=["the long way", "limits around the wrap", "several turns"],
)
def test_limits_decide_which_way_is_open(limits, start, target, end):
    keys = (f"constraints.state_min=[{limits[0]}]", f"constraints.state_max=[{limits[1]}]")
    agent = SafeAgent(joint(*keys))
    agent.set_target([target])
    run = turn(agent, start, 200)
    assert run.violations == 0 and run.states[-1, 0] == pytest.approx(end, abs=0.03)


def test_a_model_that_holds_near_one_angle_is_never_given_another_turn():
    problem = joint("model={A: [[1.02]], B: [[0.05]], offset: [-0.0628318]}")
    run = drive(SafeAgent(problem), linear(problem, itertools.repeat(0)), [3.3], 150, sensor=wrap)
    assert run.states[-1, 0] == pytest.approx(np.pi, abs=1e-3)


def test_a_name_that_is_no_state_is_refused():
    with pytest.raises(ProblemError, match=r"angles: .*Did you mean angle"):
        example("wrapped_joint", "angles=[angel]")
