"""The scene's bounds against brute force: shapes and bodies as dense clouds of points."""

import numpy as np
import pytest
from scipy.optimize import lsq_linear
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

from safe_rlmpc_ros.scene.body import Body
from safe_rlmpc_ros.scene.clearance import clearances, distances_now
from safe_rlmpc_ros.scene.half_spaces import half_spaces
from safe_rlmpc_ros.scene.points import Points
from safe_rlmpc_ros.scene.scene import Scene
from safe_rlmpc_ros.scene.shapes import Box, Obstacle, Plane, Sphere

DISC = Body((0, 1), 0.2, np.zeros((1, 2)))
CART = Body((0, 1), 0.0, np.array([[0.4, 0.2], [0.4, -0.2], [-0.1, -0.2], [-0.1, 0.2]]), 2)
BALL = Body((0, 1, 2), 0.2, np.zeros((1, 3)))
each_body = pytest.mark.parametrize("body", [DISC, CART, BALL], ids=["disc", "cart", "ball"])


def scene_of(body, *shapes, points=None, speed=0.0, age=0.0):
    obstacles = tuple(Obstacle(f"o{i}", shape, speed, age) for i, shape in enumerate(shapes))
    return Scene(np.zeros(0), np.zeros(0), body=body, obstacles=obstacles, points=points)


def random_shape(generator, size):
    centre = generator.uniform(-0.8, 0.8, size)
    kind = generator.integers(3)
    if kind == 0:
        return Sphere(centre, generator.choice([0.0, generator.uniform(0, 0.3)]))
    rotation = np.linalg.qr(generator.normal(size=(size, size)))[0]
    if kind == 1:
        return Box(centre, generator.uniform(0, 0.8, size) * [0.01, 1, 1][:size], rotation)
    return Plane(centre, rotation[0])


def outline(body, state):
    """Return points all over the body's hull, before its radius is added."""
    if body.heading is None:
        return state[None, list(body.position)]
    turn = Rotation.from_euler("z", state[2]).as_matrix()[:2, :2]
    corners = state[:2] + body.footprint @ turn.T
    shares = np.linspace(0, 1, 120)[:, None, None]
    return (shares * corners + (1 - shares) * np.roll(corners, 1, axis=0)).reshape(-1, 2)


def true_distance(body, state, shape):
    """Return the distance, or something at most zero if they touch."""
    points = outline(body, state)
    if isinstance(shape, Plane):
        return ((points - shape.point) @ shape.normal).min() - body.radius
    if body.heading is not None:
        faces = ConvexHull(points).equations
        if (faces[:, :2] @ shape.center + faces[:, 2]).max() < 0:
            return 0.0
    if isinstance(shape, Sphere):
        return np.linalg.norm(points - shape.center, axis=1).min() - shape.radius - body.radius
    local = (points - shape.center) @ shape.rotation
    nearest = np.clip(local, -shape.size / 2, shape.size / 2)
    return np.linalg.norm(local - nearest, axis=1).min() - body.radius


def one_interval(body, start, end, half=0.0, bow=0.0, ahead=0.1, is_moving=True):
    states = np.array([start, end], dtype=float)
    return body.sweep(
        low=states - half,
        high=states + half,
        bow=np.full((1, 3), bow),
        ahead=np.array([ahead]),
        is_moving=np.array([is_moving]),
    )


def test_a_boxs_distance_is_that_of_a_bounded_least_squares_problem():
    generator = np.random.default_rng(0)
    box = Box(np.ones(3), np.array([0.4, 1.0, 0.1]), Rotation.from_rotvec([1, 2, 3]).as_matrix())
    for point in 1 + generator.uniform(-1, 1, (30, 3)):
        found = lsq_linear(box.rotation, point - box.center, (-box.size / 2, box.size / 2), "bvls")
        distance, direction = box.distance(point)
        assert max(distance, 0.0) * direction == pytest.approx(-found.fun, abs=1e-9)


@pytest.mark.slow
@each_body
def test_no_motion_within_a_tube_comes_nearer_than_the_bound(body):
    generator = np.random.default_rng(1)
    size = len(body.position)
    passed = 0
    for _ in range(120):
        shape = random_shape(generator, size)
        point = Sphere(generator.uniform(-0.8, 0.8, size), 0.0)
        start = generator.uniform(-0.5, 0.5, 3) * [1, 1, 6 if body.heading else 1]
        end = start + generator.uniform(-0.5, 0.5, 3)
        half = generator.uniform(0, 0.05, (2, 3)) * generator.integers(2)
        bow = generator.uniform(0, 0.03, 3) * generator.integers(2)
        scene = scene_of(body, shape, points=Points(point.center[None]))
        (bounds,) = clearances(scene, one_interval(body, start, end, half, bow))
        passed += (bounds >= 0).sum()
        for _ in range(3):
            first, last = [start, end] + half * generator.choice([-1, 1], (2, 3))
            aside = bow * generator.choice([-1, 1], 3)
            path = [first + share * (last - first) + aside for share in np.linspace(0, 1, 7)]
            for bound, other in zip(bounds, (shape, point), strict=True):
                if bound >= 0:
                    assert min(true_distance(body, state, other) for state in path) >= bound - 1e-9
    assert passed > 80


@each_body
def test_a_short_step_that_clears_by_a_centimetre_is_not_refused(body):
    generator = np.random.default_rng(2)
    near = 0
    for _ in range(300):
        shape = random_shape(generator, len(body.position))
        start = generator.uniform(-0.5, 0.5, 3) * [1, 1, 6 if body.heading else 1]
        end = start + generator.uniform(-0.03, 0.03, 3)
        least = min(true_distance(body, state, shape) for state in np.linspace(start, end, 3))
        if 0.01 < least < 0.15:
            near += 1
            assert clearances(scene_of(body, shape), one_interval(body, start, end)) >= 0
    assert near > 15


@each_body
def test_a_thin_wall_between_two_clear_samples_cannot_be_jumped(body):
    size = len(body.position)
    wall = Box(np.zeros(size), np.array([0.001, 4, 4][:size]), np.eye(size))
    scene = scene_of(body, wall, points=Points(np.zeros((1, size))))
    ends = np.array([[-1.0, 0, 0], [1.0, 0, 0]])
    assert (clearances(scene, body.at(ends)) > 0).all()
    assert (clearances(scene, one_interval(body, *ends)) < 0).all()


def test_a_moving_obstacle_grows_with_its_age_and_counts_only_while_the_robot_moves():
    scene = scene_of(DISC, Sphere(np.array([2.0, 0.0]), 0.3), speed=1.5, age=0.2)
    here = np.zeros(3)
    assert clearances(scene, one_interval(DISC, here, here, ahead=0.7)) == pytest.approx(0.15)
    assert clearances(scene, one_interval(DISC, here, here, ahead=0.9)) == pytest.approx(-0.15)
    assert clearances(scene, one_interval(DISC, here, here, ahead=9, is_moving=False)) > 0


@pytest.mark.parametrize("body", [DISC, CART], ids=["disc", "cart"])
@pytest.mark.parametrize("is_scanned", [False, True])
def test_a_body_that_is_too_close_may_stay_or_leave_but_go_no_deeper(body, is_scanned):
    front = body.radius + body.footprint[:, 0].max()
    wall = np.column_stack([np.full(200, front - 0.02), np.linspace(-1, 1, 200)])
    scene = scene_of(body, Plane(wall[0], np.array([-1.0, 0.0])))
    if is_scanned:
        scene = scene_of(body, points=Points(wall))
    here = np.zeros(3)
    excused = body.at(here[None])

    def allows(step, excused):
        return clearances(scene, one_interval(body, here, [step, 0, 0]), excused) >= 0

    assert distances_now(scene, here) == pytest.approx(-0.02, abs=1e-3)
    assert allows(0.0, excused) and allows(-0.05, excused)
    assert not allows(0.001, excused) and not allows(0.0, None)


def test_the_nearest_of_many_points_is_found_for_a_footprint():
    generator = np.random.default_rng(3)
    places = generator.uniform(-3, 3, (5000, 2))
    places = places[np.linalg.norm(places, axis=1) > 0.6]
    state = np.array([0.0, 0.05, 2.0])
    expected = np.linalg.norm(outline(CART, state)[:, None] - places, axis=2).min()
    found = distances_now(scene_of(CART, points=Points(places)), state)
    assert found == pytest.approx(expected, abs=1e-4)


@each_body
def test_the_planners_rows_have_the_value_and_the_slope_of_the_distance(body):
    generator = np.random.default_rng(4)
    normal = np.linalg.qr(generator.normal(size=(3, len(body.position))))[1][0]
    wall = Plane(-normal, normal / np.linalg.norm(normal))
    path = generator.uniform(-0.2, 0.2, (5, 3))
    rows = half_spaces(scene_of(body, wall), path, body.at(path))
    move = 1e-4 * generator.normal(size=3)
    predicted = (rows.margins + rows.slopes @ move).min(axis=1)
    assert predicted == pytest.approx([true_distance(body, s + move, wall) for s in path], abs=1e-7)


def test_the_planner_is_told_of_both_walls_of_a_corridor():
    along = np.linspace(-2, 2, 400)
    walls = [np.column_stack([along, np.full(400, side)]) for side in (0.25, -0.4)]
    path = np.zeros((1, 3))
    rows = half_spaces(scene_of(DISC, points=Points(np.vstack(walls))), path, DISC.at(path))
    for step, expected in ((0.1, -0.05), (-0.3, -0.1)):
        assert (rows.margins + rows.slopes @ [0, step, 0]).min() == pytest.approx(
            expected, abs=1e-3
        )
