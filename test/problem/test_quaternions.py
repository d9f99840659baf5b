"""The key `quaternions`: what is refused, which sign is meant, and what a step does to a length."""

import itertools

import casadi
import numpy as np
import pytest
import yaml
from scenarios.attitude import FILE, Quadrotor, hovering

from safe_rlmpc_ros import load_problem
from safe_rlmpc_ros.errors import ProblemError
from safe_rlmpc_ros.problem.holding import idle_input
from safe_rlmpc_ros.sets.noise import noise_rules

PLACE = (0, 0, 1)


def quadrotor(*overrides):
    return load_problem(FILE, overrides)


def with_qw_from(least):
    return quadrotor(f"constraints.qw=[{least}, 1]")


def flipped(state):
    return np.append(state[:6], -state[6:])


@pytest.fixture(scope="module")
def problem():
    return quadrotor()


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("quaternions=[[qw, qx, qy]]", "lists of four states"),
        ("quaternions=qw", "lists of four states"),
        ("quaternions=[[qw, qx, qy, q3]]", "'q3' is not a state"),
        ("quaternions=[[qw, qx, qy, 3]]", "3 is not a state"),
        ("quaternions=[[qw, qx, qy, qy]]", "qy is listed twice"),
        ("quaternions=[[qw, qx, qy, qz], [qw, x, y, z]]", "qw is listed twice"),
        ("quaternions=[[qx, qy, qz, qw]]", "w comes first"),
        ("angles=[qz]", "qz is under angles too"),
        ("sensors={x: {noise: 0.1}, qw: {noise: 0.1}}", "Add qx, qy, qz"),
        ("constraints.qz=[-0.1, 0.5]", "limits of qz differ between q and -q"),
        ("model.equations.qw=(qx * roll_rate + qy * pitch_rate) / 2", "change its length"),
        ("model.equations.vx=2 * qy * thrust / mass", "equation of vx tells qw, qx, qy, qz from"),
        ("simulation.initial_state=[0, 0, 1, 0, 0, 0, 0, 0, 0, 0]", "initial_state: a quaternion"),
        ("mpc.state_reference=[0, 0, 1, 0, 0, 0, 0, 0, 0, 0]", "state_reference: a quaternion"),
    ],
)
def test_a_refusal_names_its_cause(override, cause):
    with pytest.raises(ProblemError, match=cause):
        quadrotor(override)


def test_a_linear_model_is_refused():
    data = yaml.safe_load(FILE.read_text())
    data["model"] = {"A": np.eye(10), "B": np.ones((10, 4))}
    with pytest.raises(ProblemError, match=r"quaternions: this key needs model\.equations"):
        load_problem(data)


def test_fields_in_the_order_of_ros_are_refused():
    data = yaml.safe_load(FILE.read_text())
    data["signals"]["state"]["fields"][6:] = [f"pose.pose.orientation.{part}" for part in "xyzw"]
    with pytest.raises(ProblemError, match=r"qw is its quaternion's w, .*orientation\.x"):
        load_problem(data)


def test_the_key_is_part_of_the_fingerprint_and_its_spelling_is_not(problem):
    assert quadrotor("quaternions=[qw, qx, qy, qz]").fingerprint == problem.fingerprint
    assert quadrotor("constraints.qw=[-1, 1]").fingerprint == problem.fingerprint
    assert quadrotor("quaternions=null").fingerprint != problem.fingerprint


def test_a_target_has_unit_length_and_is_level_unless_it_is_given():
    turned = quadrotor("cost.state_target={z: 1, qw: 2, qz: 2}").cost.state_target
    assert turned == pytest.approx(hovering(PLACE, np.pi / 2))
    assert quadrotor("cost.state_target={z: 1}").cost.state_target == pytest.approx(
        hovering(PLACE, 0)
    )


def test_an_error_of_yaw_costs_the_same_at_any_yaw_though_w_has_no_weight():
    cost = quadrotor("cost.state_weight=[1, 1, 1, 1, 1, 1, 0, 1, 1, 2]").cost
    for yaw in np.linspace(0, 2 * np.pi, 9):
        value = cost.stage(hovering(PLACE, yaw + 0.2), cost.input_target, hovering(PLACE, yaw))
        assert value == pytest.approx(2 * 0.1**2, rel=1e-3)


def test_measured_signs_make_no_jump_and_a_target_leads_the_short_way(problem):
    generator = np.random.default_rng(0)
    wrapping = problem.wrapping
    state = wrapping.first_state(flipped(hovering(PLACE, 0)), problem.cost.state_target)
    for yaw in np.arange(0, 14, 0.5):
        measured = hovering(PLACE, yaw)
        measured[6:] *= generator.choice([-1.02, 0.97])
        state = wrapping.next_state(measured, state)
        assert state == pytest.approx(hovering(PLACE, yaw))
        target = wrapping.target(hovering(PLACE, yaw + 2 * np.pi - 3), state)
        assert target == pytest.approx(hovering(PLACE, yaw - 3))


def test_a_limit_on_w_settles_the_sign():
    wrapping = with_qw_from(0).wrapping
    left = hovering(PLACE, 3)
    right = hovering(PLACE, -3)
    assert wrapping.first_state(flipped(left), right) == pytest.approx(left)
    # The short way would lead through the limit.
    assert wrapping.target(flipped(right), left) == pytest.approx(right)
    just_past = hovering(PLACE, 3.3)
    assert wrapping.next_state(flipped(just_past), left) == pytest.approx(just_past)
    turned_by_hand = wrapping.next_state(hovering(PLACE, 5), just_past)
    assert turned_by_hand == pytest.approx(hovering(PLACE, 5 - 2 * np.pi))


def test_equations_for_one_sign_are_taken_with_a_limit_that_settles_it():
    small_angles = "model.equations.vx=2 * qy * thrust / mass"
    assert quadrotor(small_angles, "constraints.qw=[0.9, 1]").limits.state_max[6] == np.inf


def test_the_controllers_step_is_the_plants_at_unit_length_and_forgets_any_other(problem):
    equations = problem.equations
    s = casadi.SX.sym("s", 10)
    command = [12.0, 3.0, -2.0, 1.5]
    step = equations.bounded_step(s, casadi.DM(command), casadi.DM.zeros(3), casadi.DM(1.12))
    function = casadi.Function("step", [s], [step])
    plant = Quadrotor(yaw=2.0, wind=0)
    for _ in range(3):
        start = plant.state
        plant.advance(command)
        stepped = function(start).full().ravel()
        assert stepped[:6] == pytest.approx(plant.state[:6], abs=1e-6)
        assert abs(stepped[6:] @ plant.state[6:]) == pytest.approx(1, abs=1e-9)
    longer = function(np.append(start[:6], 1.01 * start[6:])).full().ravel()
    assert np.linalg.norm(longer[6:]) == pytest.approx(1, abs=2e-4)


def test_the_first_noise_set_holds_the_files_noise_after_normalising(problem):
    quaternions = np.random.default_rng(0).normal(size=(2000, 1, 4))
    quaternions /= np.linalg.norm(quaternions, axis=2, keepdims=True)
    noisy = quaternions + 1e-5 * np.array(list(itertools.product([-1, 1], repeat=4)))
    residuals = noisy / np.linalg.norm(noisy, axis=2, keepdims=True) - quaternions
    worst = np.abs(residuals).max(axis=(0, 1))
    radius = noise_rules(problem).first.radius
    assert (worst <= radius[6:]).all()
    assert radius == pytest.approx([1e-5] * 3 + [1e-4] * 3 + list(worst), rel=0.01)


def test_a_tilted_plant_is_held_by_the_thrust_that_hovers():
    # In this form, a quaternion that lost its tilt would also lose length, and so lift.
    problem = quadrotor("model.equations.vz=(qw^2 - qx^2 - qy^2 + qz^2) * thrust / mass - g")
    tilted = np.array([*PLACE, 0, 0, 0, 0.6, 0.28, 0, 0.7494])
    assert idle_input(problem, tilted) == pytest.approx([1.05 * 9.81, 0, 0, 0], abs=1e-6)
