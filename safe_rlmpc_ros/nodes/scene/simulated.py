"""The simulated plant's scene, on the topics and the parameter that a robot would use."""

import json
import math
from array import array
from collections.abc import Callable
from typing import Any

import numpy as np
from rcl_interfaces.srv import SetParameters
from rclpy.node import Node
from rclpy.parameter import Parameter
from sensor_msgs.msg import LaserScan, PointCloud2, PointField
from visualization_msgs.msg import Marker, MarkerArray

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import ProblemError
from safe_rlmpc_ros.nodes.common.signal_topics import message_class
from safe_rlmpc_ros.problem.parsing.scene import given_obstacles
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.problem.signals.mapping import ScanSignal
from safe_rlmpc_ros.scene.shapes import Box, Obstacle, Sphere
from safe_rlmpc_ros.simulation.world import World
from safe_rlmpc_ros.timing.frames.robot_poses import pose_states
from safe_rlmpc_ros.timing.frames.transform import IDENTITY, Transform, quaternion_of

# The range of the scans of a world without a lidar, which are empty. In metres.
EMPTY_RANGE = 10.0


class ScenePublisher:
    """Sends what the lidar sees and what the schedule holds. Without those, it sends empty ones."""

    def __init__(self, node: Node, problem: Problem, world: World) -> None:
        self._problem = problem
        self._world = world
        signals = problem.signals
        self._scans = None
        self._markers = None
        self._limits: Any = None
        self._told_limits: dict[str, Any] | None = None
        if signals.scan is not None:
            kind = message_class(signals.scan.type)
            self._scans = node.create_publisher(kind, signals.scan.topic, 1)
        elif world.lidar is not None:
            node.get_logger().warning("the lidar's scans are not sent: add signals.scan")
        if signals.obstacles is not None:
            self._markers = node.create_publisher(MarkerArray, signals.obstacles.topic, 1)
        elif world.has_obstacles:
            node.get_logger().warning(
                "the schedule's obstacles are not sent: add signals.obstacles"
            )
        if world.has_limits:
            self._limits = node.create_client(SetParameters, "controller/set_parameters")

    @property
    def is_heard(self) -> bool:
        """Whether the controller can be told all that there is."""
        publishers = [each for each in (self._scans, self._markers) if each is not None]
        is_served = self._limits is None or self._limits.service_is_ready()
        return is_served and all(each.get_subscription_count() for each in publishers)

    def request_limits(self, when_set: Callable[[], None]) -> bool:
        """Ask the controller for the schedule's limits if they are new, and say if they are."""
        limits = self._world.limits()
        if self._limits is None or limits == self._told_limits:
            return False

        def on_response(_: object) -> None:
            # The request may have been repeated.
            if limits == self._world.limits() != self._told_limits:
                self._told_limits = limits
                when_set()

        parameter = Parameter("limits", value=json.dumps(limits)).to_parameter_msg()
        request = SetParameters.Request(parameters=[parameter])
        self._limits.call_async(request).add_done_callback(on_response)
        return True

    def publish(self, state: Array, stamp: int) -> None:
        """Send the scene around the true state, shape (n,), at `stamp` nanoseconds."""
        signal = self._problem.signals.scan
        if self._scans is not None and signal is not None:
            scan = self._laser_scan(signal, state)
            message = scan if self._scans.msg_type is LaserScan else _cloud(scan, signal)
            message.header.stamp.sec, message.header.stamp.nanosec = divmod(stamp, 10**9)
            self._scans.publish(message)
        if self._markers is not None:
            obstacles = given_obstacles(self._problem, self._world.obstacles())
            markers = [_marker(obstacle, stamp) for obstacle in obstacles]
            self._markers.publish(MarkerArray(markers=[Marker(action=Marker.DELETEALL), *markers]))

    def _laser_scan(self, signal: ScanSignal, state: Array) -> LaserScan:
        lidar = self._world.lidar
        if lidar is None:
            return LaserScan(range_max=EMPTY_RANGE, ranges=array("f", [math.inf]))
        pose = np.zeros(6)
        for column, name in self._problem.derived(pose_states).items():
            pose[column] = state[self._problem.states.index(name)]
        sensor = Transform.of_pose(pose) @ _mount(signal)
        heading = math.atan2(sensor.rotation[1, 0], sensor.rotation[0, 0])
        ranges = lidar.ranges(sensor.translation[:2], heading)
        # A sensor that hangs upside down sweeps the other way round.
        sense = math.copysign(1.0, sensor.rotation[2, 2])
        return LaserScan(
            angle_min=sense * float(lidar.angles[0]),
            angle_max=sense * float(lidar.angles[-1]),
            angle_increment=sense * math.tau / len(ranges),
            range_max=lidar.settings.range + lidar.settings.noise,
            ranges=array("f", ranges.tolist()),
        )


def _mount(signal: ScanSignal) -> Transform:
    return IDENTITY if signal.pose is None else Transform.of_quaternion(*signal.pose)


def _cloud(scan: LaserScan, signal: ScanSignal) -> PointCloud2:
    """Return a scan's returns as a cloud. The simulated obstacles fill any band of `height`."""
    ranges = np.array(scan.ranges)
    angles = scan.angle_min + scan.angle_increment * np.arange(len(ranges))
    rays = np.column_stack([np.cos(angles), np.sin(angles), np.zeros(len(ranges))])
    is_return = np.isfinite(ranges)
    points = ranges[is_return, None] * rays[is_return]
    if signal.height is not None:
        mount = _mount(signal)
        points += (np.mean(signal.height) - mount.translation[2]) * mount.rotation[2]
    fields = [
        PointField(name=name, offset=4 * axis, datatype=PointField.FLOAT32, count=1)
        for axis, name in enumerate("xyz")
    ]
    return PointCloud2(
        height=1,
        width=len(points),
        fields=fields,
        point_step=12,
        row_step=12 * len(points),
        data=array("B", points.astype("<f4").tobytes()),
    )


def _marker(obstacle: Obstacle, stamp: int) -> Marker:
    shape = obstacle.shape
    rotation = np.eye(3)
    if isinstance(shape, Sphere):
        kind = Marker.SPHERE
        size = np.full(3, 2 * shape.radius)
    elif isinstance(shape, Box):
        kind = Marker.CUBE
        dimension = len(shape.size)
        size = np.append(shape.size, shape.size.min())[:3]
        rotation[:dimension, :dimension] = shape.rotation
    else:
        raise ProblemError(
            f"simulation.schedule: {obstacle.name} is a plane, which a MarkerArray cannot hold. "
            "Give a large box instead"
        )
    marker = Marker(ns=obstacle.name, type=kind)
    marker.header.stamp.sec, marker.header.stamp.nanosec = divmod(stamp, 10**9)
    position = marker.pose.position
    position.x, position.y, position.z = np.append(shape.center, 0.0)[:3].tolist()
    turn = marker.pose.orientation
    turn.x, turn.y, turn.z, turn.w = quaternion_of(rotation)
    marker.scale.x, marker.scale.y, marker.scale.z = size.tolist()
    return marker
