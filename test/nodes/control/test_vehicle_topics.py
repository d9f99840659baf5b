"""Vehicles behind an Odometry on the real nodes, and commands in float32 fields."""

import numpy as np
import pytest

pytest.importorskip("rclpy", reason="needs ROS 2: install safe_rlmpc_ros[ros]")

from geometry_msgs.msg import PoseStamped, Vector3Stamped
from nav_msgs.msg import Odometry, Path
from plants import ROOT, example
from ros_plant import ForeignPlant, stamp_of
from scenarios.attitude import FILE, Quadrotor, hovering
from scenarios.vehicles import ackermann, moments
from sensor_msgs.msg import Range
from std_msgs.msg import Float64

from safe_rlmpc_ros.nodes.common.signal_topics import SignalPublisher

pytestmark = pytest.mark.ros


def set_pose(pose, state):
    pose.position.x, pose.position.y, pose.position.z = state[:3].tolist()
    turn = pose.orientation
    turn.w, turn.x, turn.y, turn.z = state[6:].tolist()


class Drone(ForeignPlant):
    """Its twist is in its own frame, and its quaternion has either sign."""

    def connect(self, namespace):
        node = self.rig.node
        self.body = Quadrotor(yaw=2.5)
        self._parts = {}
        self.publisher = node.create_publisher(Odometry, "odom", 1)
        node.create_subscription(Float64, "thrust", self._on_part, 10)
        node.create_subscription(Vector3Stamped, "body_rates", self._on_part, 10)

    def send_state(self):
        message = Odometry(child_frame_id="base_link")
        message.header.frame_id = "odom"
        message.header.stamp = stamp_of(self.time)
        set_pose(message.pose.pose, self.body.measurement())
        linear = message.twist.twist.linear
        linear.x, linear.y, linear.z = (self.body.attitude.T @ self.body.state[3:6]).tolist()
        self.publisher.publish(message)

    def advance(self, command):
        self.body.advance(command)
        self.time += self.problem.sample_time

    def _on_part(self, message):
        self._parts[type(message)] = message
        if len(self._parts) == 2:
            rates = self._parts.pop(Vector3Stamped).vector
            thrust = self._parts.pop(Float64).data
            self.commands.append(np.array([thrust, rates.x, rates.y, rates.z]))


class Car(ForeignPlant):
    """It takes an AckermannDriveStamped, and slips and veers as much as its file allows."""

    def __init__(self, rig, drive_type):
        super().__init__(rig, state=(0.0, 0.0, 0.0))
        rig.node.create_subscription(drive_type, "drive", self._on_drive, 10)

    def connect(self, namespace):
        self.publisher = self.rig.node.create_publisher(Odometry, "odom", 1)

    def send_state(self):
        message = Odometry(child_frame_id="base_link")
        message.header.frame_id = "odom"
        message.header.stamp = stamp_of(self.time)
        x, y, heading = self.state
        set_pose(message.pose.pose, hovering((x, y, 0), heading))
        self.publisher.publish(message)

    def advance(self, command):
        period = self.problem.sample_time
        self.state = moments(ackermann, self.state, command, (1.0, -1.0), period)[-1]
        self.states.append(self.state)
        self.time += period

    def _on_drive(self, message):
        self.commands.append(np.array([message.drive.speed, message.drive.steering_angle]))


@pytest.mark.slow
def test_a_car_goes_round_its_obstacle_on_ackermann_commands(rig):
    messages = pytest.importorskip("ackermann_msgs.msg", reason="needs ackermann_msgs")
    rig.load(problem=str(ROOT / "config/vehicles/ackermann.yaml"))
    car = Car(rig, messages.AckermannDriveStamped)
    rig.start("controller")
    rig.discover(
        lambda: car.publisher.get_subscription_count() and rig.node.count_publishers("drive")
    )
    car.run(120)
    places = np.array(car.states)[:, :2]
    assert places[-1] == pytest.approx([8, 0], abs=0.15)
    assert np.linalg.norm(places - [4, 0.15], axis=1).min() >= 0.5
    assert not any(tick.breach for tick in rig.ticks)
    car.assert_within_limits()
    steps = np.abs(np.diff(car.commands, axis=0))
    assert (steps <= rig.problem.limits.input_step).all()


@pytest.mark.slow
def test_a_quadrotor_follows_a_path_through_a_yaw_of_pi(rig):
    rig.load("cost.state_target={z: 1, qw: 0.3153, qz: 0.949}", problem=str(FILE))
    drone = Drone(rig)
    paths = rig.node.create_publisher(Path, "path", 1)
    rig.start("controller")
    rig.discover(
        lambda: (
            paths.get_subscription_count()
            and drone.publisher.get_subscription_count()
            and all(map(rig.node.count_publishers, ("thrust", "body_rates")))
        )
    )
    drone.run(10)
    path = Path()
    path.header.frame_id = "odom"
    for place, yaw in (((0, 0, 1), 2.5), ((0.6, 0.3, 1.2), 4 - 2 * np.pi)):
        path.poses.append(PoseStamped())
        set_pose(path.poses[-1].pose, hovering(place, yaw))
    paths.publish(path)
    drone.run(120)
    assert drone.body.state[:3] == pytest.approx([0.6, 0.3, 1.2], abs=0.1)
    assert drone.body.yaw == pytest.approx(4, abs=0.02)
    assert not any(tick.breach for tick in rig.ticks)
    drone.assert_inputs_within_limits()


def test_a_command_on_its_limit_keeps_it_in_a_float32(rig):
    signal = "signals.command={topic: gap, type: sensor_msgs/Range, fields: [range]}"
    problem = example("double_integrator", signal, "constraints.input_max=[0.6]")
    heard = []
    rig.node.create_subscription(Range, "gap", heard.append, 1)
    publisher = SignalPublisher(rig.node, problem, "command")
    rig.wait(lambda: heard, lambda: (publisher.publish([0.6]), rig.spin()))
    assert 0.6 - 1e-7 < heard[0].range <= 0.6 < float(np.float32(0.6))
    assert heard[0].header.stamp.sec
