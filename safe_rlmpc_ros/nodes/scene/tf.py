"""tf2, where it is installed. This is the only module that imports it."""

import math
from importlib.util import find_spec
from typing import Any

from rclpy.qos import DurabilityPolicy, QoSProfile
from rclpy.time import Time

from safe_rlmpc_ros.nodes.common.topics import subscribe
from safe_rlmpc_ros.nodes.control.extension import Extension, Host
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.problem.signals.trajectory_fields import PATH
from safe_rlmpc_ros.timing.frames.transform import Transform, coordinates
from safe_rlmpc_ros.timing.sampler import Sample

# As in tf2's own listener.
DEPTH = 100
AUTHORITY = "controller"
# A localiser dates its transforms ahead, as AMCL does by a second. At most this many seconds.
LEAD = 2.0


def can_use_tf(problem: Problem) -> bool:
    """Say whether tf2 is installed, and some message of the problem may be in another frame."""
    signals = problem.signals
    has_path = signals.trajectory is not None and signals.trajectory.type == PATH
    has_free_scan = signals.scan is not None and signals.scan.pose is None
    # A robot that has a shape but no `body` is an arm, whose tool takes poses.
    has_tool = problem.dimension > 0 and problem.body is None
    is_wanted = has_path or has_free_scan or has_tool or signals.obstacles is not None
    return is_wanted and find_spec("tf2_ros") is not None


class TfListener(Extension):
    """Listens to `/tf` and `/tf_static`, and gives the locator its `lookup`, which never waits."""

    def __init__(self, host: Host) -> None:
        from tf2_msgs.msg import TFMessage
        from tf2_ros import Buffer, TransformException

        node = host.node
        self._node = node
        self._failure = TransformException
        self._buffer = Buffer()
        # That of the last sample, and what it was before time last went back.
        self._time = -math.inf
        self._time_before_reset = -math.inf
        moving = QoSProfile(depth=DEPTH)
        latched = QoSProfile(depth=DEPTH, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        self._subscriptions = [
            subscribe(node, host.diagnostics, TFMessage, "/tf", moving, self._on_moving),
            subscribe(node, host.diagnostics, TFMessage, "/tf_static", latched, self._on_static),
        ]
        host.locator.lookup = self._lookup

    def before_sample(self, sample: Sample) -> None:
        """Forget the transforms when time goes back, since tf2 would refuse the new ones as old."""
        if sample.time < self._time:
            self._buffer.clear()
            self._time_before_reset = self._time
        self._time = sample.time

    def close(self) -> None:
        """Leave the topics."""
        for subscription in self._subscriptions:
            self._node.destroy_subscription(subscription)

    def _on_moving(self, message: Any) -> None:
        for transform in message.transforms:
            stamp = transform.header.stamp.sec + transform.header.stamp.nanosec / 1e9
            # One that was still on its way at a reset would make tf2 refuse all that follow.
            predates_reset = self._time < stamp - LEAD <= self._time_before_reset
            if not predates_reset:
                self._buffer.set_transform(transform, AUTHORITY)

    def _on_static(self, message: Any) -> None:
        for transform in message.transforms:
            self._buffer.set_transform_static(transform, AUTHORITY)

    def _lookup(self, target: str, source: str, time: float | None) -> Transform:
        # Zero asks for the newest.
        when = Time(nanoseconds=0 if time is None else round(time * 1e9))
        try:
            found = self._buffer.lookup_transform(target, source, when).transform
        except self._failure as error:
            raise LookupError(str(error)) from None
        return Transform.of_quaternion(
            coordinates(found.translation), coordinates(found.rotation, "xyzw")
        )
