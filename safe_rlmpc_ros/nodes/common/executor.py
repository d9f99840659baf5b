"""A single-threaded executor that spends little time on each message."""

import time
from typing import Any, cast

from rclpy.executors import SingleThreadedExecutor
from rclpy.impl.implementation_singleton import rclpy_implementation
from rclpy.node import Node

# Seconds between looks at QoS events, which only log a warning.
EVENT_PERIOD = 1.0


class _Services:
    """A node as an executor sees it, without its subscriptions and timers."""

    subscriptions = timers = ()

    def __init__(self, node: Node) -> None:
        self._node = node

    def __getattr__(self, name: str) -> Any:
        return getattr(self._node, name)


class LeanExecutor(SingleThreadedExecutor):
    """Waits for a node's topics and timers itself, and leaves the rest to rclpy.

    For each message, rclpy's executor twice builds a wait set of every service and QoS event, which
    takes many times as long as the solve. This one uses the calls of `rclpy.wait_for_message`. The
    node needs a steady timer, and callbacks that are plain functions.
    """

    def __init__(self, node: Node) -> None:
        super().__init__()
        self.add_node(cast(Node, _Services(node)))
        self._node, self._polled = node, 0.0
        self._sizes: tuple[int, ...] = ()
        self._wait_set: Any = None

    def spin_once(self, timeout_sec: float | None = None) -> None:
        """Wait, take one message from each topic that has any, then run what else is due."""
        subscriptions, timers = list(self._node.subscriptions), list(self._node.timers)
        wait_set = self._wait(subscriptions, timers, timeout_sec)
        ready = wait_set.get_ready_entities("subscription")
        for subscription in subscriptions:
            if subscription.handle.pointer in ready:
                _deliver(subscription)
        for timer in timers:
            if timer.is_ready():
                timer.handle.call_timer()
                cast(Any, timer).callback()
        now = time.monotonic()
        if wait_set.get_ready_entities("service") or now - self._polled >= EVENT_PERIOD:
            self._polled = now
            super().spin_once(0)

    def _wait(self, subscriptions: list[Any], timers: list[Any], timeout: float | None) -> Any:
        services: list[Any] = list(self._node.services)
        # Subscriptions, guard conditions, timers, clients, services and events.
        sizes = (len(subscriptions), 0, len(timers), 0, len(services), 0)
        if sizes != self._sizes:
            context: Any = self._node.context.handle
            self._wait_set, self._sizes = rclpy_implementation.WaitSet(*sizes, context), sizes
        wait_set = self._wait_set
        wait_set.clear_entities()
        for subscription in subscriptions:
            wait_set.add_subscription(subscription.handle)
        for timer in timers:
            wait_set.add_timer(timer.handle)
        for service in services:
            wait_set.add_service(service.handle)
        wait_set.wait(-1 if timeout is None else int(timeout * 1e9))
        return wait_set


def _deliver(subscription: Any) -> None:
    taken = subscription.handle.take_message(subscription.msg_type, subscription.raw)
    if taken is not None:
        subscription.callback(taken[0])
