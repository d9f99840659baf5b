"""Field paths on the messages of rosbags and, where it is installed, of rclpy."""

import importlib
import math
from types import SimpleNamespace

import numpy as np
import pytest
from rosbags.typesys import Stores, get_typestore
from scipy.spatial.transform import Rotation

from safe_rlmpc_ros.errors import MessageError, ProblemError
from safe_rlmpc_ros.problem.parsing.document import read_document
from safe_rlmpc_ros.problem.parsing.outline import parse_outline
from safe_rlmpc_ros.problem.signals.mapping import Signal
from safe_rlmpc_ros.problem.signals.reader import SignalReader, header_stamp
from safe_rlmpc_ros.problem.signals.writer import SignalWriter

STORE = get_typestore(Stores.ROS2_HUMBLE)
JOINTS = "sensor_msgs/msg/JointState"
OUTLINE = {"version": 1, "sample_time": 0.1, "states": ["p", "v"], "inputs": ["f"]}


def joints(names, position, velocity=(), sec=0):
    time = STORE.types["builtin_interfaces/msg/Time"](sec, 0)
    header = STORE.types["std_msgs/msg/Header"](time, "")
    arrays = (np.array(values, dtype=float) for values in (position, velocity, ()))
    return STORE.types[JOINTS](header, list(names), *arrays)


def read(message, *fields):
    return SignalReader(Signal("topic", JOINTS, fields)).read(message)


def create(type_name):
    package, _, name = type_name.split("/")
    pytest.importorskip("rclpy", reason="ROS 2 is not installed")
    return getattr(importlib.import_module(f"{package}.msg"), name)()


def written(type_name, fields, values):
    return SignalWriter(Signal("topic", type_name, fields), create).write(create(type_name), values)


def test_joints_are_matched_by_name_in_any_order():
    fields = ("position[a]", "velocity[b]")
    assert read(joints("ab", [1, 2], [3, 4]), *fields) == [1, 4]
    assert read(joints("ba", [2, 1], [4, 3]), *fields) == [1, 4]


def test_a_publisher_may_supply_only_some_joints():
    assert read(joints("b", [2]), "position[a]", "position[b]") == [None, 2]


def test_names_may_hold_dots_and_slashes_and_quotes_make_a_name_of_digits():
    message = joints(["1", "arm/j.2"], [5, 6])
    assert read(message, 'position["1"]', "position[1]", "position[arm/j.2]") == [5, 6, 6]


@pytest.mark.parametrize(
    ("message", "path", "cause"),
    [
        (joints("a", [1]), "velocity[a]", "velocity is empty"),
        (joints("a", [1], [math.nan]), "velocity[a]", "nan is not a finite number"),
        (joints("ab", [1, 2], [3]), "velocity[a]", "holds 1 values for 2 names"),
        (joints("", [1]), "position[a]", "list of names is empty"),
        (joints("a", [1]), "position[1]", "position holds 1 values"),
        (joints("a", [1]), "speed[a]", "no field speed"),
        (joints("a", [1]), "position", "one number"),
        (joints("1", [1]), "name[0]", "one number"),
        (joints("a", [1]), "header.stamp", "one number"),
        (SimpleNamespace(data=[1.0]), "data[a]", "Use an index"),
    ],
)
def test_an_unusable_field_is_named(message, path, cause):
    with pytest.raises(MessageError) as caught:
        read(message, path)
    assert f"topic: {path}: " in str(caught.value)
    assert cause in str(caught.value)


def test_only_the_default_array_must_have_the_exact_length():
    message = SimpleNamespace(data=np.array([1.0, 2.0, 3.0]))
    default = parse_outline(read_document(OUTLINE)).signals.state[0]
    with pytest.raises(MessageError, match="holds 3 numbers, but the problem needs 2"):
        SignalReader(default).read(message)
    listed = {**OUTLINE, "signals": {"state": {"fields": ["data[0]", "data[1]"]}}}
    signal = parse_outline(read_document(listed)).signals.state[0]
    assert SignalReader(signal).read(message) == [1, 2]


@pytest.mark.parametrize("path", ["a..b", "a.", "a[", "a[]", "a[0][1]", "a[-1]", "1a", "a b"])
def test_a_malformed_path_is_refused_with_the_problem(path):
    with pytest.raises(ProblemError, match=r"signals\.command\.fields"):
        parse_outline(read_document({**OUTLINE, "signals": {"command": {"fields": [path]}}}))


def test_a_zero_stamp_is_no_stamp():
    assert header_stamp(joints("a", [1], sec=3)) == 3_000_000_000
    assert header_stamp(joints("a", [1])) is None
    assert header_stamp(SimpleNamespace(data=1.0)) is None


def test_commands_are_written_into_ros_messages():
    twist = written("geometry_msgs/msg/Twist", ("linear.x", "angular.z"), np.array([1.5, -2]))
    assert (twist.linear.x, twist.linear.y, twist.angular.z) == (1.5, 0, -2)
    array = written("std_msgs/msg/Float64MultiArray", ("data[2]", "data[0]"), [7, 8])
    assert list(array.data) == [8, 0, 7]
    assert written("std_msgs/msg/Int16", ("data",), [2.6]).data == 3
    assert list(written("std_msgs/msg/Int16MultiArray", ("data[0]",), [2.6]).data) == [3]
    state = written(JOINTS, ("effort[b]", "effort[a]"), [1, 2])
    assert dict(zip(state.name, state.effort, strict=True)) == {"a": 2, "b": 1}
    assert read(state, "effort[a]") == [2]


def test_a_trajectory_gains_its_point_and_its_joint_names():
    fields = ("points[0].positions[a]", "points[0].positions[b]")
    message = written("trajectory_msgs/msg/JointTrajectory", fields, [1, 2])
    assert list(message.joint_names) == ["a", "b"]
    assert list(message.points[0].positions) == [1, 2]


@pytest.mark.parametrize("path", ["linear", "linear.w", "linear[0]"])
def test_a_field_that_the_command_lacks_is_named(path):
    with pytest.raises(MessageError, match="topic: linear"):
        written("geometry_msgs/msg/Twist", (path,), [1])


ANGLES = ("orientation.roll", "orientation.pitch", "orientation.yaw")


def oriented(x, y, z, w):
    return SimpleNamespace(orientation=STORE.types["geometry_msgs/msg/Quaternion"](x, y, z, w))


def test_the_angles_of_a_quaternion_of_any_length_are_scipys():
    generator = np.random.default_rng(0)
    for parts in generator.normal(size=(200, 4)) * 10 ** generator.uniform(-6, 6, (200, 1)):
        expected = Rotation.from_quat(parts).as_euler("xyz")
        np.testing.assert_allclose(read(oriented(*parts), *ANGLES), expected, atol=1e-12)


@pytest.mark.parametrize("pitch", [math.pi / 2, -math.pi / 2, math.pi / 2 - 1e-6])
def test_the_angles_of_a_body_that_points_straight_up_still_give_its_rotation(pitch):
    rotation = Rotation.from_euler("xyz", [0.4, pitch, -2.0])
    angles = read(oriented(*rotation.as_quat()), *ANGLES)
    assert (Rotation.from_euler("xyz", angles) * rotation.inv()).magnitude() < 1e-7


@pytest.mark.parametrize("w", [0.0, math.nan, math.inf])
def test_a_quaternion_that_is_no_rotation_is_refused(w):
    with pytest.raises(MessageError, match=r"topic: orientation\.yaw: the quaternion .* no rota"):
        read(oriented(0.0, 0.0, 0.0, w), "orientation.yaw")


def test_only_a_quaternion_gains_angles():
    assert read(SimpleNamespace(x=0, y=0, z=0, w=1, yaw=0.5), "yaw") == [0.5]
    assert read(oriented(0.0, 0.0, 1.0, 1.0).orientation, "yaw") == [pytest.approx(math.pi / 2)]
    with pytest.raises(MessageError, match="no field yaw"):
        read(SimpleNamespace(position=SimpleNamespace(x=0, y=0, z=0)), "position.yaw")


@pytest.mark.parametrize("chosen", [[2], [2, 0], [1, 2, 0]])
def test_the_angles_written_to_one_quaternion_combine(chosen):
    angles = np.zeros(3)
    angles[chosen] = np.array([0.3, 2.0, -2.9])[chosen]
    fields = [f"pose.pose.{ANGLES[index]}" for index in chosen]
    q = written("nav_msgs/msg/Odometry", fields, angles[chosen]).pose.pose.orientation
    expected = Rotation.from_euler("xyz", angles).as_quat()
    assert abs(expected @ [q.x, q.y, q.z, q.w]) == pytest.approx(1, abs=1e-12)


def signals(**given):
    return parse_outline(read_document({**OUTLINE, "signals": given})).signals


CMD_VEL = {"topic": "cmd_vel", "type": "geometry_msgs/TwistStamped", "fields": ["twist.linear.x"]}
SLIDER = {"type": JOINTS, "fields": ["position[slider]", "velocity[slider]"]}
ODOM = {"type": "nav_msgs/Odometry", "fields": ["pose.pose.position.x", "twist.twist.linear.x"]}


@pytest.mark.parametrize(
    ("desired", "kind", "field"),
    [
        ("joy", "TwistStamped", "twist.linear.x"),
        ({"type": "geometry_msgs/msg/Twist"}, "Twist", "linear.x"),
        ({"fields": ["angular.z"]}, "Twist", "angular.z"),
        ({"type": "std_msgs/msg/Float64MultiArray"}, "Float64MultiArray", "data[0]"),
        ([{"type": "sensor_msgs/msg/Joy", "fields": ["axes[1]"]}], "Joy", "axes[1]"),
    ],
)
def test_a_desired_command_has_the_commands_form_unless_it_says_otherwise(desired, kind, field):
    (signal,) = signals(command=CMD_VEL, desired=desired).desired
    assert (signal.type.split("/")[-1], signal.fields) == (kind, (field,))


@pytest.mark.parametrize(
    ("state", "trajectory", "kind", "fields"),
    [
        (SLIDER, {}, "JointTrajectory", ("positions[slider]", "velocities[slider]")),
        (ODOM, "plan", "Path", ("pose.position.x", None)),
        ({}, {}, "JointTrajectory", (None, None)),
        ({}, {"fields": ["points.positions[0]", None]}, "JointTrajectory", ("positions[0]", None)),
        ({}, {"fields": {"v": "velocity[a]"}}, "JointTrajectory", (None, "velocities[a]")),
        ({}, {"fields": ["poses[].pose.position.y", None]}, "Path", ("pose.position.y", None)),
        ({}, {"fields": {"p": "orientation.yaw"}}, "Path", ("pose.orientation.yaw", None)),
    ],
)
def test_a_trajectorys_type_and_fields_are_inferred(state, trajectory, kind, fields):
    signal = signals(state=state, trajectory=trajectory).trajectory
    assert (signal.type.split("/")[-1], signal.fields) == (kind, fields)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"command": CMD_VEL, "desired": "cmd_vel"}, "desired.topic: cmd_vel is the command's"),
        ({"desired": {"fields": ["data[0]", "data[1]"]}}, "desired: found 2 fields"),
        ({"trajectory": {"type": "nav_msgs/msg/Odometry"}}, "trajectory.type: expected"),
        ({"trajectory": {"type": "nav_msgs/msg/Path"}}, "reads no pose"),
        ({"trajectory": {"fields": ["positions[a]"]}}, "Write null"),
        ({"trajectory": {"fields": [None, None]}}, "no state has a field"),
        ({"trajectory": {"fields": ["speed[a]", None]}}, "a JointTrajectory has no speed"),
        ({"trajectory": {"fields": ["positions[-1]", None]}}, "an index must be"),
        ({"trajectory": {"fields": ["position.x", "positions[a]"]}}, "a Path has no positions"),
        ({"trajectory": {"type": "JointTrajectory", "speed": 1}}, "only a Path"),
        ({"state": ODOM, "trajectory": {"speed": 0}}, "trajectory.speed: 0 is outside"),
    ],
)
def test_a_task_signal_that_cannot_work_is_refused(given, cause):
    with pytest.raises(ProblemError, match=cause):
        signals(**given)


def test_there_are_no_task_signals_unless_the_file_gives_them():
    assert (signals().desired, signals().trajectory) == ((), None)
