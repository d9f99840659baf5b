"""Logs of a quadrotor whose quaternion flips, and of a car's drive commands."""

import json
import sqlite3

import log_writing as logs
import numpy as np
import pytest
from rosbags import rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from scenarios.attitude import FILE, MOMENTS, Quadrotor
from scipy.spatial.transform import Rotation

from safe_rlmpc_ros import load_problem
from safe_rlmpc_ros.errors import LogError
from safe_rlmpc_ros.logs.reading import read_log

SAMPLES = 150
HEADER = "time,x,y,z,vx,vy,vz,qw,qx,qy,qz,thrust,roll_rate,pitch_rate,yaw_rate"


@pytest.fixture(scope="module")
def problem():
    return load_problem(FILE)


@pytest.fixture(scope="module")
def flight():
    """Return the true states and the commands of a flight that rocks, and yaws through π."""
    plant = Quadrotor(yaw=2.0)
    phases = 0.3 * np.arange(SAMPLES)
    waves = [11 + 3 * np.cos(phases), np.cos(phases), np.cos(1.3 * phases), 1 + 0 * phases]
    commands = np.column_stack(waves)
    for command in commands:
        plant.advance(command)
    return np.array(plant.path[:-1]), commands


def measured(states):
    generator = np.random.default_rng(0)
    factors = generator.choice([-1, 1], len(states)) * generator.uniform(0.99, 1.01, len(states))
    return np.hstack([states[:, :6], factors[:, None] * states[:, 6:]])


def write_table(path, rows, header=HEADER):
    np.savetxt(path, rows, delimiter=",", header=header, comments="")
    return path


def table_of(flight, stride=MOMENTS):
    states, commands = flight
    times = 0.02 / MOMENTS * np.arange(len(states))
    return np.column_stack([times, measured(states), commands.repeat(MOMENTS, axis=0)])[::stride]


def in_the_body(states):
    return Rotation.from_quat(states[:, [7, 8, 9, 6]]).inv().apply(states[:, 3:6])


def assert_is_the_flight(recording, flight, tolerance=1e-9):
    moments = np.round((recording.times - recording.times[0]) / 0.02 * MOMENTS).astype(int)
    true = flight[0][moments]
    quaternions = recording.states[:, 6:]
    signs = np.sign((quaternions * true[:, 6:]).sum(axis=1, keepdims=True))
    assert recording.states[:, :6] == pytest.approx(true[:, :6], abs=tolerance)
    assert signs * quaternions == pytest.approx(true[:, 6:], abs=tolerance)
    assert np.abs(np.diff(quaternions, axis=0)).max() < 0.1
    assert recording.transitions >= SAMPLES - 4 and not recording.doubts


@pytest.mark.parametrize(("stride", "tolerance"), [(MOMENTS, 1e-9), (3, 2e-3)])
def test_flips_are_taken_out_before_states_are_interpolated(
    tmp_path, problem, flight, stride, tolerance
):
    recording = read_log(write_table(tmp_path / "log.csv", table_of(flight, stride)), problem)
    assert_is_the_flight(recording, flight, tolerance)


def test_a_quaternion_of_zeros_is_dropped_and_a_log_of_them_refused(tmp_path, problem, flight):
    rows = table_of(flight)
    rows[40, 7:11] = 0
    recording = read_log(write_table(tmp_path / "log.csv", rows), problem)
    assert recording.dropped["unusable"] == 1
    assert_is_the_flight(recording, flight)
    rows[:, 7:11] = 0
    with pytest.raises(LogError, match="no quaternion with a length near 1"):
        read_log(write_table(tmp_path / "log.csv", rows), problem)


def test_an_exported_odometry_gives_velocities_in_the_world(tmp_path, problem, flight):
    rows = table_of(flight)
    rows[:, 4:7] = in_the_body(rows[:, 1:11])
    parts = [("pose/pose/position", "xyz"), ("twist/twist/linear", "xyz")]
    parts.append(("pose/pose/orientation", "wxyz"))
    names = [f"/odom/{path}/{part}" for path, letters in parts for part in letters]
    header = ",".join(["time", *names, *problem.inputs])
    assert_is_the_flight(read_log(write_table(tmp_path / "log.csv", rows, header), problem), flight)


def odometry(stamp, state, velocity):
    w, x, y, z = state[6:]
    point = logs.message("geometry_msgs/Point", *state[:3])
    turn = logs.message("geometry_msgs/Quaternion", x, y, z, w)
    pose = logs.message("geometry_msgs/Pose", point, turn)
    twist = logs.message("geometry_msgs/Twist", vector(velocity), vector([0, 0, 0]))
    return logs.message(
        "nav_msgs/Odometry",
        logs.header(stamp),
        "base_link",
        logs.message("geometry_msgs/PoseWithCovariance", pose, np.zeros(36)),
        logs.message("geometry_msgs/TwistWithCovariance", twist, np.zeros(36)),
    )


def vector(entries):
    return logs.message("geometry_msgs/Vector3", *entries)


@pytest.fixture(scope="module")
def bag(tmp_path_factory, flight):
    states = measured(flight[0][::MOMENTS])
    events = []
    for k, (velocity, command) in enumerate(zip(in_the_body(states), flight[1], strict=True)):
        time = logs.WALL + 0.02 * k
        rates = logs.message("geometry_msgs/Vector3Stamped", logs.header(time), vector(command[1:]))
        events.append((time, "/odom", odometry(time, states[k], velocity)))
        events.append((time + 1e-4, "/thrust", logs.number(command[0])))
        events.append((time + 1e-4, "/body_rates", rates))
    return logs.write_bag(tmp_path_factory.mktemp("bags") / "flight", events)


def test_a_bag_of_odometry_is_the_flight(problem, flight, bag):
    assert_is_the_flight(read_log(bag, problem), flight)


@pytest.mark.slow
@pytest.mark.parametrize("command", ["identify", "learn"])
def test_the_mass_is_found_from_a_bag(tmp_path, bag, command):
    out = tmp_path / ("run" if command == "learn" else "fitted.yaml")
    logs.command(command, FILE, bag, "--out", out)
    if command == "learn":
        summary = json.loads((out / "summary.json").read_text())
        assert summary["breaches"] == 0
        low, high = summary["unknowns"]["mass"]
        assert low <= 1.12 <= high < low + 0.1
    else:
        (mass,) = load_problem(out).model.unknowns
        assert mass.value == pytest.approx(1.12, abs=0.01)
        assert 0.9 < mass.low <= 1.12 <= mass.high


def test_drive_commands_are_read_from_a_bag_without_definitions(tmp_path):
    store = get_typestore(Stores.ROS2_HUMBLE)
    plain, stamped = (f"ackermann_msgs/msg/AckermannDrive{end}" for end in ("", "Stamped"))
    fields = ("steering_angle", "steering_angle_velocity", "speed", "acceleration", "jerk")
    store.register(get_types_from_msg("\n".join(f"float32 {name}" for name in fields), plain))
    store.register(get_types_from_msg("std_msgs/Header header\nAckermannDrive drive", stamped))
    states, speeds = logs.rollout(20)
    with rosbag2.Writer(tmp_path / "car", version=9) as writer:
        joints = writer.add_connection(
            "/joint_states", "sensor_msgs/msg/JointState", typestore=store
        )
        drives = writer.add_connection("/drive", stamped, typestore=store)
        for k, (state, speed) in enumerate(zip(states, speeds, strict=True)):
            time = logs.WALL + 0.1 * k
            drive = store.types[stamped](logs.header(time), store.types[plain](0, 0, speed, 0, 0))
            for topic, message in ((joints, logs.joints(time, slider=state)), (drives, drive)):
                writer.write(topic, round(time * 1e9), store.serialize_cdr(message, topic.msgtype))
    database = sqlite3.connect(next((tmp_path / "car").glob("*.db3")))
    database.executescript("DROP TABLE message_definitions")
    database.close()
    command = {"topic": "drive", "type": stamped, "fields": ["drive.speed"]}
    recording = read_log(
        tmp_path / "car", logs.outline(signals=logs.SIGNALS | {"command": command})
    )
    assert recording.actions[:-1, 0] == pytest.approx(speeds[:-1], abs=1e-6)
