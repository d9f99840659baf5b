"""Rates are limits like any other, and with them a late command stays within the tube."""

import itertools

import numpy as np
import pytest
from plants import ROOT
from scenarios.driving import bundled, corners, drive, equations, full_throttle, linear, wheels

from safe_rlmpc_ros import SafeAgent, load_problem
from safe_rlmpc_ros.errors import ProblemError
from safe_rlmpc_ros.sets.lateness import lateness_of

PARTS = 20
SLIDER = ROOT / "test" / "data" / "nonlinear" / "slider.yaml"


def late(slope, period, delays):
    """Integrate ds/dt in small parts, with each command in force only once it has arrived."""
    sent = [np.zeros(1)]
    arrivals = [-np.inf]

    def step(state, action):
        now = (len(sent) - 1) * period
        sent.append(action)
        arrivals.append(max(arrivals[-1], now + next(delays)))
        for part in range(PARTS):
            acting = sent[np.searchsorted(arrivals, now + (part + 0.5) * period / PARTS) - 1]
            state = state + period / PARTS * slope(
                state + period / PARTS / 2 * slope(state, acting), acting
            )
        return state

    return step


def slider(state, action):
    return np.array([state[1], 0.5 * (action[0] - state[1])])


def delays(most, seed=0):
    generator = np.random.default_rng(seed)
    while True:
        yield from itertools.repeat(most * generator.choice([0, generator.random(), 1, 1]), 6)


def back_and_forth(agent, far, samples):
    def driver(sample, state):
        agent.set_target(far * (-1) ** (sample // samples) * np.eye(len(state))[0])

    return driver


@pytest.mark.slow
@pytest.mark.parametrize("more", [(), ("model.delay=2",), ("learning.exploration=0.3",)])
@pytest.mark.parametrize("rate", [30, 200])
def test_targets_beyond_the_limits_are_approached_within_the_rate(rate, more):
    problem = bundled("forward_command", f"constraints.input_rate=[{rate}]", *more)
    agent = SafeAgent(problem)
    physics = linear(problem, (w / 2 for w in corners(problem)))
    run = drive(agent, physics, [0, 0], 600, back_and_forth(agent, 0.5, 200))
    assert run.violations == 0 and set(run.modes) == {"optimal"}
    assert np.abs(np.diff(run.actions[:, 0])).max() > 0.9 * rate * 0.02
    assert run.states[:, 0].max() > 0.22 and run.states[:, 0].min() < -0.22


def test_recovery_keeps_the_rate_too():
    problem = bundled("forward_command", "constraints.input_rate=[100]")
    run = drive(SafeAgent(problem), linear(problem, itertools.repeat(0)), [0.6, 0.5], 200)
    assert run.modes["recovery"] and run.agent.mode == "optimal"
    assert np.abs(np.diff(run.actions[:, 0], prepend=0)).max() <= 2


def test_another_controllers_first_command_has_no_rate_to_answer_for():
    margins = []
    problem = bundled("forward_command", "constraints.input_rate=[100]")
    agent = SafeAgent(
        problem, listener=lambda message: margins.append(getattr(message, "margin", None))
    )
    for effort in (5.0, 5.0, 9.0):
        agent.observe([0, 0], [effort])
    assert [margin >= 0 for margin in margins if margin is not None] == [True, True, False]


@pytest.mark.parametrize("is_continuous", [True, False])
@pytest.mark.parametrize("lateness", [0.005, 0.02, 0.047])
def test_the_set_for_late_commands_holds_every_late_step_and_little_more(lateness, is_continuous):
    keys = ("constraints.input_rate=[100]", f"safety.lateness={lateness}")
    problem = bundled("forward_command", *keys)
    A, B = problem.model.A, problem.model.B
    if not is_continuous:
        problem = bundled("forward_command", *keys, f"model={{A: {A.tolist()}, B: {B.tolist()}}}")
    physics = late(slider, 0.02, delays(lateness))
    state = np.zeros(2)
    residuals = []
    changes = np.repeat(np.random.default_rng(0).choice([-2.0, 2.0], 200), 4)
    for action in changes.cumsum()[:, None]:
        residuals.append(physics(state, action) - B @ action)
    angles = np.linspace(0, 2 * np.pi, 90)
    directions = np.column_stack([np.cos(angles) / 0.01, np.sin(angles)])
    shares = (residuals @ directions.T).max(axis=0) / np.abs(directions @ lateness_of(problem)).sum(
        1
    )
    assert 0.9 < shares.max() <= 1.0001


@pytest.mark.slow
@pytest.mark.parametrize("lateness", [0.01, 0.03])
def test_late_commands_break_a_limit_only_without_the_key(lateness):
    def run(*key):
        small = "noise={min: [-5.0e-5, -0.002], max: [5.0e-5, 0.002]}"
        problem = bundled("forward_command", "constraints.input_rate=[150]", small, *key)
        physics = late(slider, 0.02, delays(lateness))
        return drive(SafeAgent(problem), physics, [0, 0], 600, full_throttle(problem, 100))

    covered = run(f"safety.lateness={lateness}")
    assert covered.violations == 0 and not covered.agent.controller.monitor.evidence.breaches
    assert covered.states[:, 0].max() > 0.3
    bare = run()
    assert bare.agent.controller.monitor.evidence.breaches
    # The later ones are such breaches that W has grown before the plant is at a limit.
    assert bare.violations > 0 or lateness > 0.02


@pytest.mark.slow
@pytest.mark.parametrize("more", [(), ("model.delay=1",)])
def test_equations_keep_a_rate(more):
    problem = load_problem(SLIDER, ["constraints.input_rate=[60]", *more])
    agent = SafeAgent(problem)
    run = drive(agent, equations(problem), [0, 0], 180, back_and_forth(agent, 1.5, 90))
    assert run.violations == 0 and run.states[:, 0].max() > 0.9 and run.states[-1, 0] < -0.9
    assert np.abs(np.diff(run.actions[:, 0])).max() > 0.9 * 60 * problem.sample_time


@pytest.mark.sweep
def test_equations_cover_late_commands_only_with_the_key():
    def run(*key):
        problem = load_problem(SLIDER, ["constraints.input_rate=[60]", *key])
        right = problem.equations.right_side
        true = problem.simulation.unknowns

        def slope(state, action):
            return right(state, action, 0, true).full().ravel()

        physics = late(slope, problem.sample_time, delays(0.04))
        return drive(SafeAgent(problem), physics, [0, 0], 150, full_throttle(problem, 75))

    covered = run("safety.lateness=0.04")
    bare = run()
    low, high = covered.agent.unknowns["mass"]
    assert covered.violations == 0 and covered.states[:, 0].max() > 0.8 and low <= 2.4 <= high
    assert not covered.agent.controller.monitor.evidence.breaches
    assert bare.violations or bare.agent.controller.monitor.evidence.breaches


def test_a_base_with_limited_rates_brakes_before_the_pillar():
    problem = bundled("diff_drive", "constraints.input_rate=[0.5, 3]")
    run = drive(SafeAgent(problem), wheels(1.1, 0.8), [0, 0.1, 0], 60, lambda *_: [0.5, 0.0])
    assert run.violations == 0 and run.actions[:, 0].max() == 0.5 and run.states[-1, 0] > 1.0


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        (["safety.lateness=0.01"], "needs constraints.input_rate for effort"),
        (["constraints.input_rate=[0]"], "not above zero"),
        (["constraints.input_rate=[1, 2]"], "expected 1 numbers"),
        (["constraints.input_rate=[100]", "safety.lateness=10"], "outside"),
        (["constraints.input_rate=[0.5]"], "no safe plan"),
    ],
)
def test_what_cannot_work_is_refused(overrides, cause):
    with pytest.raises(ProblemError, match=cause):
        SafeAgent(bundled("forward_command", *overrides))


def test_parameters_of_one_rate_lateness_or_sensor_do_not_pass_for_anothers():
    rate = "constraints.input_rate=[100]"
    variants = [(), (rate,), (rate, "safety.lateness=0.01"), ("sensors={position: {}}",)]
    prints = {bundled("forward_command", "signals=null", *each).fingerprint for each in variants}
    assert len(prints) == len(variants)
