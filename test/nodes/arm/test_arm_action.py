"""The action through the real control_msgs, where a ROS installation has them."""

import pytest
from plants import ROOT

pytest.importorskip("rclpy", reason="needs ROS 2: install safe_rlmpc_ros[ros]")
pytest.importorskip("control_msgs", reason="needs control_msgs, which has no wheel")
pytest.importorskip("pinocchio", reason="needs safe_rlmpc_ros[arm]")

from action_msgs.msg import GoalStatus
from control_msgs.action import FollowJointTrajectory
from control_msgs.msg import JointTolerance
from rclpy.action import ActionClient
from rclpy.duration import Duration
from ros_arm import ForeignArm
from std_msgs.msg import Float64MultiArray
from trajectory_msgs.msg import JointTrajectory, JointTrajectoryPoint

pytestmark = pytest.mark.ros

Result = FollowJointTrajectory.Result
ABORTED = GoalStatus.STATUS_ABORTED


def goal(seconds, path_tolerance=(), **positions):
    point = JointTrajectoryPoint(
        positions=list(positions.values()),
        velocities=[0.0] * len(positions),
        time_from_start=Duration(seconds=seconds).to_msg(),
    )
    trajectory = JointTrajectory(joint_names=list(positions), points=[point])
    return FollowJointTrajectory.Goal(trajectory=trajectory, path_tolerance=list(path_tolerance))


def test_goals_end_with_each_status_and_code(rig):
    rig.load(problem=str(ROOT / "test" / "data" / "crane.yaml"))
    arm = ForeignArm(rig)
    client = ActionClient(rig.node, FollowJointTrajectory, "/follow_joint_trajectory")
    rig.start("controller")
    rig.discover(client.server_is_ready)
    rig.pause(0.5)
    feedback = []

    def send(message, wait=arm.run_until):
        sent = client.send_goal_async(message, lambda heard: feedback.append(heard.feedback))
        wait(sent.done)
        return sent.result()

    def outcome(handle, wait=arm.run_until):
        asked = handle.get_result_async()
        wait(asked.done)
        return asked.result().status, asked.result().result.error_code, asked.result().result

    assert not send(goal(1.0, lift=0.2), rig.wait).accepted
    arm.run(0.2)

    reached = outcome(send(goal(2.0, elbow=0.1, turret=1.0, lift=0.2)))
    assert reached[:2] == (GoalStatus.STATUS_SUCCEEDED, Result.SUCCESSFUL)
    assert arm.positions == pytest.approx([1.0, 0.2, 0.1], abs=0.013)
    assert feedback[-1].joint_names == ["turret", "lift", "elbow"]
    assert any(0.4 < each.actual.positions[0] < each.desired.positions[0] for each in feedback)

    assert outcome(send(goal(1.0, knee=0.0)))[:2] == (ABORTED, Result.INVALID_JOINTS)
    tight = [JointTolerance(name="turret", position=0.01)]
    assert outcome(send(goal(1.0, tight, turret=0.0)))[1] == Result.PATH_TOLERANCE_VIOLATED

    blocked = outcome(send(goal(1.5, lift=0.02, elbow=1.2)))
    assert blocked[:2] == (ABORTED, Result.GOAL_TOLERANCE_VIOLATED) and arm.tool[2] > 0.18
    assert "table" in blocked[2].error_string

    first = send(goal(100.0, turret=2.0))
    second = send(goal(100.0, turret=-2.0, elbow=0.0))
    assert outcome(first)[:2] == (ABORTED, Result.INVALID_GOAL)
    second.cancel_goal_async()
    assert outcome(second)[0] == GoalStatus.STATUS_CANCELED

    overridden = send(goal(100.0, turret=2.0))
    rig.publisher(Float64MultiArray, "/target").publish(Float64MultiArray(data=[0.0, 0.2, 0.0]))
    assert "preempted by a target" in outcome(overridden)[2].error_string

    interrupted = send(goal(100.0, turret=2.0))
    arm.run(0.1)
    assert rig.transition("deactivate")
    assert outcome(interrupted, rig.wait)[0] == ABORTED

    assert rig.transition("activate")
    arm.run(0.2)
    assert send(goal(100.0, turret=2.0)).accepted
    arm.run(0.1)
    assert rig.transition("shutdown")
    rig.pause(0.5)
    rig.stop("controller")
