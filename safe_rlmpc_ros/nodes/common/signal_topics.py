"""The problem's `signals` as live topics: vectors in, vectors out."""

import importlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy
from rclpy.subscription import Subscription

from safe_rlmpc_ros.errors import MessageError, ProblemError
from safe_rlmpc_ros.nodes.common.diagnostics import Diagnostics
from safe_rlmpc_ros.nodes.common.topics import flush, subscribe
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.problem.signals.mapping import Signal
from safe_rlmpc_ros.problem.signals.paths import parse_path
from safe_rlmpc_ros.problem.signals.reader import SignalReader, header_stamp
from safe_rlmpc_ros.problem.signals.trajectory_fields import POSE_FIELDS, pose_field
from safe_rlmpc_ros.problem.signals.writer import SignalWriter

# Publishers that each send some of the joints share one queue. Otherwise only the newest matters.
SHARED_DEPTH = 16


@dataclass(frozen=True)
class _Channel:
    """One topic, with each signal on it and the index at which its fields start in the vector."""

    topic: str
    kind: Any
    signals: list[tuple[int, Signal]]

    @property
    def has_position(self) -> bool:
        """Whether some field is a coordinate of a pose."""
        paths = (path for _, signal in self.signals for path in signal.fields)
        return any(pose_field(path) in POSE_FIELDS[:3] for path in paths)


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
    on_frame: Callable[[str], None] | None = None,
) -> list[Subscription]:
    """Subscribe to the topics of one key of `signals`, whatever their reliability.

    `callback` gets the entries of the vector that a message holds, by index, and its stamp. Before
    that, `on_frame` gets the frame of each message that the vector's first position comes from.
    """

    def listen(channel: _Channel) -> Subscription:
        readers = [(start, SignalReader(signal)) for start, signal in channel.signals]
        is_stamped = hasattr(channel.kind, "header")
        has_frame = is_stamped and channel is pose_channel

        def on_message(message: Any) -> None:
            if has_frame and on_frame is not None:
                on_frame(message.header.frame_id)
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

    channels = _channels(problem, side)
    pose_channel = next((channel for channel in channels if channel.has_position), None)
    return [listen(channel) for channel in channels]


class SignalPublisher:
    """Publishes a vector on one side's topics, stamped where there is a header.

    A message that holds a position is given the frame `frame`.

    Raises:
        ProblemError: If a field cannot be written, so that this shows before the first command.
    """

    def __init__(self, node: Node, problem: Problem, side: str, frame: str = "") -> None:
        self._node, self._outlets = node, []
        prepared = []
        for channel in _channels(problem, side):
            message = channel.kind()
            if channel.has_position and hasattr(message, "header"):
                message.header.frame_id = frame
            # One writer for the topic, so that the angles of a quaternion combine across entries.
            paths = {
                index: path
                for start, signal in channel.signals
                for index, path in enumerate(signal.fields, start)
            }
            whole = replace(channel.signals[0][1], fields=tuple(paths.values()))
            writer = SignalWriter(whole, _empty)
            try:
                writer.write(message, [0.0] * len(paths))
            except MessageError as error:
                raise ProblemError(f"{problem.source}: signals.{side}: {error}") from None
            prepared.append((channel, message, writer, list(paths)))
        for channel, message, writer, indices in prepared:
            publisher = node.create_publisher(channel.kind, channel.topic, 10)
            self._outlets.append((publisher, message, writer, indices, hasattr(message, "header")))

    @property
    def is_heard(self) -> bool:
        """Whether every topic has a subscriber."""
        return all(publisher.get_subscription_count() for publisher, *_ in self._outlets)

    def publish(self, values: Sequence[float], stamp: Any = None) -> None:
        """Publish `values`, stamped with `stamp` or else with the node's clock."""
        for publisher, message, writer, indices, is_stamped in self._outlets:
            writer.write(message, [values[index] for index in indices])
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
