"""The simulated lidar, the schedule's scene, and what `check` says of them."""

import numpy as np
import pytest
from plants import ROOT, example

from safe_rlmpc_ros.cli import main
from safe_rlmpc_ros.errors import ProblemError
from safe_rlmpc_ros.simulation.plant import Plant

ROOM = str(ROOT / "test" / "data" / "cart_in_a_room.yaml")
HIDDEN = (
    "{wall: {plane: {point: [0, 2], normal: [0.3, -1]}},"
    " post: {sphere: {center: [1, 0.5], radius: 0.3}},"
    " crate: {box: {center: [-1.5, 0], size: [1, 0.4], yaw: 0.7}},"
    " square: {box: {center: [0, -2], size: [1, 1]}}}"
)
BALL = "{sphere: {center: [1, 0], radius: 0.2}"


def room(*overrides):
    return example("cart_in_a_room", *overrides)


@pytest.mark.parametrize("origin", [[0.0, 0.0], [1.7, 0.9], [-0.7, -1.0]])
def test_each_ray_ends_where_marching_along_it_first_meets_an_obstacle(origin):
    problem = room(f"simulation.lidar={{rays: 180, range: 3, noise: 0, obstacles: {HIDDEN}}}")
    lidar = Plant(problem).world.lidar
    ranges = lidar.ranges(np.array(origin), 0.0)
    lengths = np.arange(0, 3, 0.002)
    rays = np.column_stack([np.cos(lidar.angles), np.sin(lidar.angles)])
    places = origin + lengths[:, None, None] * rays
    depths = [each.shape.distance(places)[0] for each in problem.simulation.lidar.obstacles]
    is_inside = np.min(depths, axis=0) <= 0
    marched = np.where(is_inside.any(axis=0), lengths[is_inside.argmax(axis=0)], np.inf)
    assert 60 < np.isfinite(marched).sum() < 180
    assert ranges == pytest.approx(marched, abs=0.0021)


def test_a_scan_is_within_its_noise_of_the_surface_and_uses_all_of_it():
    post = "{post: {sphere: {center: [0, 0], radius: 1}}}"
    lidar = Plant(room(f"simulation.lidar={{noise: 0.02, obstacles: {post}}}")).world.lidar
    errors = np.linalg.norm(lidar.points(np.array([1.3, 0.2])), axis=1) - 1
    assert 0.015 < np.abs(errors).max() <= 0.02 < lidar.margin


def test_an_obstacle_moves_evenly_along_its_waypoints_and_declares_its_fastest_leg():
    walker = f"{BALL}, waypoints: [[1, 1], [4, 1]]}}"
    plant = Plant(room(f"simulation.schedule=[{{duration: 0.4, obstacles: {{a: {walker}}}}}]"))
    centres = []
    for _ in range(5):
        told = plant.world.obstacles()["a"]
        centres.append(told["sphere"]["center"])
        plant.step(np.zeros(2))
    assert np.allclose(centres, [[1, 0], [1, 0.5], [1, 1], [2.5, 1], [1, 0]])
    assert told["speed"] == pytest.approx(3 / 0.2)


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("lidar={rays: 2}", "simulation.lidar.rays: 2 is outside"),
        (f"lidar={{obstacles: {{a: {BALL}, speed: 1}}}}}}", "a.speed: a scan's points count as"),
        ("schedule=[{duration: 1, obstacles: [1]}]", r"schedule\[0\].obstacles: expected each"),
        ("schedule=[{duration: 1, obstacles: {a: 3}}]", r"schedule\[0\].obstacles.a: expected"),
        ("schedule=[{duration: 1, limits: {vz: [0, 1]}}]", r"limits.vz: unknown key"),
        ("schedule=[{duration: 1, limits: {vx: [20, 30]}}]", r"\[0\].limits.vx: 20 to 30 leaves"),
        (
            f"schedule=[{{duration: 1, obstacles: {{a: {BALL}, waypoints: [[1, 2, 3]]}}}}}}]",
            "a.waypoints: expected 2 numbers",
        ),
        (
            "schedule=[{duration: 1, obstacles: {a: {plane: {point: [0, 1], normal: [0, 1]},"
            " waypoints: [[1, 2]]}}}]",
            "only a sphere or a box can move",
        ),
    ],
)
def test_a_malformed_scene_is_refused_by_its_key(override, message):
    with pytest.raises(ProblemError, match=message):
        Plant(room(f"simulation.{override}"))


def test_a_lidar_needs_a_body():
    with pytest.raises(ProblemError, match="needs a robot in a plane"):
        example("double_integrator", "simulation.lidar={rays: 90}")


def test_check_says_what_is_inside_an_obstacle_and_what_is_too_fast(capsys):
    def check(*overrides):
        arguments = [word for override in overrides for word in ("--set", override)]
        assert main(["check", ROOM, "--advice", "0", *arguments]) == 0
        return capsys.readouterr().out

    post = f"obstacles={{post: {BALL}}}}}"
    clear = check(post)
    assert "a disc of radius 0.1 m at (x, y)" in clear and "0.7 m" in clear
    assert "inside" not in clear
    assert "the target is 0.2 m inside post" in check(post, "cost.state_target=[1.1, 0]")
    assert "the start is 0.05 m inside post" in check(post, "simulation.initial_state=[1, 0.25]")
    liar = f"{BALL}, waypoints: [[3, 0]], speed: 1}}"
    assert "a moves at 2 m/s, over its speed of 1" in check(
        f"simulation.schedule=[{{duration: 1, obstacles: {{a: {liar}}}}}]"
    )
