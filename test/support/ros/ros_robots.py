"""A slider and a wheeled base with a real robot's messages. They share no code with the package."""

import math
import time
from collections import deque

import numpy as np
from geometry_msgs.msg import TwistStamped
from nav_msgs.msg import Odometry
from rclpy.qos import qos_profile_sensor_data
from ros_plant import ForeignPlant, stamp_of
from sensor_msgs.msg import JointState
from std_msgs.msg import Float64MultiArray


def slid(state, force, seconds):
    """Return the exact solution of 2 dv/dt = force - v."""
    position, velocity = state
    decay = math.exp(-seconds / 2)
    moved = force * seconds + 2 * (velocity - force) * (1 - decay)
    return np.array([position + moved, force + (velocity - force) * decay])


class Slider(ForeignPlant):
    """The plant of forward_command.yaml. With an `encoder`'s step, it reports no velocity."""

    def __init__(self, rig, state=(0.0, 0.0), noise=(2e-4, 0.008), encoder=None):
        super().__init__(rig, state=state)
        self.noise = lambda: self.generator.uniform(-1, 1, 2) * noise
        self._encoder = encoder

    def connect(self, namespace):
        node = self.rig.node
        self.publisher = node.create_publisher(JointState, "joint_states", qos_profile_sensor_data)
        node.create_subscription(
            Float64MultiArray,
            "forward_command_controller/commands",
            lambda message: self.commands.append(np.array(message.data)),
            100,
        )

    def send_state(self):
        position, velocity = self.state.tolist()
        message = JointState(name=["slider"], position=[position], velocity=[velocity])
        if self._encoder:
            message.position = [self._encoder * round(position / self._encoder)]
            message.velocity = []
        message.header.stamp = stamp_of(self.time)
        self.publisher.publish(message)

    def advance(self, command):
        self.state = slid(self.state, command[0], 0.02) + self.noise()
        self.states.append(self.state)
        self.time += 0.02


class LateSlider(Slider):
    """Runs on the wall clock, and holds its last command until the next takes effect.

    Each command takes effect a random time after its state, up to `lateness`, or when it really
    comes if that is later. If the machine is so busy that it would be later than `lateness`, the
    plant's time stands still, and `stalls` counts that.
    """

    SUBSTEPS = 10

    def __init__(self, rig, lateness, noise):
        super().__init__(rig, noise=noise)
        self._lateness = lateness
        self._force = 0.0
        self._asked = deque()
        self.delays = []
        self.stalls = 0

    def start(self):
        """Stand at rest until the controller answers, and then start the plant's time."""
        self.rig.discover(lambda: self.publisher.get_subscription_count())
        self.rig.discover(
            lambda: self.rig.node.count_publishers("forward_command_controller/commands")
        )
        self.rig.discover(self.rig.says("controller", "idle: no fresh"))
        self.rig.pause(1.0)
        self.time = time.time()
        self._taken = len(self.commands)

    def step(self):
        substep = 0.02 / self.SUBSTEPS
        self.send_state()
        self._asked.append((self.time, self.generator.uniform(0, self._lateness)))
        for _ in range(self.SUBSTEPS):
            self.rig.spin(0.0)
            self.rig.pause(self.time - time.time())
            self._take_commands(substep)
            self.state = slid(self.state, self._force, substep)
            self.time += substep
        self.state = self.state + self.noise()
        self.states.append(self.state)

    def _take_commands(self, substep):
        while self._asked:
            asked, delay = self._asked[0]
            waited = self.time - asked
            has_come = len(self.commands) > self._taken
            if waited + substep <= (delay if has_come else self._lateness) + 1e-6:
                return
            self.stalls += not has_come
            self.rig.wait(lambda: len(self.commands) > self._taken)
            self._force = self.commands[self._taken][0]
            self._taken += 1
            self._asked.popleft()
            self.delays.append(waited)


class Base(ForeignPlant):
    """The plant of diff_drive.yaml, in the frame `wheels`. `closest` is to the pillar's centre."""

    def __init__(self, rig, state=(0.0, 0.0, 0.0), gains=(1.08, 0.85)):
        super().__init__(rig, state=state)
        self._gains = gains
        self.closest = math.inf

    def connect(self, namespace):
        node = self.rig.node
        self.publisher = node.create_publisher(Odometry, "odom", qos_profile_sensor_data)
        node.create_subscription(
            TwistStamped,
            "cmd_vel",
            lambda m: self.commands.append(np.array([m.twist.linear.x, m.twist.angular.z])),
            100,
        )

    def send_state(self):
        x, y, heading = self.state.tolist()
        message = Odometry()
        message.header.stamp = stamp_of(self.time)
        message.header.frame_id = "wheels"
        pose = message.pose.pose
        pose.position.x = x
        pose.position.y = y
        pose.orientation.z = math.sin(heading / 2)
        pose.orientation.w = math.cos(heading / 2)
        self.publisher.publish(message)

    def advance(self, command):
        slip, skid, veer = self.generator.uniform(-1, 1, 3) * [0.03, 0.05, 0.05]
        speed = (self._gains[0] + slip) * command[0]
        turn = (self._gains[1] + skid) * command[1] + veer * command[0]
        # The chord of an arc.
        chord = 0.1 * speed * np.sinc(0.05 * turn / math.pi)
        direction = self.state[2] + 0.05 * turn
        step = [chord * math.cos(direction), chord * math.sin(direction), 0.1 * turn]
        self.state = self.state + step
        self.states.append(self.state)
        self.closest = min(self.closest, math.dist(self.state[:2], (1.5, 0.1)))
        self.time += 0.1
