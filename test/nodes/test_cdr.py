"""Numbers read and written in place, against rclpy's own conversion."""

import math

import pytest

pytest.importorskip("rclpy", reason="needs ROS 2: install safe_rlmpc_ros[ros]")

from geometry_msgs.msg import TwistStamped
from hypothesis import given
from hypothesis import strategies as st
from nav_msgs.msg import Odometry
from rclpy.serialization import deserialize_message, serialize_message
from sensor_msgs.msg import BatteryState, JointState
from std_msgs.msg import Float64MultiArray, MultiArrayDimension

from safe_rlmpc_ros.nodes.common.cdr import Layout, LayoutError, Template
from safe_rlmpc_ros.problem.signals.mapping import Signal
from safe_rlmpc_ros.problem.signals.reader import SignalReader

numbers = st.floats(-1e9, 1e9)
texts = st.text("abé", max_size=9)


def reader(*fields):
    read = SignalReader(Signal("topic", "type", fields)).read
    return lambda message: {i: x for i, x in enumerate(read(message)) if x is not None}


def layout_of(message, read):
    return Layout(message, serialize_message(message), read)


def joints(names, position, velocity=(), frame="", seconds=0):
    message = JointState(name=names, position=position, velocity=velocity)
    message.header.frame_id = frame
    message.header.stamp.sec = seconds
    return message


@given(texts, texts, st.permutations("ab"), st.lists(numbers, min_size=6, max_size=6))
def test_joints_are_read_wherever_the_strings_push_them(frame, other, order, values):
    read = reader("velocity[b]", "position[absent]", "position[a]")
    names = [*order, f"c{other}"]
    layout = layout_of(joints(names, [0.0] * 3, [0.0] * 3, frame), read)
    message = joints(names, values[:3], values[3:], frame, seconds=7)
    assert layout.read(serialize_message(message)) == (read(message), 7.0)
    assert layout.frame == frame


@pytest.mark.parametrize(
    "other",
    [
        joints(["b", "a"], [1.0, 2.0], [], "map"),
        joints(["a", "b"], [1.0], [2.0], "map"),
        joints(["a", "b"], [1.0, 2.0], [], "lab"),
        joints(["a", "b"], [1.0, 2.0], [3.0], "map"),
        joints(["a", "b"], [math.nan, 2.0], [], "map"),
    ],
    ids=["order", "lengths", "frame", "size", "not finite"],
)
def test_any_other_message_is_left_to_rclpy(other):
    usual = joints(["a", "b"], [1.0, 2.0], [], "map")
    layout = layout_of(usual, reader("position[a]"))
    assert layout.read(serialize_message(usual)) == ({0: 1.0}, None)
    assert layout.read(serialize_message(other)) is None


def test_fixed_arrays_and_lists_of_messages_are_stepped_over():
    odometry = Odometry(child_frame_id="base")
    array = Float64MultiArray(data=[1.0, 2.0])
    odometry.twist.twist.angular.z = 2.0
    array.layout.dim = [MultiArrayDimension(label="rows"), MultiArrayDimension()]
    for message, field in ((odometry, "twist.twist.angular.z"), (array, "data[1]")):
        layout = layout_of(message, reader(field))
        assert layout.read(serialize_message(message)) == ({0: 2.0}, None)


@pytest.mark.parametrize(
    ("message", "field"), [(Odometry(), "pose.pose.orientation.yaw"), (BatteryState(), "current")]
)
def test_an_angle_and_a_float32_have_no_place(message, field):
    with pytest.raises(LayoutError):
        layout_of(message, reader(field))


def test_a_template_changes_only_its_numbers_and_its_stamp():
    message = TwistStamped()
    message.header.frame_id = "base"
    message.twist.linear.y = 3.0
    template = Template(message, reader("twist.angular.z", "twist.linear.x"))
    sent = deserialize_message(template.filled([0.5, -1.5], 2_000_000_003), TwistStamped)
    message.twist.angular.z = 0.5
    message.twist.linear.x = -1.5
    message.header.stamp.sec = 2
    message.header.stamp.nanosec = 3
    assert sent == message
