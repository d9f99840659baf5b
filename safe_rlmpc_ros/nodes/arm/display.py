"""An arm's learned ranges, as text for RViz."""

import math
import time

from std_msgs.msg import ColorRGBA
from visualization_msgs.msg import Marker, MarkerArray

from safe_rlmpc_ros.nodes.control.extension import Extension, Host

PERIOD = 1.0
# In metres.
TEXT_HEIGHT = 0.03
BESIDE_THE_BASE = -0.5
WHITE = ColorRGBA(r=1.0, g=1.0, b=1.0, a=1.0)


class RangeDisplay(Extension):
    """Adds one marker to those of the scene, which show the obstacles and the clearance."""

    def __init__(self, host: Host) -> None:
        self._host = host
        self._publisher = host.node.create_publisher(MarkerArray, "markers", 1)
        self._published = -math.inf

    def watch(self) -> None:
        """Publish the marker, if it is asked for and due."""
        is_due = time.monotonic() - self._published >= PERIOD
        if is_due and self._host.node.get_parameter("markers").value:
            self._published = time.monotonic()
            self._publisher.publish(MarkerArray(markers=[self._marker()]))

    def close(self) -> None:
        """Leave the topic."""
        self._host.node.destroy_publisher(self._publisher)

    def _marker(self) -> Marker:
        ranges = self._host.controller.unknowns.items()
        marker = Marker(ns="learned ranges", type=Marker.TEXT_VIEW_FACING, color=WHITE)
        marker.header.frame_id = self._host.locator.state_frame
        marker.text = "\n".join(f"{name}: {low:.3g} to {high:.3g}" for name, (low, high) in ranges)
        marker.scale.z = TEXT_HEIGHT
        marker.pose.position.x = BESIDE_THE_BASE
        marker.pose.position.z = TEXT_HEIGHT * len(ranges)
        return marker
