"""A trajectory is followed with preview, and as closely as is safe where it leaves the limits."""

import itertools

import numpy as np
import pytest
from scenarios.driving import bundled, circle, corners, drive, equations, linear, sine
from true_plant import TruePlant

from safe_rlmpc_ros import SafeAgent
from safe_rlmpc_ros.errors import MessageError, StateError


def follow(problem, rows, steps, load=0.0):
    plant = TruePlant(bundled("forward_command"), [2e-4, 8e-3], gain=1.05, state=[0, 0])
    agent = SafeAgent(problem)
    plant.load[1] = load
    agent.set_trajectory(rows)
    return drive(agent, lambda _, action: plant.step(action), plant.state, steps)


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


@pytest.mark.parametrize("columns", [[1, 1], [1, 0]], ids=["with rates", "positions alone"])
@pytest.mark.parametrize("overrides", [(), ("model.delay=2",), ("constraints.input_rate=[200]",)])
def test_a_sine_is_followed_within_a_centimetre(columns, overrides):
    rows = sine(500)
    run = follow(bundled("forward_command", *overrides), rows * columns, 470)
    assert rms(run.states[30:, 0] - rows[30:470, 0]) < 0.01
    assert run.violations == 0 and set(run.modes) == {"optimal"}


def test_a_load_is_made_up_for_while_the_trajectory_runs():
    rows = sine(700)
    run = follow(bundled("forward_command"), rows, 660, load=0.011)
    assert abs((run.states[:, 0] - rows[:660, 0])[-334:].mean()) < 0.002


def test_one_that_leaves_the_limits_is_followed_up_to_them():
    problem = bundled("forward_command")
    rows = sine(400, 0.6) * [1, 0.5]
    rows = np.repeat(rows, 2, axis=0)
    agent = SafeAgent(problem)
    agent.set_trajectory(rows)
    run = drive(agent, linear(problem, corners(problem)), [0, 0], 780)
    assert run.violations == 0
    assert run.states[:, 0].max() > 0.38 and run.states[:, 0].min() < -0.38
    assert rms(run.states[:, 0] - np.clip(rows[:780, 0], -0.4, 0.4)) < 0.04


def test_it_moves_before_a_step_that_it_sees_coming_and_holds_the_last_row():
    rows = np.outer(np.arange(120) >= 60, [0.2, 0])
    run = follow(bundled("forward_command"), rows, 250)
    assert abs(run.states[25, 0]) < 0.01 and run.states[59, 0] > 0.05
    assert abs(run.states[-50:, 0].mean() - 0.2) < 0.005


def test_row_zero_is_for_the_next_step_and_missed_samples_skip_rows():
    problem = bundled("forward_command")
    rows = np.outer(np.arange(50), [1e-3, 0])
    controller = SafeAgent(problem).controller
    controller.set_trajectory(rows)
    seen = []
    for time in (7.0, 7.02, 7.12):
        controller.act([0, 0], time)
        seen.append(controller.task.target_now[0])
    assert seen == [0, 1e-3, 6e-3]


def test_a_target_ends_a_trajectory_even_if_it_is_its_last_row():
    problem = bundled("forward_command")
    rows = sine(501)
    agent = SafeAgent(problem)
    agent.set_trajectory(rows)
    agent.set_target(rows[-1])
    run = drive(agent, linear(problem, itertools.repeat(0)), [0, 0], 100)
    assert np.abs(run.states[:, 0]).max() < 0.01


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ([], "shape"),
        ([0.1, 0.0], "shape"),
        ([[0, 0, 0]], r"needs \(samples, 2\)"),
        ([[0, 0], [np.nan, 0]], "row 1"),
        ([[0, 0], ["a", 0]], "numbers"),
    ],
)
def test_a_bad_trajectory_is_refused_and_the_running_one_goes_on(rows, cause):
    agent = SafeAgent(bundled("forward_command"))
    agent.set_trajectory(sine(100))
    with pytest.raises(StateError, match=cause):
        agent.set_trajectory(rows)
    assert agent.controller.task.rows_left == 99


def test_an_absurd_trajectory_gets_safe_commands():
    problem = bundled("forward_command")
    agent = SafeAgent(problem)
    agent.set_trajectory(np.random.default_rng(0).choice([-1e12, 1e12], (200, 2)))
    assert drive(agent, linear(problem, corners(problem)), [0, 0], 220).violations == 0


def test_a_family_without_a_reference_refuses_tasks():
    agent = SafeAgent(bundled("scalar"))
    for ask in (
        lambda: agent.set_trajectory([[0.0]]),
        lambda: agent.step([0.0], [0.0]),
        agent.stop,
    ):
        with pytest.raises(MessageError, match="no reference"):
            ask()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "centre", "radius"),
    [("two_link_arm", (0.7, 0), 0.7), ("planar_quadrotor", (0.6, 1), 0.6)],
)
def test_equations_follow_a_circle_that_crosses_a_limit(name, centre, radius):
    problem = bundled(name)
    agent = SafeAgent(problem)
    rows = circle(problem, centre, radius, 260)
    agent.set_trajectory(rows)
    run = drive(agent, equations(problem), rows[0] * (np.arange(rows.shape[1]) < 2), 220)
    within = np.minimum(rows[:220, :2], problem.limits.state_max[:2])
    assert run.violations == 0
    assert run.states[:, 0].max() > problem.limits.state_max[0] - 0.02
    assert rms(np.linalg.norm(run.states[:, :2] - within, axis=1)[70:]) < 0.03
