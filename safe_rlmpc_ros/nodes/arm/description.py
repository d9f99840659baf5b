"""The URDF on the topic `robot_description`."""

import time

from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from std_msgs.msg import String

from safe_rlmpc_ros.errors import SafeRlmpcError

DESCRIPTION_TOPIC = "robot_description"
# In seconds. A launch file may start robot_state_publisher well after this node.
PATIENCE = 30.0


def wait_for_description(node: Node) -> str:
    """Return the text that robot_state_publisher has latched.

    Raises:
        SafeRlmpcError: If none comes.
    """
    topic = node.resolve_topic_name(DESCRIPTION_TOPIC)
    node.get_logger().info(f"robot.urdf is left out, so the URDF is taken from {topic}")
    # The node itself may be inside one of its own callbacks, and cannot spin there.
    listener = Node(
        f"{node.get_name()}_description",
        context=node.context,
        namespace=node.get_namespace(),
        use_global_arguments=False,
        enable_rosout=False,
        start_parameter_services=False,
    )
    executor = SingleThreadedExecutor(context=node.context)
    executor.add_node(listener)
    messages: list[String] = []
    latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
    listener.create_subscription(String, topic, messages.append, latched)
    deadline = time.monotonic() + PATIENCE
    try:
        while not messages and time.monotonic() < deadline:
            executor.spin_once(0.1)
    finally:
        executor.shutdown()
        listener.destroy_node()
    if not messages:
        raise SafeRlmpcError(
            f"robot.urdf: it is left out, and nothing came on {topic} in {PATIENCE:g} s. Start "
            "robot_state_publisher, or name the file."
        )
    return str(messages[0].data)
