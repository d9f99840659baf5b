"""A world and a bridge file for an arm, made from its URDF."""

import xml.etree.ElementTree as ET
from collections.abc import Sequence
from pathlib import Path

import yaml

from gazebo.rig.routes import CLOCK, COMMAND, CONVERSIONS, JOINTS, Route

WORLD = """<sdf version="1.9">
  <world name="arm">
    <physics name="steps" type="ode">
      <max_step_size/>
      <real_time_factor>1</real_time_factor>
    </physics>
    <plugin filename="gz-sim-physics-system" name="gz::sim::systems::Physics"/>
    <include>
      <uri/>
      <name>arm</name>
      <plugin filename="gz-sim-joint-state-publisher-system"
              name="gz::sim::systems::JointStatePublisher">
        <topic>/model/arm/joint_state</topic>
      </plugin>
    </include>
  </world>
</sdf>"""


def write_arm_world(
    urdf: Path, joints: Sequence[str], folder: Path, step_size: float = 0.001
) -> tuple[Path, Path]:
    """Write a world in which the arm's base is fixed, and return it and its bridge file.

    In ROS, the states come on `joint_states`, and each joint takes its torque or force as a
    std_msgs/Float64 on `<joint>/effort`. Meshes need absolute paths, since the URDF is copied.

    Args:
        urdf: The arm.
        joints: The names of those that are driven.
        folder: Where the files go.
        step_size: Of the physics, in seconds.
    """
    folder.mkdir(parents=True, exist_ok=True)
    anchored = folder.absolute() / "arm.urdf"
    _anchor(ET.parse(urdf)).write(anchored)

    sdf = ET.fromstring(WORLD)
    sdf.find("world/physics/max_step_size").text = str(step_size)
    sdf.find("world/include/uri").text = str(anchored)
    routes = [
        _route("/clock", "/clock", CLOCK),
        _route("joint_states", "/model/arm/joint_state", JOINTS),
    ]
    for joint in joints:
        plugin = ET.SubElement(
            sdf.find("world/include"),
            "plugin",
            filename="gz-sim-apply-joint-force-system",
            name="gz::sim::systems::ApplyJointForce",
        )
        ET.SubElement(plugin, "joint_name").text = joint
        routes.append(_route(f"{joint}/effort", f"/model/arm/joint/{joint}/cmd_force", COMMAND))

    world_file = folder / "arm.sdf"
    ET.ElementTree(sdf).write(world_file)
    bridge_file = folder / "bridge.yaml"
    bridge_file.write_text(yaml.safe_dump([route._asdict() for route in routes]), encoding="utf-8")
    return world_file, bridge_file


def _anchor(urdf: ET.ElementTree) -> ET.ElementTree:
    """Fix the root link to the link `world`, without which Gazebo lets the arm fall."""
    robot = urdf.getroot()
    links = {link.get("name") for link in robot.findall("link")}
    children = {child.get("link") for child in robot.findall("joint/child")}
    (root,) = links - children
    if root != "world":
        ET.SubElement(robot, "link", name="world")
        joint = ET.SubElement(robot, "joint", name="anchor_to_world", type="fixed")
        ET.SubElement(joint, "parent", link="world")
        ET.SubElement(joint, "child", link=root)
    return urdf


def _route(ros_topic: str, gz_topic: str, gz_type: str) -> Route:
    ros_type, direction = CONVERSIONS[gz_type]
    return Route(ros_topic, gz_topic, ros_type, gz_type, direction)
