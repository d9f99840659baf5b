"""A wheeled base among obstacles, judged on its true motion between the samples too."""

import itertools

import numpy as np
import pytest
from scenarios.rooms import Room, rectangle
from scenarios.scenes import (
    DISC,
    FOOTPRINT,
    RATES,
    Trip,
    base_problem,
    blocked_path,
    careless_drive,
    encounters,
    slow_zone,
)

LATE = (RATES, "safety.lateness=0.05", "model.delay=1")
BODIES = pytest.mark.parametrize("body", [DISC, FOOTPRINT], ids=["disc", "footprint"])


def ball(x, y, radius, **keys):
    return {"ball": {"sphere": {"center": [float(x), float(y)], "radius": radius}, **keys}}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("body", "keys", "is_node"),
    [
        (DISC, (), False),
        (FOOTPRINT, (), True),
        (DISC, LATE, True),
        (FOOTPRINT, ("safety.filter=scale", "model.delay=2"), False),
    ],
)
def test_a_careless_driver_comes_near_the_walls_and_touches_none(body, keys, is_node):
    trip = careless_drive(base_problem(body, *keys), body, seed=0, samples=250, is_node=is_node)
    assert 0 < min(trip.gaps) < 0.1
    assert trip.distance > 4 and not trip.modes["recovery"]
    assert trip.agent.controller.version >= 2, "learning goes on while the scene changes"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("body", "kind", "by_lidar", "is_path", "has_pillar"),
    [
        (FOOTPRINT, "crate", True, True, False),
        (DISC, "disc", False, True, False),
        (DISC, "board", True, False, False),
        (DISC, "disc", True, True, True),
    ],
)
def test_an_obstacle_that_appears_dead_ahead_is_passed(body, kind, by_lidar, is_path, has_pillar):
    problem = base_problem(body, has_pillar=has_pillar)
    trip = blocked_path(problem, body, 0, kind, by_lidar=by_lidar, is_path=is_path)
    assert 0 < min(trip.gaps) < 0.15 and not trip.modes["recovery"]
    assert np.linalg.norm(trip.base.pose[:2] - [3.2, 0]) < 0.05


def test_a_thin_wall_cannot_be_jumped_between_two_samples():
    body = {"position": ["x", "y"], "radius": 0.005}
    trip = Trip.of(base_problem(body, "constraints.input_max=[3, 1.5]"), body)
    trip.agent.set_obstacles({"wall": {"box": {"center": [0.75, 0], "size": [0.001, 5]}}})
    for _ in range(12):
        trip.step(Room([rectangle(0.75, 0.001, 5)]), desired=[3.0, 0.0])
    assert trip.poses[0][0] > 0.25, "one sample is far longer than the wall and the body are thick"
    assert min(trip.gaps) > 0 and 0.7 < trip.base.pose[0] < 0.745


def test_a_corner_cannot_swing_through_a_pole_between_two_samples():
    stick = [[1.0, 0.005], [1.0, -0.005], [0.0, -0.005], [0.0, 0.005]]
    body = FOOTPRINT | {"footprint": stick}
    trip = Trip.of(base_problem(body), body, pose=(1, 0, 0))
    pole = 1 + 0.9 * np.exp(0.37j)
    trip.agent.set_points([[pole.real, pole.imag]])
    for _ in range(8):
        trip.step(Room(discs=[(pole, 0.001)]), desired=[0.0, 1.5])
    assert min(trip.gaps) > 0 and 0.2 < trip.base.pose[2] < 0.37


@pytest.mark.slow
@pytest.mark.parametrize(
    ("body", "keys", "is_node"), [(DISC, (), False), (FOOTPRINT, (), True), (DISC, LATE, False)]
)
def test_the_base_never_moves_while_a_pursuer_touches_it(body, keys, is_node):
    trip, touches, offences = encounters(base_problem(body, *keys), body, 0, 6, is_node)
    assert (touches, offences) == (6, 0)
    assert trip.distance > 2 and not trip.modes["recovery"]


@pytest.mark.parametrize("has_driver", [False, True])
@pytest.mark.parametrize("keys", [(), (RATES,)], ids=["at once", "with a limited rate"])
def test_a_speed_limit_is_met_as_fast_as_braking_allows_and_lifted(keys, has_driver):
    trip, unmet = slow_zone(base_problem(DISC, *keys), seed=0, has_driver=has_driver)
    speeds = np.array(trip.commands)[:, 0]
    braking = speeds[14] - (0.1 if keys else 1.0) * np.arange(1, 31)
    assert speeds[14] > 0.45
    assert (speeds[15:45] <= np.maximum(braking + 1e-4, 0.5 / 3 + 1e-9)).all()
    assert speeds[25:45].min() > 0.15 and speeds[55] > 0.4
    assert [names for names in unmet if names] == [("speed",)] * (braking > 0.5 / 3).sum()
    assert not trip.modes["recovery"]


@BODIES
def test_a_base_that_is_too_close_stays_and_only_commands_that_lead_out_pass(body):
    trip = Trip.of(base_problem(body), body, pose=(1, 0, 0))
    front = 1 + body.get("radius", 0.3)
    trip.agent.set_target([1, 0, 0])
    trip.agent.set_obstacles(ball(front + 0.17, 0, 0.2))
    for desired in (None, None, None, [0.0, 0.0], [0.5, 0.0], [0.5, 0.0]):
        trip.step(desired=desired)
        assert trip.agent.mode == "recovery"
        assert trip.agent.controller.decision.unmet == ("ball",)
    assert np.abs(np.array(trip.poses) - [1, 0, 0]).max() < 1e-4
    for _ in range(4):
        trip.step(desired=[-0.2, 0.0])
    np.testing.assert_allclose(trip.commands[-4:], [[-0.2, 0.0]] * 4, atol=1e-12)
    assert trip.agent.mode == "optimal" and not trip.agent.controller.decision.unmet


@pytest.mark.parametrize("is_node", [False, True])
def test_an_obstacle_within_the_stopping_distance_is_braked_for_and_named(is_node):
    trip = Trip.of(base_problem(DISC, RATES), DISC, is_node=is_node)
    for _ in range(12):
        trip.step()
    trip.agent.set_obstacles(ball(trip.base.pose[0] + 0.43, trip.base.pose[1], 0.2))
    trip.step()
    assert trip.agent.mode == "recovery" and trip.agent.controller.decision.unmet == ("ball",)
    for _ in range(4):
        trip.step()
    speeds = np.array(trip.commands)[11:, 0]
    assert speeds[0] > 0.45 and abs(speeds[-1]) < 0.01
    np.testing.assert_allclose(np.diff(speeds[:5]), -0.1, atol=0.003)


def test_on_a_node_a_plan_that_a_new_obstacle_blocks_sends_no_further_command():
    trip = Trip.of(base_problem(DISC), DISC, is_node=True)
    for _ in range(10):
        trip.step()
    centre = complex(trip.base.pose[0] + 0.42, trip.base.pose[1])
    trip.agent.set_obstacles(ball(centre.real, centre.imag, 0.2))
    for _ in range(5):
        trip.step(Room(discs=[(centre, 0.2)]))
    assert trip.commands[9][0] > 0.45 and min(trip.gaps) > 0


def test_exploration_keeps_clear_too():
    trip = Trip.of(base_problem(DISC, "learning.exploration=0.5"), DISC, pose=(0.5, 0, 0))
    trip.agent.set_target([1.2, 0, 0])
    trip.agent.set_obstacles({"wall": {"plane": {"point": [1, 0], "normal": [-1, 0]}}})
    for _ in range(50):
        trip.step(Room([rectangle(1.5, 1, 9)]))
    assert 0 < min(trip.gaps) < 0.05 and not trip.modes["recovery"]


def test_a_limit_that_forbids_stopping_gives_way_to_an_obstacle():
    trip = Trip.of(base_problem(DISC), DISC)
    trip.agent.set_obstacles({"wall": {"plane": {"point": [0.6, 0], "normal": [-1, 0]}}})
    trip.agent.set_limits({"speed": [0.2, 0.3]})
    for _ in range(30):
        trip.step(Room([rectangle(1.1, 1, 9)]), desired=[0.5, 0.0])
    assert 0 < min(trip.gaps) < 0.05 and trip.modes == {"backup": 30}
    assert trip.commands[0][0] == pytest.approx(0.3)
    assert trip.agent.controller.decision.unmet == ("speed",)


def test_a_narrower_limit_on_the_place_is_driven_into_and_then_kept():
    trip = Trip.of(base_problem(DISC), DISC, pose=(1, 0.6, 0))
    trip.agent.set_target([3, 0.8, 0])
    trip.agent.set_limits({"y": [-0.3, 0.3]})
    is_met = []
    for _ in range(60):
        trip.step()
        is_met.append(not trip.agent.controller.decision.unmet)
    first = is_met.index(True)
    assert 0 < first < 30 and all(is_met[first:]) and not trip.modes["recovery"]
    assert np.array(trip.poses)[first:, 1].max() <= 0.3 and trip.base.pose[0] > 2.8


@pytest.mark.parametrize("keys", [(), LATE], ids=["on time", "delayed and late"])
def test_the_sweep_holds_every_corner_of_a_base_that_follows_a_plan_to_its_end(keys):
    problem = base_problem(FOOTPRINT, "learning.method=none", *keys)
    trip = Trip.of(problem, FOOTPRINT)
    trip.agent.set_target([1.0, 0.8, 2.0])
    trip.agent.set_points([[3.0, -1.0]])
    for _ in range(6):
        trip.step()
    decision = trip.agent.controller.decision
    scale = problem.system.scale
    angles = np.linspace(0, 2 * np.pi, 24)
    directions = np.column_stack([np.cos(angles), np.sin(angles)])
    intervals = len(decision.sweep.radius)
    least = decision.sweep.least_along(np.tile(directions, (intervals, 1, 1)))
    outline = np.array(FOOTPRINT["footprint"]) @ [1, 1j]
    generator = np.random.default_rng(0)
    room = []
    for speed_gain, turn_gain in itertools.product((0.9, 1.1), (0.8, 1.2)):
        pose = decision.state[:3].copy()
        sent = trip.commands[:-1]
        plan = decision.scaled_plan
        for sample in range(35):
            x = np.concatenate([pose, *sent[len(sent) - problem.memory :]])
            sent = [*sent, plan.action(x / scale[:-2]) * scale[-2:]]
            plan = plan.shifted()
            for moment in range(10):
                is_late = bool(keys) and moment < 5
                speed, turn = sent[-1 - problem.delay - is_late] / 100
                slip, skid, veer = generator.choice([-1, 1], 3) * [0.03, 0.05, 0.05]
                angle = (turn_gain + skid) * turn + veer * speed
                step = (speed_gain + slip) * speed * np.exp(1j * (pose[2] + angle / 2))
                pose += [step.real, step.imag, angle]
                corners = complex(*pose[:2]) + outline * np.exp(1j * pose[2])
                heights = directions @ np.array([corners.real, corners.imag])
                room.append((heights.min(axis=1) - least[min(sample, intervals - 1)]).min())
    assert intervals > 10 and 0 <= min(room) < 0.02
