"""The bridge's half on gz-transport. It runs in Gazebo's own Python, which has no ROS.

Its argument is the descriptor of a socket to `world.py`. From there come pairs of a method of
`Relay` and its arguments. Back go pairs of a topic and a message's fields, or of `None` and the
answer to a request.
"""

import os
import sys
import threading
import time
from multiprocessing.connection import Connection
from typing import Any

from gz.msgs.boolean_pb2 import Boolean
from gz.msgs.clock_pb2 import Clock
from gz.msgs.double_pb2 import Double
from gz.msgs.model_pb2 import Model
from gz.msgs.world_control_pb2 import WorldControl
from gz.transport import Node, SubscribeOptions

# Seconds. A paused world repeats itself every millisecond, which is costly to pass on in Python.
REPEAT_PERIOD = 0.02


def _nanoseconds(stamp: Any) -> int:
    return stamp.sec * 10**9 + stamp.nsec


def _clock_fields(message: Clock) -> tuple:
    return (_nanoseconds(message.sim),)


def _model_fields(message: Model) -> tuple:
    joints = message.joint
    return (
        _nanoseconds(message.header.stamp),
        [joint.name for joint in joints],
        [joint.axis1.position for joint in joints],
        [joint.axis1.velocity for joint in joints],
        [joint.axis1.force for joint in joints],
    )


READERS = {"gz.msgs.Clock": (Clock, _clock_fields), "gz.msgs.Model": (Model, _model_fields)}


class Relay:
    """Does on gz-transport what the other end of a connection asks."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._node = Node()
        self._publishers: dict[str, Any] = {}
        # gz-transport calls back from a thread of its own.
        self._sending = threading.Lock()

    def subscribe(self, topic: str, type_name: str, rate: int | None = None) -> None:
        """Pass on a topic's messages, or `rate` a second. Most of a pause's repeats are dropped."""
        kind, read = READERS[type_name]
        previous = None
        repeat_at = 0.0

        def pass_on(message: Any) -> None:
            nonlocal previous, repeat_at
            fields = read(message)
            if fields != previous or time.monotonic() >= repeat_at:
                self._send(topic, fields)
                previous = fields
                repeat_at = time.monotonic() + REPEAT_PERIOD

        options = SubscribeOptions()
        if rate is not None:
            options.msgs_per_sec = rate
        self._node.subscribe(kind, topic, pass_on, options)

    def advertise(self, topic: str) -> None:
        """Offer a topic of numbers."""
        self._publishers[topic] = self._node.advertise(topic, Double)

    def publish(self, topic: str, value: float) -> None:
        """Send a number on a topic that was advertised."""
        self._publishers[topic].publish(Double(data=value))

    def is_heard(self, topic: str) -> None:
        """Answer whether a topic that was advertised has a subscriber."""
        self._send(None, self._publishers[topic].has_connections())

    def control(self, world: str, fields: dict[str, Any], seconds: float) -> None:
        """Send a `WorldControl`, and answer whether the world accepted it within `seconds`."""
        service = f"/world/{world}/control"
        is_answered, answer = self._node.request(
            service, WorldControl(**fields), WorldControl, Boolean, round(1000 * seconds)
        )
        self._send(None, is_answered and answer.data)

    def _send(self, topic: str | None, content: Any) -> None:
        with self._sending:
            self._connection.send((topic, content))


def main() -> None:
    """Serve until the other end closes."""
    connection = Connection(int(sys.argv[1]))
    relay = Relay(connection)
    while True:
        try:
            method, arguments = connection.recv()
        except (EOFError, ConnectionError):
            # An orderly exit would wait for gz-transport's threads, which wait for Python.
            os._exit(0)
        getattr(relay, method)(*arguments)


if __name__ == "__main__":
    main()
