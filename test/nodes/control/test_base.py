"""The wheeled base between real processes, from `odom` to `cmd_vel`."""

import math

import numpy as np
import pytest
from plants import ROOT

pytest.importorskip("rclpy", reason="needs ROS 2: install safe_rlmpc_ros[ros]")

from geometry_msgs.msg import PoseStamped, Twist
from nav_msgs.msg import Odometry, Path
from ros_robots import Base
from visualization_msgs.msg import MarkerArray

pytestmark = pytest.mark.ros

BASE = str(ROOT / "config" / "diff_drive.yaml")
PILLAR = (1.5, 0.1)
RADIUS = 0.4


def straight_path(end, frame):
    """Return a path along the x axis as Nav2 plans one: with no times and no orientations."""
    path = Path(poses=[PoseStamped() for _ in range(61)])
    path.header.frame_id = frame
    for pose, x in zip(path.poses, np.linspace(0.0, end, 61).tolist(), strict=True):
        pose.pose.position.x = x
    return path


@pytest.mark.sweep
def test_a_path_through_the_pillar_is_followed_round_it_and_drawn(rig):
    rig.load("signals.trajectory={topic: plan}", "cost.state_target=[0, 0, 0]", problem=BASE)
    plant = Base(rig)
    drawings = []
    plans = []
    rig.node.create_subscription(MarkerArray, "markers", drawings.append, 1)
    rig.node.create_subscription(Path, "planned_path", plans.append, 1)
    rig.start(markers=True)
    publisher = rig.publisher(Path, "plan")
    publisher.publish(straight_path(3.0, "map"))
    plant.run_until(rig.says("controller", "in the frame map, and the state in wheels"))
    assert abs(plant.state[0]) < 0.01

    # Nav2 sends its plan again once a second.
    for _ in range(25):
        publisher.publish(straight_path(3.0, "wheels"))
        plant.run(10)
    print(f"ends at {plant.state}, {plant.closest - RADIUS:.3f} m from the pillar")
    assert math.dist(plant.state[:2], (3.0, 0.0)) < 0.15
    assert plant.closest > RADIUS
    plant.assert_within_limits()

    rig.wait(lambda: plans[-1].poses and abs(plans[-1].poses[0].pose.position.x - 3.0) < 0.2)
    markers = {marker.ns: marker for marker in drawings[-1].markers}
    assert {each.header.frame_id for each in [plans[-1], *markers.values()]} == {"wheels"}
    edge = np.array([(point.x, point.y) for point in markers["limits"].points[8:]]) - PILLAR
    assert np.linalg.norm(edge, axis=1) == pytest.approx(RADIUS, abs=0.005)
    assert np.ptp(edge, axis=0) == pytest.approx(2 * RADIUS, abs=0.01)


@pytest.mark.slow
def test_a_joystick_that_drives_at_the_pillar_is_stopped(rig):
    rig.load("signals.desired={topic: joystick, type: geometry_msgs/msg/Twist}", problem=BASE)
    plant = Base(rig, state=(0.0, 0.1, 0.0))
    forwards = Twist()
    forwards.linear.x = 0.4
    rig.start()
    joystick = rig.publisher(Twist, "joystick")
    for _ in range(80):
        joystick.publish(forwards)
        plant.step()
    print(f"ends at {plant.state}, {plant.closest - RADIUS:.3f} m from the pillar")
    np.testing.assert_allclose(plant.commands[5:12], [[0.4, 0.0]] * 7, atol=1e-6)
    assert RADIUS < plant.closest < RADIUS + 0.25
    rig.wait(lambda: rig.count("controller", "interventions") > 0)
    plant.run(40)
    assert np.abs(plant.commands[-1]).max() < 0.02
    plant.assert_within_limits()


def test_the_simulated_plant_publishes_odometry(rig):
    # It stays where it starts, so it does not matter which message is heard first.
    keys = ("simulation.initial_state", "cost.state_target")
    rig.load(*(f"{key}=[0.2, -0.3, 4.0]" for key in keys), problem=BASE)
    heard = []
    rig.node.create_subscription(Odometry, "odom", heard.append, 10)
    rig.start("controller", "learner", "plant")
    rig.wait(lambda: heard and rig.ticks)
    pose = heard[0].pose.pose
    assert heard[0].header.frame_id == "odom"
    assert (pose.position.x, pose.position.y) == pytest.approx((0.2, -0.3))
    assert pose.orientation.z / pose.orientation.w == pytest.approx(math.tan(2.0))
    assert math.remainder(rig.ticks[0].state[2] - 4.0, math.tau) == pytest.approx(0.0, abs=1e-6)
