"""A quadrotor with a quaternion, in closed loop. Its measured sign flips at random."""

import numpy as np
import pytest
from scenarios.attitude import FILE, Tour, hovering

from safe_rlmpc_ros import load_problem
from safe_rlmpc_ros.errors import StateError
from safe_rlmpc_ros.loop.record.arrival import ArrivalLog

HERE = (0, 0, 1)
NO_WEIGHT_ON_W = "cost.state_weight=[10, 10, 10, 0.5, 0.5, 0.5, 0, 0.5, 0.5, 2]"


@pytest.fixture(scope="module")
def problem():
    return load_problem(FILE, [NO_WEIGHT_ON_W, "safety.require_proof=true"])


def assert_sound(tour):
    low, high = tour.agent.unknowns["mass"]
    assert low <= tour.plant.mass <= high
    assert tour.violations == tour.lapses == 0


def test_it_yaws_through_pi_to_a_target_of_either_sign_and_says_so(problem):
    arrivals = ArrivalLog(problem)
    tour = Tour(problem, listener=arrivals, yaw=2.3)
    # This yaw has the same qz as the start's, so only qw tells them apart.
    metres, radians = tour.visit((1, -0.5, 1.5), 2 * np.pi - 2.3, samples=110, sign=-1)
    assert metres < 0.06 and radians < 0.01
    assert arrivals.summary()["target_reached"]
    assert_sound(tour)


def test_a_quaternion_of_zeros_is_refused_as_a_request_and_idles_as_a_state(problem):
    tour = Tour(problem)
    tour.visit(HERE, 0, samples=2)
    zeros = np.append(tour.plant.state[:6], np.zeros(4))
    with pytest.raises(StateError, match="the target has a quaternion of zeros"):
        tour.agent.set_target(zeros)
    with pytest.raises(StateError, match="the trajectory has a quaternion of zeros"):
        tour.agent.set_trajectory([hovering(HERE, 0), zeros])
    command = tour.agent.step(zeros)
    assert tour.agent.mode == "idle"
    assert 0.9 * 9.81 <= command[0] <= 1.2 * 9.81 and not command[1:].any()
    tour.plant.advance(command)
    tour.fly(2)
    assert tour.agent.mode == "optimal"


@pytest.mark.sweep
@pytest.mark.slow
def test_it_follows_a_trajectory_round_and_round(problem):
    tour = Tour(problem, mass=0.9)
    yaws = 1.5 * 0.02 * np.arange(330)
    rows = np.array([hovering(HERE, yaw) for yaw in yaws])
    rows[:, 6:] *= np.random.default_rng(0).choice([-1, 2], (len(rows), 1))
    tour.agent.set_trajectory(rows)
    for sample in range(50, 301, 50):
        tour.fly(50)
        assert tour.plant.yaw == pytest.approx(yaws[sample], abs=0.2)
    assert_sound(tour)


@pytest.mark.sweep
@pytest.mark.slow
def test_a_limit_on_w_holds_against_a_target_of_the_other_sign():
    tour = Tour(load_problem(FILE, ["constraints.qw=[0.8, 1]"]), yaw=-0.5)
    tour.visit(HERE, 2.5, samples=100, sign=-1)
    assert tour.plant.yaw == pytest.approx(2 * np.arccos(0.8), abs=0.05)
    assert_sound(tour)


@pytest.mark.sweep
@pytest.mark.slow
def test_it_recovers_from_beyond_a_limit_at_a_yaw_of_pi(problem):
    tour = Tour(problem, place=(2.3, 0, 1), yaw=np.pi)
    metres, radians = tour.visit((1, 0, 1), np.pi, samples=130)
    assert metres < 0.06 and radians < 0.01 and tour.modes["recovery"]
