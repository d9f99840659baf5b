"""The entries of a configuration file of ros_gz_bridge."""

from pathlib import Path
from typing import NamedTuple

import yaml

from gazebo.rig.server import RigError

CLOCK = "gz.msgs.Clock"
JOINTS = "gz.msgs.Model"
COMMAND = "gz.msgs.Double"
# For each Gazebo type: the ROS type that ros_gz_bridge pairs it with, and its direction here.
CONVERSIONS = {
    CLOCK: ("rosgraph_msgs/msg/Clock", "GZ_TO_ROS"),
    JOINTS: ("sensor_msgs/msg/JointState", "GZ_TO_ROS"),
    COMMAND: ("std_msgs/msg/Float64", "ROS_TO_GZ"),
}


class Route(NamedTuple):
    """One topic, under the file's own keys."""

    ros_topic_name: str
    gz_topic_name: str
    ros_type_name: str
    gz_type_name: str
    direction: str


class Routes(NamedTuple):
    """The clock, one model's joint states, and a topic for each joint that is driven."""

    clock: Route
    joints: Route
    commands: list[Route]


def read_routes(path: Path) -> Routes:
    """Read a bridge file, and raise `RigError` if the stand-in bridge cannot follow it."""
    by_type: dict[str, list[Route]] = {name: [] for name in CONVERSIONS}
    for entry in yaml.safe_load(path.read_text(encoding="utf-8")):
        if set(entry) != set(Route._fields):
            raise RigError(f"{path}: expected the keys {Route._fields}, but found {tuple(entry)}")
        route = Route(**entry)
        if CONVERSIONS.get(route.gz_type_name) != (route.ros_type_name, route.direction):
            raise RigError(
                f"{path}: {route.ros_topic_name}: there is no conversion {route.direction} "
                f"between {route.gz_type_name} and {route.ros_type_name}"
            )
        by_type[route.gz_type_name].append(route)
    for name in (CLOCK, JOINTS):
        if len(by_type[name]) != 1:
            raise RigError(f"{path}: expected one {name}, but found {len(by_type[name])}")
    return Routes(clock=by_type[CLOCK][0], joints=by_type[JOINTS][0], commands=by_type[COMMAND])
