"""How fast a Path without times is driven, and which way the robot faces on it."""

import math

import numpy as np
import pytest
from trajectory_messages import BASE, bundled, integrators, path, rows_of

from safe_rlmpc_ros import SafeAgent
from safe_rlmpc_ros.errors import MessageError, ProblemError
from safe_rlmpc_ros.timing.frames.transform import Transform

REVERSE = [(0.0, 0.0), (-0.5, 0.0), (-1.0, 0.0)]
CORNER = [(0.0, 0.0), (1.0, 0.0), (1.0, 1.0)]


def wheeled(room=4, *overrides, trajectory="{}"):
    walls = (f"state_min=[-{room}, -{room}, null]", f"state_max=[{room}, {room}, null]")
    limits = [f"constraints.{each}" for each in (*walls, "expressions=null")]
    return bundled("diff_drive", *limits, *overrides, trajectory=trajectory)


def pushed(room, equations, top_speeds):
    """Return a plant in a square room, with two further states and two inputs within ±1."""
    return integrators(
        list(equations),
        inputs=["a", "b"],
        model={"continuous": True, "equations": equations},
        constraints={
            "state_min": [-room, -room, *(speed and -speed for speed in top_speeds)],
            "state_max": [room, room, *top_speeds],
            "input_min": [-1, -1],
            "input_max": [1, 1],
        },
        cost={"state_weight": [1] * 4, "input_weight": [1, 1]},
        signals={"trajectory": {"type": "nav_msgs/msg/Path"}},
    )


def default_speed(problem):
    rows = rows_of(path([(0.0, 0.0), (2.0, 0.0)]), problem)
    return (rows[1, 0] - rows[0, 0]) / problem.sample_time


def drive(problem, points):
    """Return the poses of a base whose wheels are not the model's, as it follows the path."""
    agent = SafeAgent(problem)
    pose = np.zeros(3)
    poses = []
    rows = rows_of(path(points), problem)
    agent.set_trajectory(rows)
    for _ in range(len(rows) + 60):
        speed, turn = agent.step(pose) * [1.05, 0.9]
        heading = pose[2] + 0.05 * turn
        chord = speed * np.sinc(0.05 * turn / np.pi)
        pose = pose + 0.1 * np.array([chord * math.cos(heading), chord * math.sin(heading), turn])
        poses.append(pose)
    return np.array(poses)


@pytest.mark.parametrize("room", [0.5, 4, 20, 1000])
def test_the_default_speed_is_half_of_what_the_robot_can_do_in_any_room(room):
    assert default_speed(wheeled(room)) == pytest.approx(0.25)
    unicycle = {"x": "v * cos(yaw)", "y": "v * sin(yaw)", "yaw": "b", "v": "5 * a"}
    assert default_speed(pushed(room, unicycle, [None, 0.6])) == pytest.approx(0.3)
    puck = {"x": "vx", "y": "vy", "vx": "0.4 * a", "vy": "0.4 * b"}
    assert default_speed(pushed(room, puck, [0.5, 0.3])) == pytest.approx(0.15)
    # With no limit on its speed, the puck reaches 0.4 m/s² times the horizon of 2 s.
    assert default_speed(pushed(room, puck, [None, None])) == pytest.approx(0.4, rel=0.03)


def test_a_plant_that_its_inputs_do_not_move_needs_a_speed():
    stuck = pushed(4, {"x": "-x", "y": "-y", "p": "a", "q": "b"}, [1, 1])
    with pytest.raises(MessageError, match=r"Set signals\.trajectory\.speed"):
        default_speed(stuck)


def test_a_base_in_a_hall_keeps_to_a_corner_and_ends_at_the_goals_yaw_of_zero():
    poses = drive(wheeled(room=20), CORNER)
    assert np.minimum(np.abs(poses[:, 1]), np.abs(poses[:, 0] - 1)).max() < 0.1
    assert poses[:, 2].max() > 1.4
    assert poses[-1] == pytest.approx([1, 1, 0], abs=0.03)


def test_a_base_backs_up_along_x_without_turning():
    poses = drive(wheeled(), REVERSE)
    assert np.abs(poses[:, 1:]).max() < 0.01
    assert poses[-1, 0] == pytest.approx(-1, abs=0.01)


def test_a_reverse_is_no_faster_than_the_base_can_back_up():
    rows = rows_of(path([(0.0, 0.0), (1.0, 0.0), (0.5, 0.0)]), wheeled())
    speeds = np.diff(rows[:, 0]) / 0.1
    assert (speeds.max(), speeds.min()) == pytest.approx((0.25, -0.8 * 0.2))
    assert not rows[:, 2].any()


@pytest.mark.parametrize(
    ("problem", "facing", "goal", "on_the_way"),
    [
        (BASE, 0.0, 0.0, 0.0),
        (BASE, 0.3 + 2 * math.pi, 0.0, 0.0),
        (BASE, 3.0, 0.0, math.pi),
        (BASE, 0.0, 3.0, math.pi),
        (wheeled(4, "constraints.input_min=[0, -1.5]"), 0.0, 0.0, math.pi),
    ],
    ids=["backs up", "after a whole turn", "faces that way", "is to end so", "has no reverse"],
)
def test_a_path_along_minus_x_is_a_reverse_only_where_that_fits(problem, facing, goal, on_the_way):
    rows = rows_of(path(REVERSE, [0.0, 0.0, goal]), problem, [0.0, 0.0, facing])
    assert np.cos(rows[[5, -1], 2] - [on_the_way, goal]) == pytest.approx(1)


@pytest.mark.parametrize(
    ("key", "points", "yaws", "expected"),
    [
        ("poses", CORNER, None, [0.0, 0.0]),
        ("goal", REVERSE, None, [math.pi, 0.0]),
        ("goal", CORNER, [1.0, 1.0, 1.0], [math.pi / 2, 1.0]),
        ("travel", REVERSE, None, [math.pi, math.pi]),
        ("travel", CORNER, [1.0, 1.0, 1.0], [math.pi / 2, math.pi / 2]),
    ],
)
def test_the_key_settles_the_orientation(key, points, yaws, expected):
    rows = rows_of(path(points, yaws), wheeled(trajectory=f"{{orientation: {key}}}"))
    assert np.cos(rows[[-10, -1], 2] - expected) == pytest.approx(1)


def test_the_waypoints_of_a_plan_through_poses_do_not_make_its_identities_yaws():
    points = [(0.0, y) for y in np.linspace(0, 2, 41)]
    yaws = np.zeros(41)
    yaws[[20, 40]] = 1.5
    assert rows_of(path(points, yaws), BASE)[:-1, 2] == pytest.approx(math.pi / 2)


def test_a_key_that_cannot_be_obeyed_is_refused():
    with pytest.raises(MessageError, match="pose 1 has a quaternion of zeros"):
        rows_of(path(CORNER, [0.0, None, 0.0]), wheeled(trajectory="{orientation: poses}"))
    with pytest.raises(ProblemError, match=r"orientation: .*travel"):
        wheeled(trajectory="{orientation: forwards}")
    with pytest.raises(ProblemError, match="only a Path has orientations"):
        bundled("forward_command", trajectory="{type: JointTrajectory, orientation: goal}")


@pytest.mark.parametrize("yaws", [None, [math.pi / 2] * 21], ids=["no yaws", "yaws"])
def test_a_path_in_another_frame_is_moved_into_the_states(yaws):
    # In `odom`, the origin of `map` is at (1, -0.5), and its y axis points along x.
    map_to_odom = Transform.of_quaternion([1.0, -0.5, 0.0], [0.0, 0.0, -1.0, 1.0])
    along = np.linspace(0.0, 2.0, 21)
    present = [1.7, 0.1, 0.2]
    in_map = path([(-0.5, y) for y in along], yaws, frame="map")
    in_odom = path([(1.0 + x, 0.0) for x in along])
    rows = rows_of(in_map, BASE, present, lookup=lambda *_: map_to_odom)
    expected = rows_of(in_odom, BASE, present)
    np.testing.assert_allclose(rows[:-1], expected[:-1], atol=1e-9)
    np.testing.assert_allclose(rows[-1, :2], [3.0, 0.0], atol=1e-9)
