"""A single-threaded executor that spends little time on each message."""

import time
from collections.abc import Callable, Sequence
from functools import partial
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
    takes many times as long as the solve. This one uses the calls of `rclpy.wait_for_message`, and
    does what it can before the wait. Even to wait for services delays each message, so they are
    polled whenever a timer has run.

    The node needs a steady timer, and callbacks that are plain functions.
    """

    def __init__(self, node: Node) -> None:
        super().__init__()
        self.add_node(cast(Node, _Services(node)))
        self._node = node
        self._polled = 0.0
        self._topics = _WaitSet(node)
        self._services = _WaitSet(node)
        self._subscriptions: list[Any] = []
        self._readers: dict[int, tuple[Callable[[], Any], Callable[[Any], None]]] = {}

    def spin_once(self, timeout_sec: float | None = None) -> None:
        """Wait, take one message from each topic that has any, then run what else is due."""
        subscriptions = list(self._node.subscriptions)
        timers = list(self._node.timers)
        if subscriptions != self._subscriptions:
            self._subscriptions = subscriptions
            self._readers = {each.handle.pointer: _reader(each) for each in subscriptions}
        wait_set = self._topics.wait(timeout_sec, subscriptions, timers)
        # They come in the order in which they were created.
        for pointer in wait_set.get_ready_entities("subscription"):
            take, callback = self._readers[pointer]
            taken = take()
            if taken is not None:
                callback(taken[0])
        if wait_set.get_ready_entities("timer"):
            self._run_timers(timers)
            self._poll_services()

    def _run_timers(self, timers: list[Any]) -> None:
        for timer in timers:
            if timer.is_ready():
                timer.handle.call_timer()
                timer.callback()

    def _poll_services(self) -> None:
        now = time.monotonic()
        services = list(self._node.services)
        requests = services and self._services.wait(0, services=services)
        count = len(requests.get_ready_entities("service")) if requests else 0
        for _ in range(max(count, now - self._polled >= EVENT_PERIOD)):
            self._polled = now
            super().spin_once(0)


class _WaitSet:
    """An rcl wait set, made anew only when it must hold other numbers of entities."""

    def __init__(self, node: Node) -> None:
        self._context: Any = node.context.handle
        self._sizes: tuple[int, ...] = ()
        self._wait_set: Any = None

    def wait(
        self,
        timeout: float | None,
        subscriptions: Sequence[Any] = (),
        timers: Sequence[Any] = (),
        services: Sequence[Any] = (),
    ) -> Any:
        """Wait until one of them is ready, and return the wait set to ask which."""
        # Subscriptions, guard conditions, timers, clients, services and events.
        sizes = (len(subscriptions), 0, len(timers), 0, len(services), 0)
        if sizes != self._sizes:
            self._wait_set = rclpy_implementation.WaitSet(*sizes, self._context)
            self._sizes = sizes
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


def _reader(subscription: Any) -> tuple[Callable[[], Any], Callable[[Any], None]]:
    """Return what takes a subscription's next message, and its callback."""
    take = partial(subscription.handle.take_message, subscription.msg_type, subscription.raw)
    return take, subscription.callback
