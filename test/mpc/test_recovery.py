"""Recovery keeps what can be kept, is no worse than braking, and does not move a plant unasked."""

from functools import cache

import numpy as np
import pytest
from scenarios import recovery
from scenarios.braking import RIGS
from scenarios.driving import bundled, drive, wheels
from scipy.optimize import linprog

from safe_rlmpc_ros import SafeAgent, TubeMpc, load_problem
from safe_rlmpc_ros.loop.controller import Controller

both_families = pytest.mark.parametrize("kind", ["tube", "nonlinear"])
HALL = ("constraints.state_min=[-30, -30, null]", "constraints.state_max=[30, 30, null]")
MASS_MODELS = {
    "tube": {"continuous": True, "A": [[0, 1], [0, 0]], "B": [[0], [1]]},
    "nonlinear": {"continuous": True, "equations": {"position": "velocity", "velocity": "force"}},
}


@cache
def unit_mass(kind, *overrides):
    content = {
        "version": 1,
        "sample_time": 0.1,
        "states": ["position", "velocity"],
        "inputs": ["force"],
        "model": MASS_MODELS[kind],
        "constraints": {"position": [-1, 1], "velocity": [-0.3, 0.3], "force": [-5, 5]},
        "cost": {"state_weight": [1, 0.1], "input_weight": [0.01]},
        "noise": {"min": [-0.001, -0.01], "max": [0.001, 0.01]},
        "mpc": {"horizon": 20},
    }
    return load_problem(content, overrides)


def mass(kilograms=1.0):
    def step(state, action):
        acceleration = action[0] / kilograms
        return state + 0.1 * np.array([state[1] + 0.05 * acceleration, acceleration])

    return step


def true_plant(name, build=0.0):
    return lambda state, action: RIGS[name].step(state, action, np.full(3, build), np.zeros(3))


def always(*command):
    return lambda *_: np.array(command, dtype=float)


# Limits that can be kept


@both_families
@pytest.mark.parametrize("kilograms", [1.0, 0.75, 1.5])
def test_a_mass_beyond_its_position_limit_returns_within_its_speed_limit(kind, kilograms):
    run = drive(SafeAgent(unit_mass(kind)), mass(kilograms), [2, 0], 65)
    outside = run.states[run.states[:, 0] > 1]
    assert np.abs(outside[:, 1]).max() <= 0.3
    # At the speed limit itself, the metre takes 34 samples. A wrong mass widens W, which slows it.
    assert 34 <= len(outside) <= (42 if kilograms == 1 else 62)
    assert run.agent.mode != "recovery"


@pytest.mark.parametrize(
    "override",
    [
        "mpc.solver=osqp",
        "mpc.horizon=3",
        "mpc.horizon=120",
        "model.delay=2",
        "constraints={position: [-1, 1], velocity: [-0.3, 0.3]}",
    ],
)
@both_families
def test_it_returns_so_with_other_settings(kind, override):
    run = drive(SafeAgent(unit_mass(kind, override)), mass(), [1.3, 0.1], 25)
    assert np.abs(run.states[:, 1]).max() <= 0.3
    assert run.modes["recovery"] and run.agent.mode != "recovery"


def test_the_mpcs_own_recovery_keeps_the_speed_limit_on_its_way_to_the_reference():
    mpc = TubeMpc(unit_mass("tube"))
    states = [np.array([2.0, 0.0])]
    for _ in range(120):
        states.append(mass()(states[-1], mpc.recover(states[-1])))
    assert np.abs(np.array(states)[:, 1]).max() <= 0.3
    assert np.abs(states[-1]).max() < 0.2


def test_a_mass_that_may_be_far_lighter_than_its_estimate_is_not_kicked_past_its_speed_limit():
    light = (
        "model.unknowns={mass: {min: 0.6, max: 2.4, value: 2.2}}",
        "model.equations.velocity=force / mass",
    )
    run = drive(SafeAgent(unit_mass("nonlinear", *light)), mass(0.6), [1.5, 0], 15)
    assert np.abs(run.states[:, 1]).max() <= 0.3
    assert run.states[-1, 0] < 1.35


def test_a_gantry_returns_along_one_axis_within_its_rates_and_leaves_the_other_alone():
    name = "gantry with a delay and rates"
    run = drive(SafeAgent(RIGS[name].problem), true_plant(name, -1), [1.8, 0.5, 0, 0], 45)
    outside = run.states[run.states[:, 0] > 1]
    assert np.abs(run.states[:, 2]).max() <= 0.6 and len(outside) < 42
    assert np.abs(np.diff(run.actions, axis=0, prepend=0)).max() <= 1.5
    assert np.abs(outside[:, 1] - 0.5).max() < 1e-3


@both_families
@pytest.mark.parametrize("desired", [None, [0.5]])
def test_an_overshoot_that_cannot_be_avoided_is_the_least_that_any_inputs_give(kind, desired):
    problem = unit_mass(kind, "constraints.force=[-0.5, 0.5]", "constraints.velocity=[-1, 1]")
    start = [0.7, 0.8]
    steps = 25
    run = drive(SafeAgent(problem), mass(), start, steps, lambda *_: desired)
    ages = np.arange(1, steps + 1)[:, None] - np.arange(steps) - 0.5
    coasting = start[0] + 0.1 * start[1] * np.arange(1, steps + 1)
    rows = np.column_stack([0.01 * ages.clip(0), -np.ones(steps)])
    bounds = [(-0.5, 0.5)] * steps + [(None, None)]
    least = linprog(np.eye(steps + 1)[-1], rows, -coasting, bounds=bounds).fun
    assert least > 1.3
    assert run.states[:, 0].max() == pytest.approx(least, abs=2e-3)


def test_full_torque_along_the_motion_does_not_drive_a_falling_pendulum_past_its_speed_limit():
    agent = SafeAgent(RIGS["hanging pendulum"].problem)
    physics = true_plant("hanging pendulum")
    run = drive(agent, physics, [0.8, 0.8], 100, lambda _, state: 2 * np.sign(state[1:]))
    assert run.modes["recovery"] and run.violations == 0


def test_nor_does_it_drive_a_swinging_boom_past_its_own():
    content = {
        "version": 1,
        "sample_time": 0.05,
        "states": ["angle", "rate"],
        "inputs": ["torque"],
        "angles": ["angle"],
        "model": {
            "continuous": True,
            "equations": {"angle": "rate", "rate": "9 * sin(angle) + 2 * torque"},
        },
        "constraints": {"rate": [-5, 5], "torque": [-1.5, 1.5]},
        "cost": {"state_weight": [1, 0.1], "input_weight": [0.01], "state_target": [np.pi, 0]},
        "noise": {"min": [-3e-4, -0.01], "max": [3e-4, 0.01]},
        "mpc": {"horizon": 20},
    }

    def boom(state, action):
        for _ in range(50):
            pull = 9.05 * np.sin(state[0]) + 1.95 * action[0]
            state = state + 0.001 * np.array([state[1] + 0.0005 * pull, pull])
        return state

    agent = SafeAgent(load_problem(content))
    run = drive(agent, boom, [0.7, 2.0], 40, lambda _, state: 1.5 * np.sign(state[1:]))
    assert run.modes["recovery"] and run.violations == 0


def test_a_driver_cannot_push_a_cart_that_is_too_fast_for_its_horizon_into_the_wall():
    name = "weak cart, short horizon"
    run = drive(SafeAgent(RIGS[name].problem), true_plant(name, 1), [0.3, 1.9], 60, always(1.5))
    assert run.modes["recovery"] and run.violations == 0


def test_a_balancing_robot_at_rest_outside_comes_back_though_it_must_first_roll_away():
    run = drive(SafeAgent(RIGS["cart-pole"].problem), true_plant("cart-pole"), [1.1, 0, 0, 0], 30)
    assert (np.abs(run.states[:, 1:]) <= [0.2, 1, 2]).all() and run.states[:, 0].max() < 1.18
    assert run.agent.mode != "recovery"


def test_a_balancing_robot_near_its_speed_limit_does_not_put_off_braking():
    agent = SafeAgent(RIGS["cart-pole"].problem)
    physics = true_plant("cart-pole")
    run = drive(agent, physics, [-1.136, 0.101, -0.823, -0.796], 25)
    # Catching the pole takes the cart past its speed limit at first.
    assert (np.abs(run.states[:, [1, 3]]) <= [0.2, 2]).all()
    assert run.states[:, 0].min() > -1.75 and run.states[-1, 2] > -0.1


@pytest.mark.parametrize("start", [[0.5, 1.15, 0], [1.5, 0.1, 0], [1.5, 0.3, 0]])
def test_a_base_finds_a_way_out_that_no_slope_shows(start):
    run = drive(SafeAgent(bundled("diff_drive")), wheels(1.06, 0.87), start, 45)
    assert run.modes["recovery"] and run.agent.mode != "recovery"


# As a filter


@pytest.mark.parametrize("start", [[1.25, 0.1, 0], [1.25, 0.1, 2], [0.5, 1.1, 1]])
def test_a_base_that_is_out_of_bounds_stays_if_it_is_asked_to(start):
    run = drive(SafeAgent(bundled("diff_drive")), wheels(1.06, 0.87), start, 20, always(0, 0))
    assert run.modes == {"recovery": 20} and not run.actions.any()


@pytest.mark.parametrize("desired", [(-0.2, 0), (-0.1, 0.3), (0, 1.5)])
def test_a_base_in_the_keep_out_gets_any_command_that_leads_no_deeper(desired):
    start = [1.25, 0.1, 0]
    run = drive(SafeAgent(bundled("diff_drive")), wheels(1.06, 0.87), start, 12, always(*desired))
    assert run.modes["recovery"] > 6 and run.changes.max() == 0


@pytest.mark.parametrize("speed", [0.5, 0.01])
@pytest.mark.parametrize("room", [(), HALL], ids=["room", "hall"])
def test_a_base_in_the_keep_out_gets_no_command_that_leads_deeper(room, speed):
    start = [1.25, 0.1, 0]
    agent = SafeAgent(bundled("diff_drive", *room))
    run = drive(agent, wheels(1.06, 0.87), start, 20, always(speed, 0))
    assert np.abs(run.states - start).max() < 1e-3


@pytest.mark.parametrize("desired", [None, (-0.2, 0)])
def test_in_a_hall_a_second_pillar_nearby_does_not_block_the_way_out(desired):
    pillars = [f"(x - {x})^2 + (y - 0.1)^2 >= 0.4^2" for x in (1.5, 0.2)]
    agent = SafeAgent(bundled("diff_drive", *HALL, f"constraints.expressions={pillars}"))
    run = drive(agent, wheels(1.06, 0.87), [1.25, 0.1, 0], 30, lambda *_: desired)
    assert agent.mode != "recovery"
    assert np.hypot(*(run.states[:, :2] - [0.2, 0.1]).T).min() >= 0.4


@both_families
def test_a_filter_whose_driver_falls_silent_outside_comes_to_rest_there(kind):
    agent = SafeAgent(unit_mass(kind))
    run = drive(agent, mass(), [2, 0], 25, lambda sample, _: [-0.5] if sample < 3 else None)
    assert 1.9 < run.states[-1, 0] < 2 and abs(run.states[-1, 1]) < 1e-4


@both_families
@pytest.mark.parametrize("force", [0, 5])
def test_a_mass_outside_stays_unless_it_is_asked_to_come_back(kind, force):
    run = drive(SafeAgent(unit_mass(kind)), mass(1.2), [2, 0], 20, always(force))
    assert np.abs(run.states - [2, 0]).max() < 1e-3


@both_families
def test_a_mass_outside_stays_though_its_sensor_is_noisy(kind):
    generator = np.random.default_rng(0)

    def sensor(state):
        return state + generator.uniform(-1, 1, 2) * [2e-4, 1e-3]

    run = drive(SafeAgent(unit_mass(kind)), mass(), [2, 0], 40, always(0), sensor)
    assert np.abs(run.states[:, 0] - 2).max() < 0.01


@both_families
def test_a_push_back_is_passed_on_until_the_speed_limit_is_near(kind):
    run = drive(SafeAgent(unit_mass(kind)), mass(), [2, 0], 20, always(-0.5))
    assert run.changes[:4].max() == 0
    assert -0.3 <= run.states[:, 1].min() < -0.25


def test_a_command_that_has_left_before_the_plan_is_made_is_reckoned_with():
    """On a node, a model with equations commands by its last plan."""
    for desired, end in ((None, 1.0), ([-5.0], 1.0), ([0.0], 1.4)):
        controller = Controller(unit_mass("nonlinear"))
        states = [np.array([1.4, 0.0])]
        controller.planning_time = 10.0
        for sample in range(22):
            action = controller.act(states[-1], 0.1 * sample, desired)
            controller.report()
            states.append(mass()(states[-1], action))
        assert np.abs(np.array(states)[:, 1]).max() <= 0.3
        assert states[-1][0] == pytest.approx(end, abs=0.2 if end == 1 else 1e-6)


# Numbers that are not finite, and solvers that fail


@pytest.mark.parametrize("start", [[2.3, 0.5, 0, 0], [-2.2, 2.1, 0, 0]])
def test_a_puck_at_rest_where_its_drag_has_no_slope_is_treated_as_any_other(start):
    problem = RIGS["puck with drag"].problem
    physics = true_plant("puck with drag", 0.5)
    stays = drive(SafeAgent(problem), physics, start, 10, always(0, 0))
    assert not stays.actions.any()
    run = drive(SafeAgent(problem), physics, start, 20)
    is_out = np.abs(start[:2]) > 2
    assert (np.sign(run.actions[0].round(3)) == -np.sign(start[:2]) * is_out).all()
    assert np.abs(run.states[:, 2:]).max() <= 1 and np.abs(run.states[-1, :2]).max() < 2


def test_a_puck_at_rest_within_its_limits_stays_or_sets_off_the_right_way():
    problem = RIGS["puck with drag"].problem
    physics = true_plant("puck with drag")
    stays = drive(SafeAgent(problem), physics, np.zeros(4), 10, always(0, 0))
    assert not stays.actions.any()
    run = drive(SafeAgent(problem), physics, np.zeros(4), 60)
    assert (run.actions[0] > 0).all() and run.violations == 0
    assert run.states[-1] == pytest.approx([1, 0.5, 0, 0], abs=0.03)


def test_a_kink_at_rest_does_not_stop_a_mass_from_returning():
    drag = "model.equations.velocity=force - 0.1 * sqrt(velocity^2 + velocity^4) * velocity"
    run = drive(SafeAgent(unit_mass("nonlinear", drag)), mass(), [1.3, 0], 16)
    assert np.abs(run.states[:, 1]).max() <= 0.3 and run.states[-1, 0] < 1


def test_where_the_equations_are_not_finite_the_plant_gets_only_what_would_hold_it():
    spring = "model.equations.velocity=force - 0.01 * sqrt(1.5 - position)"
    agent = SafeAgent(unit_mass("nonlinear", spring))
    for _ in range(3):
        assert abs(agent.step([2.0, 0.0])[0]) < 0.02 and agent.mode == "recovery"


@both_families
def test_without_a_solver_it_still_brakes(kind):
    run = drive(SafeAgent(unit_mass(kind, "mpc.max_iterations=1")), mass(), [0.0, 0.6], 40)
    assert np.abs(run.states[:, 1]).max() <= 0.6 and abs(run.states[-1, 1]) < 0.3


@both_families
def test_a_loop_that_leaves_no_time_still_brings_its_plant_back(kind):
    run = drive(SafeAgent(unit_mass(kind, "mpc.time_limit=1e-9")), mass(), [1.3, 0], 20)
    assert np.abs(run.states[:, 1]).max() <= 0.3 and run.states[-1, 0] < 1


# Against plain braking


@pytest.mark.parametrize("number", range(len(RIGS)), ids=list(RIGS))
def test_no_limit_is_lost_that_plain_braking_keeps(number):
    # One start for each plant, with the tasks in turn.
    trial = recovery.trial(number + len(RIGS) * (number % len(recovery.TASKS)))
    assert trial.seconds and not trial.lost
    assert trial.is_back or trial.task != "target"


def test_the_comparison_notices_a_controller_that_is_worse_than_braking(monkeypatch):
    class Coasting(SafeAgent):
        def step(self, state, desired=None):
            return 0 * super().step(state, desired)

    monkeypatch.setattr(recovery, "SafeAgent", Coasting)
    trials = (recovery.trial(list(RIGS).index("slow mass"), seed) for seed in range(10))
    assert any(trial.lost for trial in trials)
