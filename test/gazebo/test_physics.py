"""The cart in gz-sim, with no ROS, against the equations of its problem file."""

import itertools

import numpy as np
import pytest
from plants import example

from gazebo.rig.server import WORLDS
from gazebo.rig.world import World

pytestmark = pytest.mark.gazebo


def push(cart, force, steps):
    """Return the position and velocity after some physics steps under a force."""
    cart.command("applied_force", force)
    joints = cart.step(steps)
    return np.array([*joints.position, *joints.velocity])


def steer(cart, position, velocity):
    """Bring the cart near a position, and then up to a velocity."""
    state = push(cart, 0.0, 1)
    while np.abs(state - [position, 0.0]).max() > 0.1:
        state = push(cart, np.dot([-40.0, -11.0], state - [position, 0.0]), 20)
    while abs(state[1]) < abs(velocity):
        state = push(cart, 5.0 * np.sign(velocity), 3)
    return state


@pytest.fixture(scope="module")
def cart(tmp_path_factory):
    with World(WORLDS / "gazebo_cart.sdf", tmp_path_factory.mktemp("gazebo")) as world:
        yield world


@pytest.mark.parametrize(("force", "samples"), [(0.4, 15), (2.0, 7), (-5.0, 5)])
def test_a_constant_force_moves_the_cart_as_the_model_predicts(cart, force, samples):
    problem = example("gazebo_cart")
    start = steer(cart, position=-0.5 * np.sign(force), velocity=0.0)
    predicted = start
    for _ in range(samples):
        state = push(cart, force, round(problem.sample_time / cart.step_size))
        predicted = problem.model.predict(predicted, np.array([force]))
        assert state[1] == pytest.approx(predicted[1], abs=1e-9)
        # Semi-implicit Euler moves at each step's final velocity, so it is half a step ahead.
        lead = (predicted[1] - start[1]) * cart.step_size / 2
        assert state[0] - predicted[0] == pytest.approx(lead, abs=1e-9)


@pytest.mark.parametrize("force", [-5.0, 5.0])
def test_the_hard_stops_hold_the_cart_outside_its_limits(cart, force):
    position, velocity = push(cart, force, 400)
    # The cart may enter the stop by as much as it travels in one step.
    assert 1.05 - 1e-6 <= position * np.sign(force) < 1.08
    assert abs(velocity) < 0.01


def test_the_mismatched_floor_holds_the_worst_residual_and_little_more(tmp_path):
    problem = example("gazebo_cart_mismatched")
    residuals = []
    with World(WORLDS / "gazebo_cart_mismatched.sdf", tmp_path) as cart:
        steps = round(problem.sample_time / cart.step_size)
        for heading, side, late in itertools.product((-1, 1), (-1, 1), (0, 1)):
            # The cart is slower than its model, and the push and a late command slow it further.
            command = 5.0 * side
            disturbance = -0.5 * side
            previous = -5.5 * side
            state = steer(cart, position=0.0, velocity=0.95 * heading)
            predicted = problem.model.predict(state, np.array([command]))
            push(cart, previous, late)
            residuals.append(push(cart, command + disturbance, steps - late) - predicted)
    floor = problem.noise.floor
    used = (np.array(residuals) @ floor.M.T).max(axis=0) / floor.m
    assert (used <= 1).all() and (used > 0.8).all(), used
    # An element that Gazebo does not know is only a warning.
    assert (tmp_path / "gazebo.log").read_text() == ""
