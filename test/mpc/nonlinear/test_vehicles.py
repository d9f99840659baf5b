"""Vehicles under an agent, on plants that are not its model."""

from functools import cache, partial

import numpy as np
import pytest
from plants import SHARED
from scenarios.vehicles import (
    BODY,
    NO_DRAG,
    NO_OBSTACLE,
    NOISY_POSE,
    RATES,
    Journey,
    along_the_path,
    car,
    careless_day,
    lagging_base,
    met_by_a_walker,
    moments,
    past_a_crate,
    straight_path,
    through_motors,
    vehicle,
)

from safe_rlmpc_ros import load_problem

problem_of = cache(vehicle)
CAR_SENSORS = f"sensors={{{NOISY_POSE}, speed: {{noise: 0.02}}, steering: {{noise: 0.005}}}}"


def assert_follows_the_path(journey, behind=0.25, goal=0.03):
    """It keeps up with 1 m/s before and after the obstacle, and then stands at the goal."""
    assert not journey.violations and not journey.breaches and not journey.modes["recovery"]
    rate = round(1 / journey.agent.problem.sample_time)
    for seconds in (2, 7):
        assert journey.states[seconds * rate][0] == pytest.approx(seconds, abs=behind)
    assert journey.distance_to((8, 0)) < goal
    assert journey.distance_to(journey.states[-rate][:2]) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("name", RATES)
def test_a_vehicle_follows_a_path_round_its_obstacle_and_stops(name):
    assert_follows_the_path(along_the_path(problem_of(name), RATES[name], seconds=11.5))


@pytest.mark.sweep
def test_the_public_car_does_so_unchanged_while_commands_leave_before_their_plans():
    path = SHARED / "problems" / "vehicles" / "car.yaml"
    if not path.exists():
        pytest.skip("the car is not beside the checkout")
    assert_follows_the_path(along_the_path(load_problem(path), car, is_node=True, seconds=11.0))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "rates"),
    [(("car",), car), (("car", NO_DRAG), partial(car, drag=0.0)), (("boat",), RATES["boat"])],
    ids=["coasting car", "braking car", "boat"],
)
def test_a_plan_made_at_speed_keeps_the_vehicle_in_its_tube_for_good(arguments, rates):
    problem = problem_of(*arguments)
    journey = Journey.of(problem, rates)
    journey.agent.set_trajectory(straight_path(problem))
    journey.run(1.5)
    while journey.agent.controller.decision.age:
        journey.step()
    decision = journey.agent.controller.decision
    n = len(problem.states)
    scale = problem.system.scale
    assert decision.state[3] > 0.8
    for errors in ((1.0, 1.0, -1.0), (-1.0, -1.0, 1.0)):
        plan = decision.scaled_plan
        tube = decision.tube
        state = decision.state
        for _ in range(round(12 / problem.sample_time)):
            most, least = tube.extent[:, 0, :n] * scale[:n]
            assert (least - 1e-9 <= state).all() and (state <= most + 1e-9).all()
            command = plan.action(state / scale[:n]) * scale[n:]
            state = moments(rates, state, command, errors, problem.sample_time)[-1]
            plan = plan.shifted()
            tube = tube.shifted()


def test_a_car_that_cannot_reverse_sets_off_although_its_first_command_is_idle():
    problem = vehicle("car", "constraints.state_min=[-1, -1.2, null, 0, -0.4]")
    journey = along_the_path(problem, car, is_node=True, seconds=1.5)
    assert not journey.violations and journey.state[0] > 0.1


@pytest.mark.slow
def test_a_base_whose_lags_are_hardly_known_sets_off_at_once():
    wide = [f"model.unknowns.{name}={{min: 0.1, max: 0.5}}" for name in ("speed_lag", "turn_lag")]
    journey = along_the_path(vehicle("lagging_base", *wide), lagging_base, seconds=2.0)
    assert not journey.violations and journey.state[0] > 1.0


@pytest.mark.sweep
def test_a_car_with_noisy_sensors_follows_the_path_and_then_idles():
    journey = along_the_path(vehicle("car", CAR_SENSORS), car, seconds=13.0)
    assert_follows_the_path(journey, behind=0.4, goal=0.06)
    is_idle = ~np.any(journey.commands[-60:], axis=1)
    assert is_idle.mean() > 0.7


@pytest.mark.sweep
def test_a_car_with_lagging_motors_gets_round_its_obstacle():
    problem = vehicle("ackermann", "model.lag={min: 0.1, max: 0.2}")
    journey = along_the_path(problem, through_motors(RATES["ackermann"], 0.18), seconds=14.0)
    assert not journey.violations and not journey.breaches
    assert journey.distance_to((8, 0)) < 0.06


@pytest.mark.slow
@pytest.mark.parametrize("name", ["boat", "car"])
def test_a_careless_driver_breaks_no_limit_and_still_gets_about(name):
    journey = careless_day(problem_of(name), RATES[name], seed=0, seconds=12.0)
    assert not journey.violations and not journey.modes["recovery"]
    assert journey.distance_driven > 3.0


@pytest.mark.slow
@pytest.mark.parametrize(("name", "by_lidar"), [("lagging_base", True), ("boat", False)])
def test_a_crate_that_appears_on_the_path_is_passed(name, by_lidar):
    journey, gap = past_a_crate(problem_of(name, BODY, NO_OBSTACLE), RATES[name], by_lidar=by_lidar)
    assert gap > 0 and not journey.violations
    assert journey.distance_to((8, 0)) < 0.06


@pytest.mark.slow
def test_a_boat_is_all_but_at_rest_when_a_walker_reaches_it():
    journey, speed = met_by_a_walker(problem_of("boat", BODY, NO_OBSTACLE), RATES["boat"], seed=0)
    assert journey.distance_driven > 1.0
    assert speed <= 0.02
