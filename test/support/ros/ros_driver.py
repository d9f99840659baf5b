"""A driver in real time, with a real robot's message types. It holds its last command for ever."""

import time

import numpy as np
from geometry_msgs.msg import TwistStamped
from nav_msgs.msg import Odometry
from sensor_msgs.msg import JointState
from std_msgs.msg import Float64MultiArray


def joint_state(position, velocity):
    return JointState(name=["slider"], position=[position], velocity=[velocity])


def odometry(distance, speed):
    message = Odometry()
    message.pose.pose.position.x = distance
    message.twist.twist.linear.x = speed
    return message


# For each bundled problem: its state's message, its command's type, and the command's value.
INTERFACES = {
    "forward_command": (joint_state, Float64MultiArray, lambda message: message.data[0]),
    "mobile_base": (odometry, TwistStamped, lambda message: message.twist.linear.x),
}


class Driver:
    """Runs while `node` spins. `commands` holds each one's time of arrival and value."""

    def __init__(self, node, name, problem):
        self._node = node
        self._model = problem.model
        self._message, kind, value = INTERFACES[name]
        self.state = np.array([0.2, 0.0])
        self.commands = []
        (state,) = problem.signals.state
        (command,) = problem.signals.command
        self._publisher = node.create_publisher(type(self._message(0.0, 0.0)), state.topic, 10)
        self.subscription = node.create_subscription(
            kind, command.topic, lambda m: self.commands.append((time.monotonic(), value(m))), 100
        )
        node.create_timer(problem.sample_time, self._step)

    def since(self, start):
        return [value for when, value in self.commands if when > start]

    def _step(self):
        held = self.commands[-1][1] if self.commands else 0.0
        self.state = self._model.A @ self.state + self._model.B @ [held]
        message = self._message(*self.state.tolist())
        message.header.stamp = self._node.get_clock().now().to_msg()
        self._publisher.publish(message)
