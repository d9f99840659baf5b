"""Scans and clouds as points in the state's frame, against geometry that is worked out here."""

import math

import numpy as np
import pytest
from plants import example
from scene_messages import DISC, START, Fed, cloud, laser_scan
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

from safe_rlmpc_ros.errors import ProblemError
from safe_rlmpc_ros.timing.frames.transform import Transform

SCAN = "signals.scan={}"
CLOUD = "signals.scan={type: PointCloud2}"
AHEAD = [1.0, math.inf, math.inf, math.inf]
RECTANGLE = "[[0.4, 0.2], [0.4, -0.2], [-0.1, -0.2], [-0.1, 0.2]]"


def test_ranges_mean_what_rep_117_says():
    ranges = [2.0, math.nan, -math.inf, math.inf, 0.0, 0.01, 11.0, -1.0]
    points = Fed(SCAN).sample(laser_scan(ranges), state=(1.0, 0.0, 0.0)).points
    # What is too close to measure touches the body.
    np.testing.assert_allclose(points.places, [[3.0, 0.0], [1.0, 0.2]], atol=1e-6)


def test_an_open_space_clears_the_points_and_is_fresh():
    fed = Fed(SCAN)
    fed.sample(laser_scan(AHEAD))
    for _ in range(15):
        scene = fed.sample(laser_scan([math.inf] * 4, fed.time))
    assert scene.points is None and not fed.surroundings.stale


def test_a_late_scan_is_placed_by_the_pose_at_its_stamp_and_its_age_widens_the_margin():
    fed = Fed("signals.scan={pose: {position: [0.1, 0], yaw: pi/2}, drift: 0.1}")
    fed.sample(state=(0.0, 0.0, 3.0))
    fed.sample(state=(0.2, 0.0, 3.0 + 2 * (math.pi - 3.0) - math.tau))
    fed.sample(state=(0.4, 0.3, -2.0))
    points = fed.sample(laser_scan(AHEAD, START + 0.05, "laser"), state=(0.6, 0.5, -1.0)).points
    # Halfway between the first two samples, the base was at (0.1, 0) and faced along -x.
    np.testing.assert_allclose(points.places, [[0.0, -1.0]], atol=1e-5)
    assert points.margin == pytest.approx(0.01 + 0.1 * 0.25, abs=1e-6)
    assert fed.sample().points.margin == pytest.approx(0.01 + 0.1 * 0.35, abs=1e-6)
    for _ in range(6):
        fed.sample()
    assert not fed.surroundings.stale
    fed.sample()
    assert fed.surroundings.stale == ["scan"]


def test_each_ray_of_a_spinning_lidar_is_placed_at_its_own_time():
    """The base drives and turns through one sweep, in a round room with a radius of 2 m."""
    shares = np.linspace(0.0, 1.0, 360)
    angles = math.tau * np.arange(360) / 360 + 0.15 * shares
    along = 0.05 * shares * np.cos(angles)
    ranges = np.sqrt(4.0 - (0.05 * shares) ** 2 + along**2) - along
    fed = Fed(SCAN)
    assert fed.sample(laser_scan(ranges, time_increment=0.1 / 359)).points is None
    places = fed.sample(state=(0.05, 0.0, 0.15)).points.places
    walls = np.column_stack([0.05 * shares + ranges * np.cos(angles), ranges * np.sin(angles)])
    assert np.linalg.norm(places - walls, axis=1).max() < 0.006


@pytest.mark.parametrize(
    ("body", "front"),
    [(DISC, 0.2), (f"body={{position: [x, y], heading: heading, footprint: {RECTANGLE}}}", 0.4)],
)
def test_the_own_body_is_left_out_but_no_wall_however_near(body, front):
    fed = Fed(SCAN, body)
    for wall in (front + 0.001, front - 0.005):
        scene = fed.sample(laser_scan([wall, 0.15, 0.08, 0.25], fed.time + 0.1), state=(0, 0, 1))
        distances = np.linalg.norm(scene.points.places, axis=1)
        np.testing.assert_allclose(distances, [wall, 0.25])


def test_a_sensor_s_errors_widen_the_margin():
    sensors = "sensors={x: {noise: 0.03}, y: {noise: 0.04}, heading: {noise: 0.01}}"
    noise = "noise={min: [-0.001, -0.001, -0.001], max: [0.001, 0.001, 0.001]}"
    model = "model={A: [[1, 0, 0], [0, 1, 0], [0, 0, 0.9]], B: [[0.1, 0], [0, 0.1], [0, 0]]}"
    fed = Fed(SCAN, sensors, noise, model, "constraints.expressions=null", "simulation=null")
    assert fed.sample(laser_scan([3.0])).points.margin == pytest.approx(0.01 + 0.05 + 0.03)


@pytest.mark.parametrize("kind", ["<f4", ">f4", "<f8", ">f8"])
@pytest.mark.parametrize(("rows", "padding"), [(1, 0), (2, 0), (3, 5)])
def test_any_layout_of_a_cloud_is_read_within_its_band(kind, rows, padding):
    kept = [[1.0, 2.0, 0.5], [-3.0, 0.25, 1.0]]
    others = [[1.0, 1.0, 0.0], [1.0, 1.0, 2.0], [math.nan, 0.0, 0.5], [math.inf, 0.0, 0.5]]
    fed = Fed("signals.scan={type: PointCloud2, height: [0.05, 1.5]}")
    scene = fed.sample(cloud(others[:2] + kept + others[2:], kind, rows, padding))
    np.testing.assert_array_equal(scene.points.places, [[1.0, 2.0], [-3.0, 0.25]])


def test_the_band_is_judged_after_a_tilted_camera_is_placed():
    turn = Rotation.from_euler("xyz", [-2.0, 0.1, -1.5])
    pose = f"{{position: [0.1, 0, 0.8], orientation: {turn.as_quat().tolist()}}}"
    fed = Fed(f"signals.scan={{type: PointCloud2, height: [0.05, 1.5], pose: {pose}}}")
    seen = turn.inv().apply(np.array([[1.0, 0.3, 0.0], [1.5, -0.2, 0.3]]) - [0.1, 0.0, 0.8])
    np.testing.assert_allclose(fed.sample(cloud(seen)).points.places, [[1.5, -0.2]], atol=1e-6)


@pytest.mark.parametrize("spread", [0.5, 5.0])
def test_every_point_of_a_thinned_cloud_is_within_the_margin(spread):
    points = np.random.default_rng(0).uniform(0.3, 0.3 + spread, (60_000, 3))
    thinned = Fed(CLOUD, "signals.scan.margin=0").sample(cloud(points, "<f8")).points
    furthest = cKDTree(thinned.places).query(points[:, :2])[0].max()
    assert len(thinned.places) <= 10_000
    assert 0.9 * thinned.margin < furthest <= thinned.margin


@pytest.mark.parametrize(
    ("message", "cause"),
    [
        (laser_scan([math.nan, 0.0]), "none of its 2 ranges is a measurement"),
        (laser_scan([]), "none of its 0 ranges"),
        (laser_scan(AHEAD, angle_increment=0.0), "angle_increment is zero"),
        (laser_scan(AHEAD, angle_min=math.nan), "angle_min is nan"),
        (laser_scan(AHEAD, range_max=0.0), "no range is valid"),
        (laser_scan(AHEAD, stamp=0.0), "its stamp is zero"),
        (laser_scan(AHEAD, stamp=START - 5), "its stamp is 5 s before the state's"),
        (laser_scan(AHEAD, stamp=START + 500), "Both must be on one clock"),
        (laser_scan(AHEAD, frame="laser"), "tf2_ros is not installed. Say where the sensor is"),
        (cloud([[2, 0, 0]], data=b"abc"), "data has 3 bytes, but 1 x 1 points take 17"),
        (cloud([[2, 0, 0]], width=0), "data has 17 bytes"),
        (cloud([[2, 0, 0]], fields=[]), "it has no field x"),
        (cloud([[2, 0, 0]], point_step=16), "the field y ends at byte 17"),
        (cloud([[2, 0, 0]] * 2, rows=2, row_step=3), "row_step is 3"),
        (cloud([[math.nan] * 3]), "none of its 1 points is a measurement"),
        (cloud([[1e30, 0, 0]]), "over the limit"),
    ],
)
def test_an_unusable_message_is_named_and_leaves_the_last_scan(message, cause):
    fed = Fed(SCAN)
    fed.sample(laser_scan(AHEAD))
    fed.sample(message)
    for _ in range(11):
        scene = fed.sample()
    (refusal,) = fed.refusals
    assert cause in refusal
    np.testing.assert_array_equal(scene.points.places, [[1.0, 0.0]])
    assert fed.surroundings.stale == ["scan"]


def test_a_scan_waits_for_its_transform_and_a_missing_one_is_named():
    known = {}

    def lookup(target, source, time):
        if (target, source, time) not in known:
            raise LookupError("no such frame.")
        return known[target, source, time]

    fed = Fed(SCAN)
    fed.locator.lookup = lookup
    assert fed.sample(laser_scan(AHEAD, frame="/laser")).points is None
    known["odom", "laser", START] = Transform.of_quaternion([0.0, 1.0, 0.0], [0.0, 0.0, 1.0, 1.0])
    np.testing.assert_allclose(fed.sample().points.places, [[0.0, 2.0]], atol=1e-12)
    for _ in range(12):
        fed.sample(laser_scan(AHEAD, fed.time, "camera"))
    assert fed.refusals[0] == (
        "it is in the frame camera, and the state in odom, and tf2 has no transform between them: "
        "no such frame"
    )


def test_a_stream_that_runs_ahead_of_the_states_is_not_starved():
    fed = Fed(SCAN)
    for _ in range(30):
        fed.sample(*(laser_scan(AHEAD, fed.time + 0.2 + 0.01 * k) for k in range(10)))
    assert not fed.surroundings.stale and not fed.refusals


def test_no_pose_is_made_up_across_a_gap_in_the_states():
    fed = Fed(SCAN)
    fed.sample()
    fed.time += 0.5
    assert fed.sample(laser_scan(AHEAD, START + 0.3), state=(1.0, 0.0, 0.0)).points is None


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        ("scan={type: sensor_msgs/msg/Image}", "expected sensor_msgs/msg/LaserScan or"),
        ("scan={height: [0, 1]}", "only a PointCloud2 has heights"),
        ("scan={type: PointCloud2, height: [1, 0]}", "not below the maximum"),
        ("scan={pose: {orientation: [0, 0, 0, 0]}}", "no rotation"),
        ("scan={pose: {yaw: 1, orientation: [0, 0, 0, 1]}}", "not both"),
        ("scan={margin: -1}", "signals.scan.margin"),
        ("obstacles={speed: -1}", "signals.obstacles.speed"),
    ],
)
def test_a_wrong_key_is_named(entry, cause):
    with pytest.raises(ProblemError, match=cause):
        example("diff_drive", DISC, f"signals.{entry}")
