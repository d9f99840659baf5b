"""Frames through the real tf2, which only a ROS installation has."""

import math

import numpy as np
import pytest
from plants import ROOT

pytest.importorskip("tf2_ros", reason="needs tf2_ros, which only a ROS installation has")

from geometry_msgs.msg import PoseStamped, TransformStamped
from nav_msgs.msg import Path
from ros_plant import stamp_of
from ros_robots import Base
from sensor_msgs.msg import LaserScan
from tf2_ros import StaticTransformBroadcaster, TransformBroadcaster
from visualization_msgs.msg import Marker, MarkerArray

pytestmark = pytest.mark.ros

BASE = str(ROOT / "config" / "diff_drive.yaml")


def transform(parent, child, pose, time):
    x, y, yaw = map(float, pose)
    message = TransformStamped(child_frame_id=child)
    message.header.frame_id = parent
    message.header.stamp = stamp_of(time)
    message.transform.translation.x = x
    message.transform.translation.y = y
    message.transform.rotation.z = math.sin(yaw / 2)
    message.transform.rotation.w = math.cos(yaw / 2)
    return message


def test_a_scan_markers_and_a_plan_are_found_through_tf_also_after_a_reset(rig):
    body = ("body={position: [x, y], radius: 0.2}", "constraints.expressions=null")
    signals = ("signals.scan={}", "signals.obstacles={}")
    rig.load(*body, *signals, "cost.state_target=[0, 0, 0]", problem=BASE)
    plant = Base(rig)
    # Stamps of this size are not exact as floats.
    plant.time = 1.7e9
    drawings = []
    rig.node.create_subscription(MarkerArray, "markers", drawings.append, 1)
    rig.start("controller", markers=True)
    scans = rig.publisher(LaserScan, "scan")
    obstacles = rig.publisher(MarkerArray, "obstacles")
    plans = rig.publisher(Path, "plan")
    broadcaster = TransformBroadcaster(rig.node)
    scan = LaserScan(range_max=10.0, ranges=[2.0])
    scan.header.frame_id = "laser"
    ball = Marker(type=Marker.SPHERE)
    ball.header.frame_id = "map"
    ball.scale.x = ball.scale.y = ball.scale.z = 0.2

    def step():
        # In `map`, the odometry's origin is at (3, 0), and its x axis points along y.
        broadcaster.sendTransform(transform("map", "wheels", (3, 0, math.pi / 2), plant.time))
        broadcaster.sendTransform(transform("wheels", "base_link", plant.state, plant.time))
        scan.header.stamp = stamp_of(plant.time)
        scans.publish(scan)
        obstacles.publish(MarkerArray(markers=[ball]))
        plant.step()

    def is_drawn_at(name, place):
        # A drawing from before the first sample has no scene.
        markers = [each for each in drawings[-1].markers if each.ns == name] if drawings else []
        points = [(point.x, point.y) for marker in markers for point in marker.points]
        return bool(points) and math.dist(np.mean(points, axis=0), place) < 0.02

    missing = "it is in the frame laser, and the state in wheels, and tf2 has no transform"
    rig.wait(rig.says("controller", missing), step)
    mount = StaticTransformBroadcaster(rig.node)
    mount.sendTransform(transform("base_link", "laser", (0.1, 0, -math.pi / 2), 1.0))
    rig.wait(lambda: is_drawn_at("points", (0.1, -2.0)) and is_drawn_at("obstacles", (0, 3)), step)

    plant.time = 5.0
    scan.ranges = [3.0]
    rig.wait(lambda: is_drawn_at("points", (0.1, -3.0)), step)

    plan = Path(poses=[PoseStamped() for _ in range(11)])
    plan.header.frame_id = "map"
    for index, pose in enumerate(plan.poses):
        pose.pose.position.x = 3.0
        pose.pose.position.y = 0.1 * index
    plans.publish(plan)
    rig.wait(lambda: math.dist(plant.state[:2], (1.0, 0.0)) < 0.1, step)
    assert rig.transition("deactivate") and rig.transition("cleanup")
    rig.stop("controller")
