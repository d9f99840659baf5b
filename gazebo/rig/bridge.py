"""A stand-in for ros_gz_bridge, which needs a ROS installation. This is its half on ROS."""

import threading
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial

import rclpy
from rclpy.executors import SingleThreadedExecutor
from rclpy.time import Time
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import JointState
from std_msgs.msg import Float64

from gazebo.rig.world import Joints, World

# ros_gz_bridge's default, for publishers and subscriptions alike.
DEPTH = 10
# The most seconds that the thread takes to notice that it should end.
SPIN_TIMEOUT = 0.1


class Bridge(ExitStack):
    """Passes commands to a world, and its clock and joint states to ROS, from its own threads.

    In lockstep, a state goes out only when `publish` is called.

    Attributes:
        node: The bridge's node, for whoever wants to listen or publish beside it.
        commands: Every value that ROS has sent, by topic.
    """

    def __init__(self, world: World) -> None:
        super().__init__()
        self._world = world
        self._news = threading.Condition()
        self._is_closing = False
        context = rclpy.Context()
        rclpy.init(args=[], context=context)
        self.callback(context.try_shutdown)
        self.node = rclpy.create_node("ros_gz_bridge", context=context)
        self.callback(self.node.destroy_node)

        clock, joints, commands = world.routes
        self._clock = self.node.create_publisher(Clock, clock.ros_topic_name, DEPTH)
        self._joints = self.node.create_publisher(JointState, joints.ros_topic_name, DEPTH)
        self.commands: dict[str, list[float]] = {route.ros_topic_name: [] for route in commands}
        for topic in self.commands:
            self.node.create_subscription(Float64, topic, partial(self._on_command, topic), DEPTH)
        if not world.is_lockstep:
            self.enter_context(world.listening(self._publish_clock, self._publish_joints))

        self._spinner = threading.Thread(target=self._spin, daemon=True)
        self._spinner.start()
        self.callback(self._stop)

    def publish(self) -> None:
        """Send the world's newest time and state."""
        self._publish_clock(self._world.state.nanoseconds)
        self._publish_joints(self._world.state)

    def wait(self, condition: Callable[[], bool], seconds: float) -> bool:
        """Say whether `condition` came true in time. Each message from ROS has it looked at."""
        with self._news:
            return self._news.wait_for(condition, seconds)

    def _publish_clock(self, nanoseconds: int) -> None:
        self._clock.publish(Clock(clock=Time(nanoseconds=nanoseconds).to_msg()))

    def _publish_joints(self, joints: Joints) -> None:
        message = JointState(
            name=joints.name,
            position=joints.position,
            velocity=joints.velocity,
            effort=joints.effort,
        )
        message.header.stamp = Time(nanoseconds=joints.nanoseconds).to_msg()
        self._joints.publish(message)

    def _on_command(self, topic: str, message: Float64) -> None:
        self._world.command(topic, message.data)
        self.commands[topic].append(message.data)

    def _spin(self) -> None:
        executor = SingleThreadedExecutor(context=self.node.context)
        executor.add_node(self.node)
        while not self._is_closing:
            executor.spin_once(SPIN_TIMEOUT)
            with self._news:
                self._news.notify_all()
        executor.shutdown()

    def _stop(self) -> None:
        self._is_closing = True
        self._spinner.join()
