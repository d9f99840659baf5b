"""The controller node on an arm: its URDF from a topic, tool poses, the display, and idling."""

import numpy as np
import pytest
from plants import ROOT

pytest.importorskip("rclpy", reason="needs ROS 2: install safe_rlmpc_ros[ros]")
pytest.importorskip("pinocchio", reason="needs safe_rlmpc_ros[arm]")

from geometry_msgs.msg import Point, Pose, PoseStamped, Quaternion
from ros_arm import ForeignArm
from ros_rig import LATCHED
from std_msgs.msg import String
from std_srvs.srv import Trigger
from visualization_msgs.msg import MarkerArray

pytestmark = pytest.mark.ros

CRANE = str(ROOT / "test" / "data" / "crane.yaml")
TORQUE_DRIVEN = (
    "sample_time=0.005",
    "robot.command=effort",
    "robot.servo=null",
    "robot.payload={mass: {min: 0, max: 0.4}, radius: 0.02}",
    "robot.encoder={position: 1.0e-5, velocity: 0.002}",
    "robot.disturbance=0.02",
    "simulation.unknowns={payload_mass: 0.35}",
)


def tool_pose(frame, x, y, z):
    message = PoseStamped(pose=Pose(position=Point(x=x, y=y, z=z), orientation=Quaternion(w=0.0)))
    message.header.frame_id = frame
    return message


def test_an_arm_takes_its_urdf_from_ros_and_follows_tool_poses(rig):
    rig.load(problem=CRANE)
    description = rig.node.create_publisher(String, "/robot_description", LATCHED)
    description.publish(String(data=rig.problem.robot.urdf))
    texts = {}

    def on_markers(message):
        texts.update({marker.ns: marker.text for marker in message.markers})

    rig.node.create_subscription(MarkerArray, "/markers", on_markers, 10)
    arm = ForeignArm(rig)
    start = arm.positions
    rig.start("controller", overrides=[*rig.settings["overrides"], "robot.urdf=null"], markers=True)
    arm.run(0.5)
    assert arm.positions == pytest.approx(start, abs=0.003)

    poses = rig.publisher(PoseStamped, "/tool_target")
    poses.publish(tool_pose("base", 0.3, 0.4, 0.35))
    arm.run_until(lambda: np.linalg.norm(arm.tool - [0.3, 0.4, 0.35]) < 0.005)
    poses.publish(tool_pose("moon", 0.5, 0.0, 0.35))
    arm.run_until(rig.has_said("controller", "moon"))

    # The hook is a ball of 3 cm, and the table's top is at 15 cm.
    poses.publish(tool_pose("", 0.3, 0.3, 0.0))
    arm.run_until(lambda: arm.tool[2] < 0.2)
    arm.run(1.0)
    height = arm.tool[2] - 0.18
    assert height > 0

    def shows_the_height():
        shown = float(rig.health["controller"]["clearance"] or "inf")
        return abs(shown - height) < 0.004 and texts.get("clearance", "").startswith("0.0")

    arm.run_until(shows_the_height)
    arm.run_until(lambda: "lift_lag: 0.02 to 0.1" in texts.get("learned ranges", ""))

    # The arm may still be moving, and its state after this step is never published.
    last_seen = arm.positions.copy()
    arm.step()
    assert rig.transition("deactivate")
    rig.pause(0.2)
    assert arm.commands[-1] == pytest.approx(last_seen, abs=0.003)
    rig.stop("controller")


@pytest.mark.sweep
def test_the_watchdog_holds_a_torque_driven_arm_with_the_load_that_was_learned(rig):
    rig.load(*TORQUE_DRIVEN, "safety.command_timeout=5", problem=CRANE)
    arm = ForeignArm(rig)
    rig.start()

    def mass_range():
        shown = rig.health["controller"]["unknown payload_mass"] or "[0, 0.4]"
        return np.array(shown.strip("[]").split(","), dtype=float)

    arm.run_until(lambda: mass_range()[0] > 0.3)
    assert rig.call(Trigger, "/expect_change").success
    arm.run_until(lambda: mass_range()[0] == 0)
    arm.run_until(lambda: mass_range()[0] > 0.3)

    rig.children["controller"].kill()
    sent = len(arm.commands)
    rig.wait(lambda: len(arm.commands) > sent and rig.count("watchdog", "trips"))
    _, holding = rig.problem.model.rest(arm.plant.state, arm.plant.unknowns)
    # With the middle of the file's range, the lift would lack 1.5 N.
    assert arm.commands[-1] == pytest.approx(holding, abs=0.5)
