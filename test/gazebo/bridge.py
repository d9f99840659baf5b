"""The tests' bridge: the topics and types of gazebo/bridge.yaml, to and from Gazebo Classic."""

import time

import rclpy
import yaml
from diagnostic_msgs.msg import DiagnosticArray
from gazebo.classic import PATIENCE, REPOSITORY
from rclpy.executors import SingleThreadedExecutor
from rclpy.time import Time

from safe_rlmpc_ros.nodes.common.signal_topics import message_class

# ros_gz_bridge's default, for publishers and subscriptions alike.
DEPTH = 10
RESEND_AFTER = 0.25


class Bridge:
    """Holds the last force for ever, as gz-sim does.

    Attributes:
        forces: Every force that ROS has sent.
        states: Gazebo's state after every physics step.
        diagnostics: Each node's last status, by name.
    """

    def __init__(self, gazebo, check=lambda: None):
        self.gazebo, self._check = gazebo, check
        self.forces, self.states, self.diagnostics = [], [], {}
        self._context = rclpy.Context()
        rclpy.init(args=[], context=self._context)
        self.node = node = rclpy.create_node("ros_gz_bridge", context=self._context)
        self._executor = SingleThreadedExecutor(context=self._context)
        self._executor.add_node(node)
        ends = {}
        for entry in yaml.safe_load((REPOSITORY / "gazebo" / "bridge.yaml").read_text()):
            ros = (message_class(entry["ros_type_name"]), entry["ros_topic_name"])
            if entry["direction"] == "GZ_TO_ROS":
                end = node.create_publisher(*ros, DEPTH)
            else:
                end = node.create_subscription(*ros, lambda m: self.forces.append(m.data), DEPTH)
            ends[entry["gz_type_name"], entry["direction"]] = end
        self._clock = ends["gz.msgs.Clock", "GZ_TO_ROS"]
        self._joints = ends["gz.msgs.Model", "GZ_TO_ROS"]
        node.create_subscription(DiagnosticArray, "/diagnostics", self._on_diagnostics, 100)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._executor.shutdown()
        self.node.destroy_node()
        self._context.try_shutdown()

    @property
    def force(self):
        return self.forces[-1] if self.forces else 0.0

    def publish(self):
        self.publish_clock()
        self.publish_state(self.gazebo.state)

    def publish_clock(self):
        now = Time(nanoseconds=self.gazebo.state.nanoseconds).to_msg()
        self._clock.publish(self._clock.msg_type(clock=now))

    def publish_state(self, state):
        """Send a state of the joint. As in gz-sim, its effort is not the applied force."""
        joints = self._joints.msg_type(
            name=[self.gazebo.joint],
            position=[state.position],
            velocity=[state.velocity],
            effort=[0.0],
        )
        joints.header.stamp = Time(nanoseconds=state.nanoseconds).to_msg()
        self._joints.publish(joints)

    def step(self, count, force=None):
        """Run physics steps, under the force that is held unless another is given."""
        self.states += self.gazebo.step(count, self.force if force is None else force)

    def spin(self, seconds, until=lambda: False):
        """Take in messages for a while, and say whether `until` came true."""
        end = time.monotonic() + seconds
        while not until():
            if (left := end - time.monotonic()) <= 0:
                return False
            self._executor.spin_once(left)
        return True

    def publish_until(self, condition, what):
        """Repeat the clock and the state, as a paused gz-sim does, until `condition` holds."""
        for _ in range(round(PATIENCE / RESEND_AFTER)):
            self.publish()
            if self.spin(RESEND_AFTER, condition):
                return
            self._check()
        said = {name: status.message for name, status in self.diagnostics.items()}
        raise TimeoutError(f"no {what} came at {self.gazebo.state}. The nodes say: {said}")

    def exchange(self):
        """Send the state, and wait for the force that answers it. An idle command is no answer."""
        seen = len(self.forces)
        self.publish_until(lambda: any(self.forces[seen:]), "force")

    def _on_diagnostics(self, message):
        self.diagnostics |= {status.name.lstrip("/"): status for status in message.status}
