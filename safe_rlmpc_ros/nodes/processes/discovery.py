"""A short-lived process that prints which of the topics in its arguments have a publisher.

It is a process of its own so that it sees the network just as a simulation's nodes will.
"""

import os
import sys
import time

import rclpy
from rclpy.utilities import get_rmw_implementation_identifier

from safe_rlmpc_ros.nodes.common.transport import loopback_only

# Seconds. ROS never says that discovery is complete, and Fast DDS announces a process every three.
DISCOVERY_TIME = 4.0


def main() -> None:
    """Listen to discovery, and print one topic a line."""
    os.environ.update(loopback_only(os.environ, get_rmw_implementation_identifier()))
    rclpy.init(args=[])
    node = rclpy.create_node("_discovery", enable_rosout=False, start_parameter_services=False)
    time.sleep(DISCOVERY_TIME)
    for topic, _ in node.get_topic_names_and_types():
        if topic in sys.argv[1:] and node.count_publishers(topic):
            print(topic)
    node.destroy_node()
    rclpy.shutdown()


if __name__ == "__main__":
    main()
