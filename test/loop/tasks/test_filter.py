"""The safety filter passes what is safe, changes the rest least, and stops when the stream does."""

import itertools

import numpy as np
import pytest
from scenarios.driving import (
    at_random,
    bundled,
    corners,
    drive,
    equations,
    full_throttle,
    linear,
)
from scipy.optimize import linprog

from safe_rlmpc_ros import SafeAgent
from safe_rlmpc_ros.errors import StateError
from safe_rlmpc_ros.mpc.qp.daqp_backend import DaqpBackend
from safe_rlmpc_ros.mpc.tube.tracking.programs import Programs

LINEAR = ["forward_command", "double_integrator", "mobile_base", "gazebo_cart"]


def filtered(problem, driver, steps, start=None):
    start = np.zeros(len(problem.states)) if start is None else start
    return drive(SafeAgent(problem), linear(problem, corners(problem)), start, steps, driver)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*LINEAR, "afti16", "quadcopter"])
def test_no_desired_command_breaks_a_limit(name):
    problem = bundled(name)
    for driver in (at_random(problem), full_throttle(problem, 60)):
        run = filtered(problem, driver, 250)
        assert run.violations == 0 and "recovery" not in run.modes


@pytest.mark.parametrize("name", LINEAR)
def test_full_throttle_gets_within_a_tenth_of_the_range_of_a_limit(name):
    problem = bundled(name)
    low, high = problem.limits.state_min[0], problem.limits.state_max[0]
    run = filtered(problem, lambda *_: problem.limits.input_max, 200)
    assert run.violations == 0 and run.states[-50:, 0].min() > high - 0.1 * (high - low)


@pytest.mark.parametrize("overrides", [(), ("model.delay=1",), ("learning.exploration=0.2",)])
def test_safe_commands_pass_exactly_while_the_noise_set_is_learned(overrides):
    problem = bundled("forward_command", *overrides)
    noise = iter(np.random.default_rng(0).uniform(-1, 1, (300, 2)) * [1e-4, 4e-3])

    def gentle(sample, state):
        return np.array([np.sin(sample / 9) - 40 * state[0] - 10 * state[1]])

    agent = SafeAgent(problem)
    run = drive(agent, linear(problem, noise), [0.1, 0], 300, gentle)
    assert run.changes.max() == 0
    assert agent.controller.mpc.noise.radius[1] < 0.01


@pytest.mark.parametrize("state", [[0.3, 0.75], [0.36, 0.5], [0.39, 0.2], [0.0, 0.7]])
def test_the_change_is_the_least_that_leaves_a_plan(state):
    """A linear program over the same rows finds the greatest first input that has one."""
    agent = SafeAgent(bundled("forward_command"))
    action = agent.step(state, desired=[20.0])
    state = np.array(state)
    mpc = agent.controller.mpc
    programs = Programs(mpc.tube, mpc)
    goal = np.zeros(3)
    K = mpc.feedback.K
    joint = programs.joint_rows
    excess = programs.joint_excess(state, goal)
    rows = joint.take(np.arange(joint.shape[0]))
    gain = np.zeros(rows.shape[1])
    gain[0] = programs.rows.R.item()
    gain[-1] = np.append(K, 1) @ programs.offsets[:, 0]
    best = linprog(-gain, np.vstack([rows, -rows]), -excess, bounds=(None, None))
    assert action[0] < 19.9
    assert action[0] == pytest.approx(-best.fun - (K @ state).item(), abs=0.02)


def test_a_filter_that_presses_on_its_limits_spares_the_solver_and_changes_no_command(monkeypatch):
    """A filter that is new in each sample has no history, and tries the desired command first."""
    problem = bundled("quadcopter")
    driver = at_random(problem)
    agent = SafeAgent(problem)
    mpc = agent.controller.mpc
    kept = Programs(mpc.tube, mpc)
    goal = mpc.parameters.reference
    failures = []
    multipliers = DaqpBackend.multipliers

    def counted(*arguments):
        found = multipliers(*arguments)
        failures.append(found is None)
        return found

    def first_input(programs, state, desired):
        change = desired + mpc.feedback.K @ (state - goal[: len(state)]) - goal[len(state) :]
        failures.clear()
        found = programs.filtering.solve(kept.joint_excess(state, goal), change, change, None)
        y, reference = programs.split(goal, found)
        return mpc.tube.trajectory(state, reference, y)[1][0], sum(failures)

    monkeypatch.setattr(DaqpBackend, "multipliers", counted)
    state = np.zeros(len(problem.states))
    passed = []
    spared = 0
    for sample in range(80):
        # Every fourth command lies between two safe ones, so it is safe too.
        desired = driver(sample, state)
        if sample % 4 == 3:
            desired, _ = first_input(kept, state, desired)
            desired = 0.99 * desired + 0.01 * first_input(kept, state, 0 * desired)[0]
        command, failed = first_input(kept, state, desired)
        expected, failed_anew = first_input(Programs(mpc.tube, mpc), state, desired)
        assert command == pytest.approx(expected, abs=1e-6)
        passed.append(np.abs(command - desired).max() < 1e-9)
        spared += failed_anew - failed
        state = problem.model.predict(state, command)
    assert all(passed[3::4])
    assert spared > passed.count(False) / 2 > 5


def test_it_stops_near_where_the_stream_ends_and_not_at_the_old_target():
    problem = bundled("forward_command")
    agent = SafeAgent(problem)
    agent.set_target([-0.3, 0])
    physics = linear(problem, itertools.repeat(0))
    run = drive(agent, physics, [0, 0], 200, lambda sample, _: [3.0] if sample < 20 else None)
    assert run.states[20, 1] > 0.4 and np.abs(run.states[-50:, 1]).max() < 1e-3
    assert 0 < run.states[-1, 0] - run.states[20, 0] < 0.2


def test_a_target_after_the_last_desired_command_counts():
    problem = bundled("forward_command")
    agent = SafeAgent(problem)
    agent.step([0, 0], desired=[3.0])
    agent.set_target([-0.3, 0])
    run = drive(agent, linear(problem, itertools.repeat(0)), [0, 0.03], 150)
    assert run.states[-1, 0] == pytest.approx(-0.3, abs=0.005)


def test_commands_that_are_not_finite_count_as_none_and_huge_ones_are_cut():
    problem = bundled("forward_command")
    wild = itertools.cycle([np.nan, 1e14, np.inf, 5.0, -1e9, 1e300])
    run = filtered(problem, lambda *_: np.array([next(wild)]), 120)
    assert run.violations == 0 and set(run.modes) == {"optimal"}
    assert run.actions[1, 0] == pytest.approx(20)
    with pytest.raises(StateError, match="desired command has shape"):
        run.agent.step([0, 0], desired=[1, 2])


def test_it_takes_over_from_a_plant_that_holds_close_to_a_limit():
    problem = bundled("forward_command", "cost.state_target=[0.5, 0]")
    noise = (0.1 * w for w in corners(problem))

    def later(sample, _):
        return None if sample < 700 else [20.0 if sample < 800 else -20.0]

    run = drive(SafeAgent(problem), linear(problem, noise), [0.3, 0], 900, later)
    assert run.states[699, 0] > 0.385 and run.states[-1, 0] < -0.35
    assert run.violations == 0 and "recovery" not in run.modes


@pytest.mark.slow
@pytest.mark.parametrize("lag", [0, 1], ids=["in process", "as on a node"])
def test_on_equations_a_balancing_policy_passes_and_a_reckless_one_breaks_no_limit(lag):
    problem = bundled("cart_pole")
    agent = SafeAgent(problem)
    agent.controller.planning_time = 1e3 if lag else None

    def driver(sample, state):
        if sample < 60:
            return np.array([state @ [0.5, 8.0, 1.0, 1.2] + 0.05 * np.sin(sample / 5)])
        return np.array([3.0]) if sample < 160 else None

    run = drive(agent, equations(problem), np.zeros(4), 260, driver)
    assert (run.actions[lag:60] == run.desired[: 60 - lag]).all()
    assert run.violations == 0 and np.abs(run.states[:, 0]).max() > 0.9 - 0.18
    assert np.abs(run.states[-1, 2:]).max() < 0.05
    assert np.subtract(*agent.unknowns["cart"]) > -0.5
