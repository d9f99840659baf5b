"""A base that no feedback can hold at rest ends each plan standing still."""

import itertools

import numpy as np
import pytest
from scenarios.driving import bundled, drive, straight_path, wheels

from safe_rlmpc_ros import SafeAgent
from safe_rlmpc_ros.errors import ProblemError
from safe_rlmpc_ros.mpc.nonlinear.model.constraints import Constraints
from safe_rlmpc_ros.mpc.nonlinear.plan import Plan

CORNERS = list(itertools.product((0.9, 1.1), (0.8, 1.2)))


def along_the_path(problem, gains, speed=0.3, is_node=False):
    agent = SafeAgent(problem)
    rows = straight_path(speed)
    agent.controller.planning_time = 1e3 if is_node else None
    agent.set_trajectory(rows)
    return drive(agent, wheels(*gains), np.zeros(3), len(rows) + 30)


@pytest.mark.slow
@pytest.mark.parametrize("gains", CORNERS)
def test_it_goes_round_the_pillar_to_the_end_of_the_path(gains):
    run = along_the_path(bundled("diff_drive"), gains, is_node=gains[1] > 1)
    assert run.violations == 0 and "recovery" not in run.modes
    assert np.linalg.norm(run.states[-1, :2] - [3, 0]) < 0.05
    assert not run.agent.controller.monitor.evidence.breaches
    for (low, high), truth in zip(run.agent.unknowns.values(), gains, strict=True):
        assert low <= truth <= high and high - low < 0.15


@pytest.mark.slow
def test_a_wide_pillar_dead_ahead_on_a_slow_path_is_passed_forwards():
    problem = bundled("diff_drive", "constraints.expressions=['(x - 1.5)^2 + y^2 >= 0.7^2']")
    run = along_the_path(problem, (1.1, 0.8), 0.2)
    assert run.violations == 0 and np.linalg.norm(run.states[-1, :2] - [3, 0]) < 0.05
    assert run.actions[:140, 0].min() > -0.1


def test_from_rest_it_turns_to_reach_a_target_at_its_side():
    run = drive(SafeAgent(bundled("diff_drive")), wheels(1, 1), [3, 0.6, 0], 80)
    assert np.linalg.norm(run.states[-1, :2] - [3, 0]) < 0.05


def test_a_joystick_that_drives_at_the_pillar_is_stopped_and_can_back_away():
    def joystick(sample, _):
        return np.array([0.5 if sample < 40 else -0.2, 0.0]) if sample < 50 else None

    run = drive(SafeAgent(bundled("diff_drive")), wheels(1.1, 0.8), [0, 0.1, 0], 70, joystick)
    assert run.violations == 0 and run.states[39, 0] > 1.08
    assert not run.changes[:18].any() and not run.changes[40:50].any()
    assert np.abs(run.actions[30:40, 0]).max() < 0.01 and np.abs(run.actions[55:]).max() < 0.01


def test_a_random_joystick_touches_nothing():
    problem = bundled("diff_drive")
    held = iter(np.random.default_rng(0).uniform([0, -1.5], [0.7, 1.5], (20, 2)).repeat(10, axis=0))
    run = drive(SafeAgent(problem), wheels(1.1, 1.2), [0.8, 0, 0], 200, lambda *_: next(held))
    assert run.violations == 0 and "recovery" not in run.modes


@pytest.mark.parametrize("gains", CORNERS)
def test_the_base_stays_in_a_plans_tube_and_then_stands(gains):
    problem = bundled("diff_drive", "learning.method=none")
    agent = SafeAgent(problem)
    scale = problem.system.scale
    state = np.zeros(3)
    physics = wheels(*gains)
    for sample in range(20):
        state = physics(state, agent.step(state))
        if sample >= 5 and agent.mode == "optimal":
            break
    decision = agent.controller.decision
    plan = decision.scaled_plan
    most, least = decision.tube.extent[..., :5]
    assert decision.age == 0 and np.abs(plan.points[-1] - plan.points[0])[0] > 0.3
    for seed in range(30):
        state = decision.state
        remaining = plan
        physics = wheels(*gains, seed)
        for stage in np.minimum(np.arange(40), 30):
            z = np.append(state / scale[:3], remaining.action(state / scale[:3]))
            assert (least[stage] - 1e-9 <= z).all() and (z <= most[stage] + 1e-9).all()
            state = physics(state, z[3:] * scale[3:])
            remaining = remaining.shifted()


def test_a_plan_that_ends_in_motion_is_not_verified():
    mpc = SafeAgent(bundled("diff_drive")).controller.mpc
    standing = Plan.holding(np.zeros(5), np.zeros((2, 3)), 31)
    creeping = Plan.holding(np.array([0, 0, 0, 1e-3, 0]), np.zeros((2, 3)), 31)
    steering = Plan.holding(np.zeros(5), -np.eye(2, 3), 31)
    limits = Constraints.outer(mpc.verifier.dynamics)
    tubes = [
        mpc.verifier.tube(np.zeros(3), plan, limits) for plan in (standing, creeping, steering)
    ]
    assert tubes[0].is_safe and tubes[1:] == [None, None]


@pytest.mark.slow
def test_odometry_that_errs_in_motion_widens_the_noise_set_and_the_base_arrives():
    physics = wheels(1.0, 1.0)
    generator = np.random.default_rng(0)

    def rough(state, action):
        return physics(state, action) + action[0] * generator.uniform(-2e-3, 2e-3, 3)

    agent = SafeAgent(bundled("diff_drive"))
    run = drive(agent, rough, np.zeros(3), 110)
    assert agent.controller.mpc.noise.radius.max() > 3e-4
    assert run.violations == 0 and np.linalg.norm(run.states[-1, :2] - [3, 0]) < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("is_declared", [False, True])
def test_wheels_that_lag_touch_nothing_and_are_no_breach_if_declared(is_declared):
    keys = ("constraints.input_rate=[1, 3]", "safety.lateness=0.05") if is_declared else ()
    agent = SafeAgent(bundled("diff_drive", *keys))
    wheel = np.zeros(2)

    def lagging(state, action):
        for _ in range(20):
            wheel[:] += 0.1 * (action - wheel)
            ahead = 1.1 * wheel[0] * np.array([np.cos(state[2]), np.sin(state[2])])
            state = state + 0.005 * np.append(ahead, 0.8 * wheel[1])
        return state

    agent.set_trajectory(straight_path(0.3))
    run = drive(agent, lagging, np.zeros(3), 150)
    assert run.violations == 0 and "recovery" not in run.modes
    assert np.linalg.norm(run.states[-1, :2] - [3, 0]) < 0.1 or not is_declared
    assert bool(agent.controller.monitor.evidence.breaches) != is_declared


def test_with_much_noise_plans_are_cut_short_and_the_base_arrives():
    problem = bundled(
        "diff_drive", "noise={min: [-0.015, -0.015, -0.03], max: [0.015, 0.015, 0.03]}"
    )
    agent = SafeAgent(problem)
    run = drive(agent, wheels(1, 1), np.zeros(3), 150)
    assert agent.controller.decision.search.cut > 10
    assert run.violations == 0 and np.linalg.norm(run.states[-1, :2] - [3, 0]) < 0.1


@pytest.mark.sweep
def test_a_base_that_drifts_at_rest_has_no_such_ending():
    problem = bundled("diff_drive", "model.equations.y=speed * sin(heading) + 0.01 * slip")
    with pytest.raises(ProblemError, match="no safe plan"):
        SafeAgent(problem)
