"""rclpy's single-threaded executor, with a wait that holds only what is urgent."""

from __future__ import annotations

import time
from typing import Any, cast

from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node

URGENT = ("subscriptions", "timers")
OTHERS = ("services", "clients", "guards", "waitables")
POLL_PERIOD = 0.02


class _Part:
    """A node as an executor sees it, without some kinds of entity."""

    def __init__(self, node: Node, hidden: tuple[str, ...]) -> None:
        self._node = node
        vars(self).update(dict.fromkeys(hidden, ()))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._node, name)


class SplitExecutor(SingleThreadedExecutor):
    """Waits for a node's topics and timers, and polls the rest when one of those has run.

    rclpy goes through every entity after each wait. A lifecycle node's dozen services and its QoS
    events would take longer than the solve. The node needs a steady timer.
    """

    def __init__(self, node: Node) -> None:
        super().__init__()
        self.add_node(cast(Node, _Part(node, hidden=OTHERS)))
        self._others, self._polled = SingleThreadedExecutor(), 0.0
        self._others.add_node(cast(Node, _Part(node, hidden=URGENT)))

    def spin_once(self, timeout_sec: float | None = None) -> None:
        """Wait for one callback and run it, and then any service that is due."""
        super().spin_once(timeout_sec)
        if (now := time.monotonic()) - self._polled >= POLL_PERIOD:
            self._polled = now
            self._others.spin_once(0)
