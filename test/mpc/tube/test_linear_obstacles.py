"""Obstacles and points with a linear model, judged between the samples on other plants."""

import numpy as np
import pytest
from scenarios.linear_scene import (
    RADIUS,
    ROBOTS,
    Run,
    ball,
    box,
    careless_drive,
    distances,
    passing,
    problem_of,
    pursuit,
    tour,
)

from safe_rlmpc_ros import SafeAgent, load_parameters, load_problem
from safe_rlmpc_ros.scene.points import Points
from safe_rlmpc_ros.scene.separation import from_points


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("name", "shape", "task"),
    [
        ("mass", "ball", "target"),
        ("mass", "box", "trajectory"),
        ("late mass", "sheet", "target"),
        ("quadcopter", "box", "target"),
        ("turning base", "scan", "target"),
        ("sensed base", "ball", "target"),
        slow("base", "scan", "trajectory"),
        slow("quadcopter", "ball", "trajectory"),
    ],
)
def test_an_obstacle_that_appears_dead_ahead_is_passed_closely(name, shape, task):
    run, gap, miss = passing(name, shape, task)
    assert 0 < gap < 0.15 and miss <= 0.05
    assert "recovery" not in run.modes and run.violations == 0


def test_it_finds_its_way_through_a_cluttered_room_while_its_speed_limit_changes():
    run, gap, reached = tour("mass", 3, seed=1, is_scanned=True)
    assert gap > 0 and reached == 3 and "recovery" not in run.modes


@pytest.mark.parametrize("name", ["base", slow("late mass"), slow("turning base")])
def test_a_careless_driver_touches_nothing_that_a_lidar_shows(name):
    run, gap, length = careless_drive(name, 150, 1)
    assert 0 < gap < 0.1 and length > 3
    assert "recovery" not in run.modes and run.violations == 0


@pytest.mark.parametrize(("setting", "slides"), [("nearest", True), ("scale", False)])
def test_a_filter_slides_along_a_wall_unless_it_is_to_scale_commands(setting, slides):
    run = Run("base", overrides=(f"safety.filter={setting}",))
    wall = {"wall": {"plane": {"point": [0.4, 0], "normal": [-1, 0]}}}
    run.agent.set_obstacles(wall)
    run.steps(40, np.array([0.3, 0.3]))
    assert 0 < run.gap(wall) < 0.1
    towards, along = np.transpose(run.actions)
    if slides:
        assert along.min() > 0.29 and run.place[1] > 0.95
    else:
        # A command is a share of the desired one, unless it has to brake.
        assert ((np.abs(along - towards) < 1e-6) | (towards < 0) & (along < 0.01)).all()


@pytest.mark.parametrize("name", ["mass", slow("base"), slow("quadcopter"), slow("sensed base")])
def test_it_is_at_rest_when_a_pursuer_touches_it_and_goes_on_afterwards(name):
    run, speeds, resumed = pursuit(name, 2)
    assert max(speeds) < 0.03 and min(resumed) > 0.3
    assert "recovery" not in run.modes


def test_it_goes_round_a_person_who_stands_in_its_way():
    run = Run("mass")
    person = {"person": ball([2, 0], 0.2, speed=0.5)}
    run.agent.set_target(run.state_at(4))
    for _ in range(90):
        run.agent.set_obstacles(person)
        run.step()
    assert run.gap(person) > 0.1 and run.place[0] > 3.9


def test_an_obstacle_inside_the_stopping_distance_is_named_and_braked_for():
    run = Run("mass")
    run.agent.set_target(run.state_at(4))
    run.steps(12)
    x, _, speed, _ = run.states[-1]
    run.agent.set_obstacles({"crate": box([x + RADIUS + 0.6, 0], [1, 3])})
    run.steps(15)
    assert set(run.modes[12:]) == {"recovery"} and set(run.unmet[12:]) == {("crate",)}
    stopping_distance = speed**2 / (2 * 2 * 0.96)
    assert run.place[0] - x == pytest.approx(stopping_distance, abs=0.03)
    assert run.violations == 0

    run.agent.set_target(run.state_at(0))
    run.steps(50)
    assert run.modes[-1] == "optimal" and abs(run.place[0]) < 0.1


def test_learning_goes_on_though_its_own_reference_lies_inside_an_obstacle(tmp_path):
    pillar = {"pillar": ball([1, 0], 0.3)}
    overrides = (
        f"obstacles={pillar}",
        "cost.state_target=[1, 0, 0, 0]",
        "learning.exploration=0.1",
    )
    run = Run("mass", overrides=overrides)
    run.agent.set_target(run.state_at(1))
    run.steps(130)
    assert run.agent.parameters.x_r[0] == pytest.approx(1, abs=0.1)
    assert run.agent.controller.version >= 3
    assert 0 < run.gap(pillar) < 0.15 and "recovery" not in run.modes

    run.agent.save(tmp_path / "parameters.json")
    stored = load_parameters(tmp_path / "parameters.json")
    elsewhere = SafeAgent(problem_of("mass"), parameters=stored)
    assert elsewhere.parameters.x_r == pytest.approx(run.agent.parameters.x_r)


@pytest.mark.parametrize("period", [0.1, 0.5])
@pytest.mark.parametrize("is_continuous", [True, False])
def test_the_worst_noise_and_a_reckless_driver_touch_no_thin_sheet(period, is_continuous):
    content = ROBOTS["mass"].content | {"sample_time": period}
    content["noise"] = {"min": [-1e-4, -1e-4, -0.02, -0.02], "max": [1e-4, 1e-4, 0.02, 0.02]}
    content["body"] = {"position": ["x", "y"], "radius": 0.0}
    if not is_continuous:
        A = np.eye(4) + period * np.eye(4, k=2)
        content["model"] = {"A": A, "B": np.kron([[period**2 / 2], [period]], np.eye(2))}
    sheet = box([1, 0], [0, 10])
    agent = SafeAgent(load_problem(content | {"obstacles": {"sheet": sheet}}))
    state = np.zeros(4)
    times = np.linspace(0, period, 20)[:, None]
    furthest = 0.0
    for sample in range(50):
        action = agent.step(state, [2.0 if sample % 10 < 8 else -2.0, 0.0])
        assert agent.mode != "recovery"
        places = state[:2] + times * state[2:] + times**2 / 2 * action
        # Where the mass turns round within a sample, it is beyond both of that sample's ends.
        first = agent.controller.decision.body_sweep().rows(np.array([0]))
        least, negated_greatest = first.least_along(np.array([[[1.0, 0], [-1.0, 0]]]))[0]
        assert least <= places[:, 0].min() and places[:, 0].max() <= -negated_greatest
        furthest = max(furthest, places[:, 0].max())
        state = np.append(places[-1], state[2:] + period * action)
        state += [0.99e-4, 0, 0.0198, 0]
    assert 0.9 < furthest < 1 and distances(sheet, state[:2]) > 0


@pytest.mark.parametrize("name", ["late mass", "sensed base", "quadcopter"])
def test_the_verified_sweep_holds_the_plant_between_the_samples(name):
    run = Run(name)
    far = [9.0, *[0.0] * (len(run.place) - 1)]
    run.agent.set_obstacles({"far": ball(far, 0.1)})
    run.agent.set_target(run.state_at(1, -1))
    for _ in range(25):
        run.step()
        first = run.agent.controller.decision.body_sweep().rows(np.array([0]))
        places = run.between[-1][:, run.robot.position]
        directions = run.generator.normal(size=(200, len(far)))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        least = (places @ directions.T).min(axis=0) - RADIUS
        assert (first.least_along(directions[None])[0] <= least).all()


@pytest.mark.parametrize("name", ["mass", "turning base"])
def test_a_point_outside_the_tubes_box_is_clear_of_its_whole_sweep(name):
    run = Run(name)
    run.agent.set_target(run.state_at(1, -1))
    run.step(points=np.array([[9.0, 9.0]]))
    envelope = run.agent.controller.decision.envelope
    sweep = envelope.sweep
    margin = 0.05
    places = run.generator.uniform([-0.8, -1.8], [1.8, 0.8], (300, 2))
    far = [place for place in places if envelope.is_far_from(Points(place[None], margin))]
    assert 0 < len(far) < len(places)
    gaps = [from_points(sweep, np.tile(place, (len(sweep.radius), 1))).gap.min() for place in far]
    assert margin < min(gaps) < margin + 0.2
