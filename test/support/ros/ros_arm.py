"""A simulated arm behind the topics of ros2_control. It waits for each command."""

import time

import numpy as np
from rclpy.qos import qos_profile_sensor_data
from ros_plant import stamp_of
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import JointState
from std_msgs.msg import Float64MultiArray

from safe_rlmpc_ros.simulation.plant import Plant

RESEND_AFTER = 1.0


class ForeignArm:
    """Its joint states come in reverse order, after a joint that is not the problem's."""

    def __init__(self, rig):
        self.rig = rig
        self.robot = rig.problem.robot
        self.plant = Plant(rig.problem)
        self.time = 1.0
        self.commands = []
        node = rig.node
        self._clock = node.create_publisher(Clock, "/clock", 10)
        self._states = node.create_publisher(JointState, "/joint_states", qos_profile_sensor_data)
        node.create_subscription(
            Float64MultiArray,
            f"/forward_{self.robot.command}_controller/commands",
            lambda message: self.commands.append(np.array(message.data)),
            100,
        )

    @property
    def positions(self):
        return self.plant.state[: len(self.robot.joints)]

    @property
    def tool(self):
        return self.plant.physics.shapes.mechanism.tool_position(self.positions)

    def step(self):
        answered = len(self.commands)
        self._publish()

        def spin_and_repeat():
            self.rig.spin()
            if len(self.commands) == answered and time.monotonic() - self._sent > RESEND_AFTER:
                self._publish()

        self.rig.wait(lambda: len(self.commands) > answered, spin_and_repeat)
        self.plant.step(self.commands[-1])
        self.time += self.rig.problem.sample_time

    def run(self, seconds):
        for _ in range(round(seconds / self.rig.problem.sample_time)):
            self.step()

    def run_until(self, condition):
        self.rig.wait(condition, self.step)

    def _publish(self):
        self._sent = time.monotonic()
        positions, velocities = np.split(self.plant.measurement, [len(self.robot.joints)])
        message = JointState(
            name=["gripper", *self.robot.joints[::-1]],
            position=[0.02, *positions[::-1]],
            velocity=[0.0, *velocities[::-1]] if len(velocities) else [],
        )
        message.header.stamp = stamp_of(self.time)
        self._states.publish(message)
        self._clock.publish(Clock(clock=message.header.stamp))
