"""Subscriptions that no message can break, and last messages that are not lost."""

import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

from rclpy.duration import Duration
from rclpy.node import Node
from rclpy.qos import QoSProfile
from rclpy.serialization import deserialize_message
from rclpy.subscription import Subscription
from std_msgs.msg import Float64MultiArray

from safe_rlmpc_ros.errors import MessageError
from safe_rlmpc_ros.nodes.common.diagnostics import Diagnostics

MAX_BYTES = 2**20
LEAST_LINGER = 0.1  # seconds


def subscribe(
    node: Node,
    diagnostics: Diagnostics,
    kind: type,
    topic: str,
    qos: QoSProfile,
    callback: Callable[[Any], None],
    max_bytes: int = MAX_BYTES,
) -> Subscription:
    """Subscribe, and count as refused each message that is oversized or makes `callback` raise.

    Messages are taken as bytes, so that one that cannot be converted is refused like any other.
    """

    def convert(data: bytes) -> None:
        callback(deserialize_message(data, kind))

    return subscribe_bytes(node, diagnostics, kind, topic, qos, convert, max_bytes)


def subscribe_bytes(
    node: Node,
    diagnostics: Diagnostics,
    kind: type,
    topic: str,
    qos: QoSProfile,
    callback: Callable[[bytes], None],
    max_bytes: int = MAX_BYTES,
) -> Subscription:
    """Subscribe likewise, for a `callback` that converts the messages itself."""

    def on_bytes(data: bytes) -> None:
        try:
            if len(data) > max_bytes:
                raise MessageError(f"{topic}: {len(data)} bytes are over the limit of {max_bytes}")
            callback(data)
        except Exception as error:
            diagnostics.refuse(topic, error)

    return node.create_subscription(kind, topic, on_bytes, qos, raw=True)


def subscribe_targets(
    node: Node, diagnostics: Diagnostics, aim: Callable[[list[float]], None]
) -> Subscription:
    """Call `aim` with the numbers of each `target`. Of any that queue up, the last counts."""

    def on_target(message: Float64MultiArray) -> None:
        aim(list(message.data))

    return subscribe(node, diagnostics, Float64MultiArray, "target", QoSProfile(depth=1), on_target)


def flush(publishers: Iterable[Any]) -> None:
    """Give last messages a moment to arrive before their publishers go."""
    started = time.monotonic()
    for publisher in publishers:
        # Not every middleware can wait for acknowledgements.
        with suppress(RuntimeError):
            publisher.wait_for_all_acked(Duration(seconds=0.5))
    # rmw_zenoh says that all have arrived, without looking.
    time.sleep(max(started + LEAST_LINGER - time.monotonic(), 0.0))
