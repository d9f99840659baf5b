"""Leaves rclpy's default QoS events off a node's topics.

rclpy adds two events to each topic, which only log a peer's incompatible QoS or type. Its executor
goes through all of them twice for each message, and that takes longer than a small MPC's solve.
The peer logs the same warning.
"""

from typing import Any

from rclpy.node import Node

try:
    from rclpy.event_handler import PublisherEventCallbacks, SubscriptionEventCallbacks
except ImportError:  # Humble has them under this name.
    from rclpy.qos_event import (
        PublisherEventCallbacks,
        SubscriptionEventCallbacks,
    )


class WithoutQosEvents(Node):
    """A node whose topics have only the events that they ask for with `event_callbacks`."""

    def create_publisher(self, *args: Any, **kwargs: Any) -> Any:
        """Create a publisher, as `Node` does."""
        kwargs.setdefault("event_callbacks", PublisherEventCallbacks(use_default_callbacks=False))
        return super().create_publisher(*args, **kwargs)

    def create_subscription(self, *args: Any, **kwargs: Any) -> Any:
        """Create a subscription, as `Node` does."""
        no_events = SubscriptionEventCallbacks(use_default_callbacks=False)
        kwargs.setdefault("event_callbacks", no_events)
        return super().create_subscription(*args, **kwargs)
