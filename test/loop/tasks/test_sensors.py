"""With an observer, the limits hold for the true state."""

import itertools

import numpy as np
import pytest
from scenarios.driving import (
    ENCODER,
    bundled,
    corners,
    drive,
    full_throttle,
    linear,
    sine,
    worst_sequence,
)

from safe_rlmpc_ros import SafeAgent, load_problem
from safe_rlmpc_ros.errors import ProblemError, StateError
from safe_rlmpc_ros.sets.observer import Observer, observer_of


def encoder(state):
    return state[:1].round(3)


def ride_the_limit():
    """A quiet spell at the limit, and then the worst that the noise and the sensor can do."""
    worst = worst_sequence(bundled("forward_command", *ENCODER), np.array([0.1, 0.0]), 150)
    pushes = np.vstack([np.zeros((500, 3)), worst, worst, np.zeros((1, 3))])
    pushes[:500] = 0.1 * np.random.default_rng(0).permutation(np.resize(worst, (500, 3)))
    problem = bundled("forward_command", *ENCODER)
    errors = iter(pushes[:, 2:])
    agent = SafeAgent(problem)
    agent.set_target([0.5, 0])
    physics = linear(problem, iter(pushes[:, :2]))
    return drive(agent, physics, [0.2, 0], len(pushes), sensor=lambda s: s[:1] + next(errors))


def test_the_worst_noise_after_a_quiet_spell_breaks_no_limit():
    run = ride_the_limit()
    assert run.violations == 0 and set(run.modes) == {"optimal"}
    assert run.states[300:500, 0].min() > 0.4 - 0.06
    assert not run.agent.controller.monitor.evidence.breaches


@pytest.mark.slow
def test_without_the_back_off_for_the_estimates_error_the_true_speed_passes_its_limit(monkeypatch):
    def violations():
        problem = bundled("forward_command", *ENCODER)
        physics = linear(problem, corners(problem))
        return drive(SafeAgent(problem), physics, [0, 0], 600, full_throttle(problem, 80), encoder)

    assert violations().violations == 0
    monkeypatch.setattr(Observer, "error", lambda _, rows: np.zeros(len(rows)))
    assert violations().violations > 0


@pytest.mark.parametrize("load", [0.0, 0.006])
def test_an_inner_target_is_held_within_three_millimetres(load):
    problem = bundled("forward_command", *ENCODER)
    generator = np.random.default_rng(1)
    noise = (generator.uniform(-1, 1, 2) * [2e-4, 8e-3 - load] + [0, load] for _ in range(800))
    agent = SafeAgent(problem)
    agent.set_target([0.1, 0])
    run = drive(agent, linear(problem, noise), [-0.2, 0], 800, sensor=encoder)
    assert abs(run.states[300:, 0].mean() - 0.1) < 0.003


def test_a_trajectory_is_followed_by_the_encoder_alone():
    problem = bundled("forward_command", *ENCODER)
    agent = SafeAgent(problem)
    rows = sine(400, 0.2)
    agent.set_trajectory(rows)
    run = drive(
        agent, linear(problem, (w / 2 for w in corners(problem))), [0, 0], 360, sensor=encoder
    )
    assert np.abs(run.states[50:, 0] - rows[50:360, 0]).mean() < 0.01


def test_a_plant_that_moves_at_the_start_is_held_until_the_estimate_has_settled():
    problem = bundled("forward_command", *ENCODER)
    agent = SafeAgent(problem)
    physics = linear(problem, corners(problem))
    agent.set_target([-0.3, 0])
    state = np.array([0.1, 0.6])
    warned = []
    for _ in range(100):
        action = agent.step(encoder(state))
        state = physics(state, action)
        warned.append(any("settling" in fault for fault in agent.faults))
        assert len(warned) > 1 or abs(action[0]) < 1e-6
    settling = observer_of(problem).settling
    assert warned == [True] * settling + [False] * (100 - settling) and 0 < settling < 10
    assert not agent.controller.monitor.evidence.breaches
    agent.reset()
    agent.step([0.3])
    assert any("settling" in fault for fault in agent.faults)


def test_doubtful_timing_restarts_the_estimate_only_if_the_model_cannot_explain_it():
    controller = SafeAgent(bundled("forward_command", *ENCODER)).controller
    for position, is_settled in [(0, False), (0, False), (0, True), (0.001, True), (0.05, False)]:
        controller.interrupt()
        controller.act([position], 0.0)
        controller.report()
        assert controller.sensing.observer.is_settled == is_settled


def test_a_sample_that_was_surely_missed_restarts_the_estimate_even_if_it_fits():
    controller = SafeAgent(bundled("forward_command", *ENCODER)).controller
    for missed, is_settled in [(0, False), (0, False), (0, True), (1, False)]:
        controller.interrupt(missed)
        controller.act([0.0], 0.0)
        controller.report()
        assert controller.sensing.observer.is_settled == is_settled


@pytest.mark.parametrize("seed", range(8))
def test_the_error_stays_within_its_bound_from_the_settling_sample_on(seed):
    """The error's exact worst case, by pulses through the gains, for plants in mixed units."""
    generator = np.random.default_rng(seed)
    n = 3 + seed % 2
    units = 10 ** generator.uniform(-3, 3, n)
    A = (np.eye(n) + 0.2 * generator.normal(size=(n, n))) * units[:, None] / units
    sensed = [2, 0][: 1 + seed % 2]
    w = 1e-3 * units
    v = 2e-3 * units
    problem = load_problem(
        {
            "version": 1,
            "sample_time": 0.1,
            "states": [f"s{i}" for i in range(n)],
            "inputs": ["a"],
            "model": {"A": A, "B": units[:, None]},
            "constraints": {"state_min": -units, "state_max": units},
            "cost": {"state_weight": units**-2, "input_weight": [1]},
            "noise": {"min": -w, "max": w},
            "sensors": {f"s{i}": {"noise": v[i]} for i in sensed},
            "mpc": {"horizon": 5},
        }
    )
    observer = observer_of(problem)
    C = np.eye(n)[sensed]
    columns = np.diag(2 * units)
    errors = []
    innovations = []
    for L in [*observer.first_gains, *[observer.gain] * 400]:
        innovations.append(np.abs(C @ columns).sum(axis=1) + v[sensed])
        columns = np.hstack([columns - L @ C @ columns, L * v[sensed]])
        errors.append(np.abs(columns).sum(axis=1))
        columns = np.hstack([A @ columns, np.diag(w)])
    shares = np.array(errors[observer.settling :]) / observer.error(np.eye(n))
    assert shares[-1].min() > 0.9 and shares.max() <= 1
    assert (np.array(innovations[observer.settling + 1 :]) <= observer.innovations).all()


def test_measurements_come_in_the_order_of_the_key():
    both = "sensors={velocity: {noise: 0.02}, position: {noise: 0.001}}"
    problem = bundled("forward_command", both)
    generator = np.random.default_rng(0)
    agent = SafeAgent(problem)
    agent.set_target([0.5, 0])

    def sensor(state):
        return state[::-1] + generator.choice([-1, 1], 2) * [0.02, 0.001]

    run = drive(agent, linear(problem, corners(problem)), [0, 0], 400, sensor=sensor)
    assert run.violations == 0 and run.states[-100:, 0].mean() > 0.32


def test_a_load_beyond_the_declared_noise_is_a_breach_and_widens_the_error_bound_too():
    problem = bundled("forward_command", *ENCODER)
    agent = SafeAgent(problem)
    first = agent.controller.mpc.tube.tightening.at(1)[0, 0, 1]
    drive(agent, linear(problem, itertools.repeat([0, 0.025])), [0, 0], 200, sensor=encoder)
    assert agent.controller.monitor.evidence.breaches and not agent.faults
    assert agent.controller.mpc.tube.tightening.at(1)[0, 0, 1] > 1.3 * first


@pytest.mark.parametrize("flicker", [0.0, 0.3])
def test_a_plant_that_ignores_its_commands_is_named_and_leaves_no_evidence(flicker):
    problem = bundled("forward_command", *ENCODER)
    generator = np.random.default_rng(0)
    agent = SafeAgent(problem)
    agent.set_target([0.3, 0])
    for _ in range(100):
        agent.step([0.001 * (generator.random() < flicker)])
    assert any("does not respond" in fault for fault in agent.faults)
    run = drive(agent, linear(problem, itertools.repeat(0)), [0.0005, 0], 150, sensor=encoder)
    assert not agent.faults and run.states[-1, 0] == pytest.approx(0.3, abs=0.005)
    assert not agent.controller.monitor.evidence.breaches


def test_a_plant_without_noise_of_its_own_settles_soon():
    problem = bundled("forward_command", *ENCODER, "noise={min: [0, 0], max: [0, 0]}")
    assert observer_of(problem).settling < 200


@pytest.mark.parametrize(
    ("name", "sensors", "cause"),
    [
        ("forward_command", "{velocity: {noise: 0.01}}", "velocity cannot reveal position"),
        ("forward_command", "{positon: {noise: 0.01}}", "Did you mean position"),
        ("forward_command", "{position: {noise: -1}}", "outside"),
        ("forward_command", "{}", "name the measured states"),
        ("cart_pole", "{angle: {noise: 0.001}}", "no sensor shows position"),
    ],
)
def test_sensors_that_cannot_work_are_refused(name, sensors, cause):
    with pytest.raises(ProblemError, match=cause):
        SafeAgent(bundled(name, f"sensors={sensors}", "signals=null"))


def test_a_whole_state_is_refused_where_only_some_are_measured():
    with pytest.raises(StateError, match=r"needs \(1,\)"):
        SafeAgent(bundled("forward_command", *ENCODER)).step([0.0, 0.0])
