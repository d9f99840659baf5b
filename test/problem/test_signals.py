"""Field paths on the messages of rosbags and, where it is installed, of rclpy."""

import importlib
import math
from types import SimpleNamespace

import numpy as np
import pytest
from rosbags.typesys import Stores, get_typestore

from safe_rlmpc_ros.errors import MessageError, ProblemError
from safe_rlmpc_ros.problem.document import read_document
from safe_rlmpc_ros.problem.outline import parse_outline
from safe_rlmpc_ros.problem.schema import Signal
from safe_rlmpc_ros.problem.signals import SignalReader, SignalWriter, header_stamp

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
