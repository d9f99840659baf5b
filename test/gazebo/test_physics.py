"""The cart in real Gazebo, with no ROS, against the equations of its problem file."""

import itertools
import subprocess

import numpy as np
import pytest
from gazebo.classic import PATIENCE, REPOSITORY, SDF_ENVIRONMENT, Classic

from safe_rlmpc_ros import load_problem

pytestmark = pytest.mark.gazebo


def problem_of(name):
    return load_problem(REPOSITORY / "config" / f"{name}.yaml")


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with Classic("gazebo_cart", tmp_path_factory.mktemp("gazebo")) as classic:
        yield classic


@pytest.fixture
def cart(server):
    server.reset()
    return server


@pytest.mark.parametrize(("force", "samples"), [(0.4, 20), (2.0, 9), (-5.0, 6)])
def test_a_constant_force_moves_the_cart_as_the_model_predicts(cart, force, samples):
    problem = problem_of("gazebo_cart")
    predicted = np.zeros(2)
    for sample in range(1, samples + 1):
        state = cart.step(round(problem.sample_time / cart.step_size), force)[-1]
        predicted = problem.model.predict(predicted, np.array([force]))
        assert state.nanoseconds == round(sample * problem.sample_time * 1e9)
        assert state.velocity == pytest.approx(predicted[1], abs=1e-9)
        # Semi-implicit Euler moves at each step's final velocity, so it is half a step ahead.
        lead = predicted[1] * cart.step_size / 2
        assert state.position - predicted[0] == pytest.approx(lead, abs=1e-9)
    print(f"{force} N for {samples} samples: Gazebo {state[1:]}, model {predicted.tolist()}")


@pytest.mark.parametrize("force", [-5.0, 5.0])
def test_the_hard_stops_hold_the_cart_outside_its_limits(cart, force):
    state = cart.step(1000, force)[-1]
    assert state.position == pytest.approx(1.05 * np.sign(force), abs=1e-4)


def test_the_mismatched_floor_holds_the_worst_residual_and_little_more(tmp_path):
    problem = problem_of("gazebo_cart_mismatched")
    residuals = []
    with Classic("gazebo_cart_mismatched", tmp_path) as cart:
        steps = round(problem.sample_time / cart.step_size)
        corners = itertools.product((-5.5, 5.5), (-5.0, 5.0), (-0.5, 0.5), (0, 1), (-1, 1))
        for previous, command, disturbance, late, heading in corners:
            cart.reset()
            while abs(cart.state.velocity) < 0.95:
                cart.step(1, 5.0 * heading)
            predicted = problem.model.predict(np.array(cart.state[1:]), np.array([command]))
            cart.step(late, previous)
            cart.step(steps - late, command + disturbance)
            residuals.append(cart.state[1:] - predicted)
    floor = problem.noise.floor
    used = (np.array(residuals) @ floor.M.T).max(axis=0) / floor.m
    assert (used <= 1).all() and (used > 0.8).all(), used


@pytest.mark.parametrize("name", ["gazebo_cart", "gazebo_cart_mismatched"])
def test_the_gz_sim_world_passes_libsdformats_check(name):
    command = ["ign", "sdf", "--check", REPOSITORY / "gazebo" / f"{name}.sdf"]
    result = subprocess.run(
        command, env=SDF_ENVIRONMENT, timeout=PATIENCE, capture_output=True, text=True
    )
    assert (result.returncode, result.stdout.strip()) == (0, "Valid."), result.stderr
    # An element that it does not know is only a warning.
    assert "Warning" not in result.stderr and "Error" not in result.stderr
