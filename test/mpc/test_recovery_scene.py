"""The recovery law by itself in a scene, on a planar mass that is heavier than its model."""

import numpy as np
import pytest

from safe_rlmpc_ros import TubeMpc, load_problem
from safe_rlmpc_ros.loop.control.surroundings import Surroundings
from safe_rlmpc_ros.mpc.policy import Situation

PERIOD = 0.1
RADIUS = 0.2
KILOGRAMS = 1.1
MASS = {
    "version": 1,
    "sample_time": PERIOD,
    "states": ["x", "y", "vx", "vy"],
    "inputs": ["fx", "fy"],
    "model": {"continuous": True, "A": np.eye(4, k=2).tolist(), "B": np.eye(4, 2, -2).tolist()},
    "constraints": {
        "state_min": [-5, -5, -1, -1],
        "state_max": [5, 5, 1, 1],
        "input_min": [-2, -2],
        "input_max": [2, 2],
    },
    "cost": {"state_weight": [1, 1, 0.1, 0.1], "input_weight": [0.05, 0.05]},
    "noise": {"min": [-0.001, -0.001, -0.02, -0.02], "max": [0.001, 0.001, 0.02, 0.02]},
    "mpc": {"horizon": 20},
    "body": {"position": ["x", "y"], "radius": RADIUS},
}


def wall(surroundings, kind, x):
    """Put a wall across the way at x, and return its name."""
    if kind == "points":
        surroundings.set_points(np.column_stack([np.full(201, x), np.linspace(-1, 1, 201)]))
    elif kind == "box":
        surroundings.set_obstacles({"wall": {"box": {"center": [x, 0], "size": [0, 2]}}})
    else:
        surroundings.set_obstacles({"wall": {"plane": {"point": [x, 0], "normal": [-1, 0]}}})
    return surroundings.scene.names[0]


def recovering(surroundings, problem, start, samples, desired=None, goal=None):
    """Return the states, the commands and each sample's unmet names, under recovery alone."""
    recovery = TubeMpc(problem).recovery
    desired = None if desired is None else np.array(desired, dtype=float)
    situation = Situation(None, 0, np.zeros(4), desired=desired, scene=surroundings.scene)
    states = [np.array(start, dtype=float)]
    actions = []
    names = []
    for _ in range(samples):
        place, velocity = np.split(states[-1], 2)
        action, unmet = recovery.command(states[-1], np.pad(place, (0, 4)), situation, goal)
        change = PERIOD * action / KILOGRAMS
        states.append(np.append(place + PERIOD * (velocity + change / 2), velocity + change))
        actions.append(action)
        names.append(unmet)
    return np.array(states), np.array(actions), names


@pytest.fixture(scope="module")
def problem():
    return load_problem(MASS)


any_wall = pytest.mark.parametrize("kind", ["plane", "box", "points"])


@any_wall
@pytest.mark.parametrize("desired", [None, (2, 0)])
def test_it_brakes_fully_for_a_wall_that_is_too_close_and_stays_where_it_stops(
    problem, kind, desired
):
    surroundings = Surroundings(problem)
    name = wall(surroundings, kind, RADIUS + 0.1)
    states, _, unmet = recovering(surroundings, problem, [0, 0, 0.9, 0], 20, desired)
    stopping_distance = 0.9**2 / (2 * 2 / KILOGRAMS)
    assert states[:, 0].max() == pytest.approx(stopping_distance, abs=0.01)
    assert states[-1, 0] > stopping_distance - 0.02 and abs(states[-1, 2]) < 0.01
    assert set(unmet) == {(name,)}


@any_wall
def test_a_driver_cannot_push_it_into_a_wall_that_it_can_stop_for(problem, kind):
    surroundings = Surroundings(problem)
    wall(surroundings, kind, RADIUS + 0.6)
    states, _, _ = recovering(surroundings, problem, [0, 0, 0.9, 0], 25, (2, 0))
    assert 0.5 < states[:, 0].max() < 0.6


@any_wall
def test_a_robot_that_is_too_close_stays_unless_a_command_or_a_target_leads_out(problem, kind):
    surroundings = Surroundings(problem)
    wall(surroundings, kind, RADIUS - 0.05)

    def run(**task):
        return recovering(surroundings, problem, np.zeros(4), 6, **task)

    for task in ({}, {"desired": (0, 0)}, {"desired": (2, 0)}, {"goal": np.eye(6)[0]}):
        assert np.abs(run(**task)[0]).max() < 1e-3
    np.testing.assert_allclose(run(desired=(-0.5, 0.2))[1], [[-0.5, 0.2]] * 6, atol=1e-9)
    assert run(goal=-np.eye(6)[0])[0][-1, 0] < -0.06


def test_it_does_not_move_while_a_moving_obstacle_could_touch_it(problem):
    surroundings = Surroundings(problem)
    person = {"sphere": {"center": [0.5, 0], "radius": 0.2}, "speed": 1.0}
    surroundings.set_obstacles({"person": person})
    states, _, unmet = recovering(surroundings, problem, np.zeros(4), 5, (-1, 0))
    assert not states.any() and set(unmet) == {("person",)}


def test_it_brakes_within_narrower_limits_and_names_those_that_it_breaks(problem):
    surroundings = Surroundings(problem)
    surroundings.set_limits({"vx": [-0.3, 0.3], "fx": [-1, 1]})
    states, actions, unmet = recovering(surroundings, problem, [0, 0, 0.9, 0], 20, (2, 0))
    assert np.abs(actions[:, 0]).max() <= 1
    # Taking off 0.6 m/s with 1 N takes 6.6 samples.
    assert (states[:7, 2] > 0.3).all() and (states[7:, 2] <= 0.3).all() and states[-1, 2] > 0.2
    assert unmet[0] == ("vx",) and unmet[-1] == ()


def test_a_narrower_input_limit_gives_way_to_the_files_limit_on_the_position(problem):
    surroundings = Surroundings(problem)
    surroundings.set_limits({"fx": [-0.2, 0.2]})
    states, _, unmet = recovering(surroundings, problem, [4.5, 0, 0.9, 0], 20)
    assert states[:, 0].max() < 5 and unmet[0] == ("fx",)
