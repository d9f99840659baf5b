"""Narrower limits with a linear model, on plants that are not their model."""

import numpy as np
import pytest
from scenarios.linear_scene import Run, speed_cut


@pytest.mark.parametrize(
    "name", ["mass", "base", "late mass", "sensed mass", "quadcopter", "balancing cart"]
)
def test_a_speed_limit_cut_to_a_third_is_met_as_fast_as_braking_allows_and_can_be_lifted(name):
    cut = speed_cut(name)
    # The best commands leave no room for noise, which costs the plan a sample or two.
    assert cut.samples <= cut.fewest + 2
    assert cut.samples <= cut.reported <= cut.fewest + 2
    assert cut.cruising > 0.4 and cut.lifted > 2
    assert cut.run.violations == 0 and "recovery" not in cut.run.modes
    assert cut.run.modes.count("backup") == cut.reported


def test_a_narrower_input_limit_is_met_as_fast_as_its_rate_allows():
    run = Run("late mass", overrides=("constraints.input_rate=[6, 6]",))
    run.agent.set_target(run.state_at(4))
    while not run.actions or run.actions[-1][0] < 1.3:
        run.step()
    run.agent.set_limits({"ax": [-0.6, 0.6]})
    cut = len(run.actions)
    steps_down = int(np.ceil((run.actions[-1][0] - 0.6) / 0.6))
    run.steps(80)
    commands = np.array(run.actions)[:, 0]
    assert np.abs(commands[cut + steps_down :]).max() <= 0.6
    assert run.unmet[cut] == ("ax",) and not any(run.unmet[cut + steps_down :])
    assert np.abs(np.diff(commands)).max() <= 0.6 and run.violations == 0
    assert run.place[0] == pytest.approx(4, abs=0.1)


def test_a_signal_that_the_file_leaves_open_can_be_limited():
    run = Run("turning base")
    run.agent.set_limits({"x": {"max": 1.0}})
    run.agent.set_target(run.state_at(3))
    run.steps(60)
    assert 0.95 < np.array(run.states)[:, 0].max() <= 1 and set(run.modes) == {"optimal"}


@pytest.mark.parametrize("near_side", [0.5, 4.0])
def test_a_target_takes_the_plant_into_a_narrower_range_however_far_away(near_side):
    run = Run("mass")
    run.agent.set_limits({"x": [near_side, 4.8]})
    run.steps(70)
    outside = np.array(run.states)[:-1, 0] < near_side
    # At the speed limit of 1 m/s, after half a second of speeding up.
    assert outside.sum() <= 11 * near_side + 5
    assert all(run.unmet[sample] == ("x",) for sample in np.flatnonzero(outside))
    assert near_side < run.place[0] < near_side + 0.15 and run.modes[-1] == "optimal"
    assert run.violations == 0


def test_a_filter_outside_a_narrower_range_goes_no_further_out_and_is_not_driven_back():
    run = Run("base")
    run.agent.set_limits({"x": [1, 4]})
    run.steps(15, np.zeros(2))
    assert not np.any(run.actions) and set(run.unmet) == {("x",)}
    run.steps(30, np.array([-0.5, 0]))
    assert run.place[0] > -0.15
    run.steps(50, np.array([0.3, 0]))
    assert run.place[0] > 1.1 and run.modes[-1] == "optimal"


@pytest.mark.parametrize(
    ("name", "limits"),
    [
        ("mass", {"vx": [-0.02, 0.02]}),
        ("mass", {"vx": [0.1, 0.5]}),
        ("mass", {"x": [0.2, 0.201]}),
        ("balancing cart", {"ax": [-0.01, 0.01]}),
        ("balancing cart", {"tilt": [-1e-4, 1e-4]}),
    ],
)
def test_a_limit_that_leaves_the_tube_no_room_is_reported_and_does_no_harm(name, limits):
    run = Run(name)
    run.agent.set_limits(limits)
    run.agent.set_target(run.state_at(1))
    run.steps(30)
    assert set(run.unmet) == {tuple(limits)} and set(run.modes) == {"backup"}
    assert run.violations == 0
    run.agent.set_limits({})
    run.steps(60)
    assert run.modes[-1] == "optimal" and run.states[-1][0] == pytest.approx(1, abs=0.1)


def test_a_plant_that_has_rested_moves_in_the_tube_for_moves_when_a_limit_comes_and_goes():
    run = Run("mass")
    run.steps(150)
    learned = run.agent.controller.decision.noise
    for limits, place in (({"x": [0.8, 4]}, 0.87), ({}, 0.0)):
        run.agent.set_limits(limits)
        for _ in range(20):
            run.step()
            assert (run.agent.controller.decision.noise.radius > learned.radius).any()
        run.steps(130)
        assert run.place[0] == pytest.approx(place, abs=0.07)


def test_exploration_keeps_a_narrower_limit():
    run = Run("mass", overrides=("learning.exploration=0.3",))
    run.agent.set_limits({"vx": [-0.3, 0.3], "ay": [-0.4, 0.4]})
    run.agent.set_target(run.state_at(1))
    run.steps(80)
    assert 0.25 < np.array(run.states)[:, 2].max() <= 0.3
    assert 0.2 < np.abs(run.actions)[:, 1].max() <= 0.4
