"""The problem's `signals` as live topics: vectors in, vectors out."""

import importlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy
from rclpy.subscription import Subscription

from safe_rlmpc_ros.errors import MessageError, ProblemError
from safe_rlmpc_ros.nodes.common.diagnostics import Diagnostics
from safe_rlmpc_ros.nodes.common.topics import flush, subscribe
from safe_rlmpc_ros.problem.schema import Problem, Signal
from safe_rlmpc_ros.problem.signals import SignalReader, SignalWriter, header_stamp, parse_path

# Publishers that each send some of the joints share one queue. Otherwise only the newest matters.
SHARED_DEPTH = 16


@dataclass(frozen=True)
class _Channel:
    """One topic, with each signal on it and the index at which its fields start in the vector."""

    topic: str
    kind: Any
    signals: list[tuple[int, Signal]]


def message_class(name: str) -> Any:
    """Return the class of a type named `package/msg/Type`."""
    package, _, kind = name.split("/")
    try:
        found = getattr(importlib.import_module(f"{package}.msg"), kind)
        found.get_fields_and_field_types()
    except (ImportError, AttributeError):
        raise MessageError(
            f"the message type {name} is not installed. Check its spelling, and source the "
            "workspace that holds it."
        ) from None
    return found


def subscribe_signals(
    node: Node,
    diagnostics: Diagnostics,
    problem: Problem,
    side: str,
    callback: Callable[[dict[int, float], float | None], None],
) -> list[Subscription]:
    """Subscribe to the `state` or the `command` topics, whatever their publishers' reliability.

    `callback` gets the entries of the vector that a message holds, by index, and its stamp.
    """

    def listen(channel: _Channel) -> Subscription:
        readers = [(start, SignalReader(signal)) for start, signal in channel.signals]
        is_stamped = hasattr(channel.kind, "header")

        def on_message(message: Any) -> None:
            entries = {
                index: value
                for start, reader in readers
                for index, value in enumerate(reader.read(message), start)
                if value is not None
            }
            if entries:
                stamp = header_stamp(message) if is_stamped else None
                callback(entries, None if stamp is None else stamp / 1e9)

        paths = (parse_path(path) for _, signal in channel.signals for path in signal.fields)
        is_shared = any(isinstance(step.key, str) for path in paths for step in path)
        qos = QoSProfile(
            depth=SHARED_DEPTH if is_shared else 1, reliability=ReliabilityPolicy.BEST_EFFORT
        )
        return subscribe(node, diagnostics, channel.kind, channel.topic, qos, on_message)

    return [listen(channel) for channel in _channels(problem, side)]


class SignalPublisher:
    """Publishes a vector on the `state` or the `command` topics, stamped where there is a header.

    Raises:
        ProblemError: If a field cannot be written, so that this shows before the first command.
    """

    def __init__(self, node: Node, problem: Problem, side: str) -> None:
        self._node, self._outlets = node, []
        prepared = []
        for channel in _channels(problem, side):
            message = channel.kind()
            writers = [
                (start, start + len(signal.fields), SignalWriter(signal, _empty))
                for start, signal in channel.signals
            ]
            try:
                for start, end, writer in writers:
                    writer.write(message, [0.0] * (end - start))
            except MessageError as error:
                raise ProblemError(f"{problem.source}: signals.{side}: {error}") from None
            prepared.append((channel, message, writers))
        for channel, message, writers in prepared:
            publisher = node.create_publisher(channel.kind, channel.topic, 10)
            self._outlets.append((publisher, message, writers, hasattr(message, "header")))

    @property
    def is_heard(self) -> bool:
        """Whether every topic has a subscriber."""
        return all(publisher.get_subscription_count() for publisher, *_ in self._outlets)

    def publish(self, values: Sequence[float], stamp: Any = None) -> None:
        """Publish `values`, stamped with `stamp` or else with the node's clock."""
        for publisher, message, writers, is_stamped in self._outlets:
            for start, end, writer in writers:
                writer.write(message, values[start:end])
            if is_stamped:
                message.header.stamp = stamp or self._node.get_clock().now().to_msg()
            publisher.publish(message)

    def close(self) -> None:
        """Deliver what was sent, and leave the topics."""
        flush(publisher for publisher, *_ in self._outlets)
        for publisher, *_ in self._outlets:
            self._node.destroy_publisher(publisher)


def _empty(name: str) -> Any:
    return message_class(name)()


def _channels(problem: Problem, side: str) -> list[_Channel]:
    channels: dict[str, _Channel] = {}
    start = 0
    for signal in getattr(problem.signals, side):
        try:
            kind = message_class(signal.type)
            channel = channels.setdefault(signal.topic, _Channel(signal.topic, kind, []))
            if channel.kind is not kind:
                raise MessageError(f"{signal.topic} is given two types")
        except MessageError as error:
            raise ProblemError(f"{problem.source}: signals.{side}: {error}") from None
        channel.signals.append((start, signal))
        start += len(signal.fields)
    return list(channels.values())
