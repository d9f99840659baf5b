"""The parts between messages and vectors that need ROS's types, but no node of ours."""

import math

import numpy as np
import pytest
from plants import ROOT
from scipy.spatial.transform import Rotation

pytest.importorskip("rclpy", reason="needs ROS 2: install safe_rlmpc_ros[ros]")

from builtin_interfaces.msg import Duration
from geometry_msgs.msg import PoseStamped
from rclpy.serialization import serialize_message
from trajectory_msgs.msg import JointTrajectory, JointTrajectoryPoint

from safe_rlmpc_ros import load_problem
from safe_rlmpc_ros.errors import MessageError
from safe_rlmpc_ros.nodes.common.signal_topics import SignalPublisher
from safe_rlmpc_ros.nodes.control.trajectories import TrajectoryQueue

SLIDER = ROOT / "config" / "forward_command.yaml"


@pytest.fixture
def queue():
    made = TrajectoryQueue(load_problem(SLIDER, ["signals.trajectory={}"]), JointTrajectory, 60.0)
    yield made
    made.close()


def move_to(position):
    point = JointTrajectoryPoint(positions=[position], time_from_start=Duration(sec=1))
    return serialize_message(JointTrajectory(joint_names=["slider"], points=[point]))


@pytest.mark.parametrize(("late", "first"), [(0.0, 0.0), (0.5, 0.1), (9.0, 0.2)])
def test_a_trajectory_that_is_taken_late_keeps_its_start(queue, late, first):
    queue.receive(move_to(0.2))
    queue.start(np.zeros(2), 100.0, "")
    assert queue.take(100.0 + late)[0, 0] == pytest.approx(first)


def test_a_flood_is_thinned_and_a_bad_last_message_leaves_the_one_before(queue):
    for position in [*np.linspace(0.0, 0.3, 50).tolist(), math.nan]:
        queue.receive(move_to(position))
    queue.start(np.zeros(2), 100.0, "")
    assert [queue.take(100.0)[-1, 0] for _ in range(2)] == pytest.approx([0.0, 0.3])
    with pytest.raises(MessageError, match="not finite"):
        queue.take(100.0)
    assert queue.is_empty


@pytest.mark.ros
def test_the_angles_of_one_quaternion_combine_across_entries(rig):
    entry = "{{topic: pose, type: geometry_msgs/PoseStamped, fields: [pose.orientation.{}]}}".format
    problem = load_problem(SLIDER, [f"signals.state=[{entry('yaw')}, {entry('roll')}]"])
    heard = []
    rig.node.create_subscription(PoseStamped, "pose", heard.append, 1)
    publisher = SignalPublisher(rig.node, problem, "state")
    rig.wait(lambda: heard, lambda: (publisher.publish([1.0, -0.5]), rig.spin()))
    q = heard[0].pose.orientation
    assert Rotation.from_quat([q.x, q.y, q.z, q.w]).as_euler("xyz") == pytest.approx([-0.5, 0, 1])
