"""MarkerArrays as the controller's obstacles."""

import itertools
import math

import numpy as np
import pytest
from plants import example
from scene_messages import START, Fed, marker, markers
from scipy.spatial.transform import Rotation

from safe_rlmpc_ros.timing.frames.transform import Transform

STILL = "signals.obstacles={}"
MOVING = "signals.obstacles={speed: 2}"
CUBE = 1
SPHERE = 2
CYLINDER = 3
TEXT = 9
DELETE = 2
DELETE_ALL = 3


def test_markers_are_added_replaced_deleted_and_outlived():
    fed = Fed(STILL)
    first = markers(marker(1), marker(2), marker(1, ns="crates"), marker(3, type=TEXT))
    assert fed.sample(first).names == ["people 1", "people 2", "crates 1"]
    scene = fed.sample(markers(marker(1, (2, 3, 9))), markers(marker(2, action=DELETE)))
    assert scene.names == ["people 1", "crates 1"]
    assert scene.obstacles[0].shape.center.tolist() == [2, 3]
    assert fed.sample(markers(marker(0, action=DELETE_ALL))).names == ["crates 1"]
    fed.sample(markers(marker(0, action=DELETE_ALL, ns=""), marker(4, lifetime=0.25)))
    assert [fed.sample().names for _ in range(3)] == [["people 4"], ["people 4"], []]
    # That an obstacle expires is no news from its source.
    for _ in range(7):
        fed.sample()
    assert fed.surroundings.stale == ["obstacles"]
    fed.sample(markers())
    assert not fed.surroundings.stale


def test_a_moving_obstacle_grows_from_its_own_stamp_also_through_a_reset():
    fed = Fed(MOVING)
    fed.sample(markers(marker(1, stamp=START - 0.3)))
    fed.sample()
    fed.sample(markers(marker(2, stamp=START + 0.1)))

    def radii():
        return [each.shape.radius + each.growth(0.0) for each in fed.surroundings.scene.obstacles]

    assert radii() == pytest.approx([0.2 + 2 * 0.5, 0.2 + 2 * 0.1], abs=1e-5)
    fed.time = 5.0
    fed.locator.poses.clear()
    fed.sample(markers())
    assert radii()[0] > 0.2 + 2 * 0.5 - 1e-5


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("kind", [CUBE, SPHERE, CYLINDER])
def test_the_shape_holds_the_whole_marker_however_it_is_turned(kind, dimension):
    body = f"body={{position: [{', '.join(['x', 'y', 'heading'][:dimension])}], radius: 0.2}}"
    fed = Fed(problem=example("diff_drive", body, STILL))
    generator = np.random.default_rng(0)
    surface = generator.normal(size=(500, 3))
    if kind == CUBE:
        surface = np.array(list(itertools.product((-1.0, 1.0), repeat=3)))
    elif kind == SPHERE:
        surface /= np.linalg.norm(surface, axis=1, keepdims=True)
    else:
        surface[:, :2] /= np.linalg.norm(surface[:, :2], axis=1, keepdims=True)
        surface[:, 2] = np.sign(surface[:, 2])
    for _ in range(20):
        turn = Rotation.from_quat(generator.normal(size=4))
        scale = generator.uniform(0.1, 2.0, 3)
        message = markers(marker(0, (1, 2, 3), scale, turn.as_quat(), type=kind))
        (obstacle,) = fed.sample(message).obstacles
        points = turn.apply(surface * scale / 2) + np.array([1, 2, 3])
        gaps, _ = obstacle.shape.distance(points[:, :dimension])
        assert gaps.max() < 1e-9
        assert kind != CUBE or gaps.max() > -1e-9


def test_an_upright_crate_keeps_its_size_in_the_robots_frame_and_in_the_map():
    fed = Fed(STILL)
    fed.locator.lookup = lambda *_: Transform.of_quaternion([0, 1, 0], [0, 0, 1, 1])
    crates = [
        marker(number, (2, 0, 0), (0.6, 0.2, 3.0), type=CUBE, frame=frame, stamp=START)
        for number, frame in enumerate(["base_link", "map"])
    ]
    for obstacle in fed.sample(markers(*crates), state=(0.0, 1.0, math.pi / 2)).obstacles:
        gaps, _ = obstacle.shape.distance(np.array([[0.0, 0.0], [1.0, 3.0]]))
        np.testing.assert_allclose(gaps, [2.7, 0.9])


@pytest.mark.parametrize(
    ("wrong", "cause"),
    [
        ([marker(7, (math.nan, 0, 0))], "people 7: the position [nan, 0.0, 0.0]"),
        ([marker(7, scale=(0, 0, 0))], "people 7: its scale"),
        ([marker(7, scale=(1, -1, 1))], "is no size"),
        ([marker(7, type=10)], "not CUBE, SPHERE or CYLINDER"),
        ([marker(7, action=9)], "its action is 9"),
        ([marker(7, stamp=5.0)], "people 7: it is stale"),
        ([marker(7, frame="map")], "people 7: it is in the frame map, and the state in odom"),
        ([marker(7, (1e10, 0, 0))], "over the limit"),
        ([marker(number) for number in range(201)], "201 are over the limit of 200"),
    ],
)
def test_a_wrong_marker_refuses_its_whole_message(wrong, cause):
    fed = Fed(MOVING)
    fed.sample(markers(marker(1)))
    scene = fed.sample(markers(marker(0, action=DELETE_ALL), *wrong))
    (refusal,) = fed.refusals
    assert cause in refusal
    assert scene.names == fed.sample(markers()).names == ["people 1"]
