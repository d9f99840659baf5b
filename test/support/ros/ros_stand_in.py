"""A process that stands in for a robot, or for a terminal. It prints what it first hears."""

import contextlib
import sys

import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import TwistStamped
from nav_msgs.msg import Odometry
from rclpy.executors import ExternalShutdownException
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import JointState
from std_msgs.msg import Float64MultiArray

heard = set()


def note(text):
    if text not in heard:
        heard.add(text)
        print(f"<{text}>", flush=True)


def on_diagnostics(message):
    note("diagnostics")
    for status in message.status:
        if any(pair.key == "target" and "0.125" in pair.value for pair in status.values):
            note("target taken")


def on_timer():
    note("ready")
    if sys.argv[1] == "terminal":
        targets.publish(Float64MultiArray(data=[0.125, 0.0]))


if __name__ == "__main__":
    rclpy.init()
    node = rclpy.create_node("stand_in")
    if sys.argv[1] == "base":
        states = node.create_publisher(Odometry, "odom", 10)
        node.create_timer(0.1, lambda: states.publish(Odometry()))
    else:
        node.create_subscription(Odometry, "odom", lambda _: note("state"), 10)
        node.create_subscription(JointState, "joint_states", lambda _: note("state"), 10)
    targets = node.create_publisher(Float64MultiArray, "target", 10)
    node.create_subscription(TwistStamped, "cmd_vel", lambda _: note("command"), 10)
    forces = "forward_command_controller/commands"
    node.create_subscription(Float64MultiArray, forces, lambda _: note("command"), 10)
    node.create_subscription(Clock, "/clock", lambda _: note("clock"), 10)
    node.create_subscription(DiagnosticArray, "/diagnostics", on_diagnostics, 10)
    node.create_timer(0.25, on_timer)
    with contextlib.suppress(ExternalShutdownException):
        rclpy.spin(node)
