"""The problem's `signals` as live topics: vectors in, vectors out."""

import importlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy
from rclpy.subscription import Subscription

from safe_rlmpc_ros.errors import MessageError, ProblemError
from safe_rlmpc_ros.nodes.common.diagnostics import Diagnostics
from safe_rlmpc_ros.nodes.common.topics import flush, subscribe
from safe_rlmpc_ros.problem.attitude.quaternions import LONGEST, SHORTEST, Quaternions
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.problem.signals.mapping import Signal
from safe_rlmpc_ros.problem.signals.paths import parse_path
from safe_rlmpc_ros.problem.signals.reader import SignalReader, header_stamp
from safe_rlmpc_ros.problem.signals.rounding import Rounding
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

    @property
    def is_stamped(self) -> bool:
        """Whether its messages have a header."""
        return hasattr(self.kind, "header")

    @property
    def is_shared(self) -> bool:
        """Whether fields are found by name, so that each publisher may send only some of them."""
        paths = (parse_path(path) for _, signal in self.signals for path in signal.fields)
        return any(isinstance(step.key, str) for path in paths for step in path)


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
    on_pose: Callable[[Any], None] | None = None,
) -> list[Subscription]:
    """Subscribe to the topics of one key of `signals`, whatever their reliability.

    `callback` gets the entries of the vector that a message holds, by index, and its stamp. Before
    that, `on_pose` gets each message with a header that the vector's first position comes from.
    """

    def listen(channel: _Channel) -> Subscription:
        readers = [(start, SignalReader(signal)) for start, signal in channel.signals]
        is_pose = channel is pose_channel and channel.is_stamped

        def on_message(message: Any) -> None:
            entries = {
                index: value
                for start, reader in readers
                for index, value in enumerate(reader.read(message), start)
                if value is not None
            }
            _require_attitudes(channel.topic, entries, quaternions)
            if is_pose and on_pose is not None:
                on_pose(message)
            if entries:
                stamp = header_stamp(message)
                callback(entries, None if stamp is None else stamp / 1e9)

        depth = SHARED_DEPTH if channel.is_shared else 1
        qos = QoSProfile(depth=depth, reliability=ReliabilityPolicy.BEST_EFFORT)
        return subscribe(node, diagnostics, channel.kind, channel.topic, qos, on_message)

    quaternions = problem.sensed_quaternions if side == "state" else ()
    channels = _channels(problem, side)
    pose_channel = next((channel for channel in channels if channel.has_position), None)
    return [listen(channel) for channel in channels]


def _require_attitudes(topic: str, entries: dict[int, float], quaternions: Quaternions) -> None:
    """Raise `MessageError` if a message holds a whole quaternion that is far from unit length."""
    for places in quaternions:
        if all(place in entries for place in places):
            length = math.hypot(*(entries[place] for place in places))
            if not SHORTEST <= length <= LONGEST:
                raise MessageError(f"{topic}: a quaternion of length {length:.3g} is no attitude")


class SignalPublisher:
    """Publishes a vector on one side's topics, stamped where there is a header.

    A message that holds a position is given the frame `frame`. A command is rounded so that it
    keeps its limits in a float32 or an integer too.

    Raises:
        ProblemError: If a field cannot be written, so that this shows before the first command.
    """

    def __init__(self, node: Node, problem: Problem, side: str, frame: str = "") -> None:
        self._node = node
        self._clock = node.get_clock()
        channels = _channels(problem, side)
        try:
            writers = [_ChannelWriter(channel, frame) for channel in channels]
        except MessageError as error:
            raise ProblemError(f"{problem.source}: signals.{side}: {error}") from None
        self._rounding = None
        if side == "command":
            types = {index: name for writer in writers for index, name in writer.types.items()}
            self._rounding = Rounding([types[index] for index in sorted(types)], problem.limits)
        self._publishers = [node.create_publisher(c.kind, c.topic, 10) for c in channels]
        stamped = [channel.is_stamped for channel in channels]
        self._outlets = list(zip(self._publishers, writers, stamped, strict=True))

    @property
    def is_heard(self) -> bool:
        """Whether every topic has a subscriber."""
        return all(publisher.get_subscription_count() for publisher in self._publishers)

    def publish(self, values: Sequence[float], stamp: int | None = None) -> None:
        """Publish `values`, stamped with `stamp` in nanoseconds or else with the node's clock."""
        if self._rounding is not None:
            values = self._rounding(values)
        for publisher, writer, is_stamped in self._outlets:
            when = (stamp or self._clock.now().nanoseconds) if is_stamped else None
            publisher.publish(writer.write(values, when))

    def close(self) -> None:
        """Deliver what was sent, and leave the topics."""
        flush(self._publishers)
        for publisher in self._publishers:
            self._node.destroy_publisher(publisher)


class _ChannelWriter:
    """Makes one channel's messages.

    Attributes:
        types: The type of each of its fields, by the index in the whole vector.
    """

    def __init__(self, channel: _Channel, frame: str) -> None:
        self._message = channel.kind()
        if channel.has_position and channel.is_stamped:
            self._message.header.frame_id = frame
        paths = {
            index: path
            for start, signal in channel.signals
            for index, path in enumerate(signal.fields, start)
        }
        # One writer for the topic, so that the angles of a quaternion combine across entries.
        _, first_signal = channel.signals[0]
        signal = replace(first_signal, fields=tuple(paths.values()))
        self._writer = SignalWriter(signal, _empty_message)
        self._writer.write(self._message, [0.0] * len(paths))
        self.types = dict(zip(paths, self._writer.types(self._message), strict=True))

    def write(self, values: Sequence[float], stamp: int | None) -> Any:
        """Return the message for the whole vector, and any stamp in nanoseconds."""
        message = self._message
        if stamp is not None:
            message.header.stamp.sec, message.header.stamp.nanosec = divmod(stamp, 10**9)
        return self._writer.write(message, [values[index] for index in self.types])


def _empty_message(name: str) -> Any:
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
