"""The switch protocol's topics."""

from array import array
from collections.abc import Callable, Iterable
from typing import Any

from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from rclpy.subscription import Subscription
from std_msgs.msg import Float64MultiArray, MultiArrayDimension, String

from safe_rlmpc_ros.loop.protocol import codec
from safe_rlmpc_ros.loop.protocol.messages import Briefing, Message, Proposal, Status, Verdict
from safe_rlmpc_ros.loop.protocol.tick import SIMULATED, Tick
from safe_rlmpc_ros.nodes.common.diagnostics import Diagnostics
from safe_rlmpc_ros.nodes.common.topics import flush, subscribe
from safe_rlmpc_ros.problem.schema import Problem

TOPICS: dict[type, str] = {
    Tick: "transition",
    Status: "status",
    Proposal: "proposal",
    Verdict: "verdict",
    Briefing: "briefing",
}
# Every queue keeps the last few and drops the oldest, so no reader can hold a writer up.
_QOS = {
    Tick: QoSProfile(depth=1000),
    Status: QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL),
}
_DEFAULT_QOS = QoSProfile(depth=10)


class ProtocolTopics:
    """One role's ends of the protocol's topics.

    Args:
        sends: The kinds of message that the role publishes.
        reads: The kinds that it subscribes to, each handed to `callback`.
    """

    def __init__(
        self,
        node: Node,
        diagnostics: Diagnostics,
        problem: Problem,
        sends: Iterable[type],
        reads: Iterable[type],
        callback: Callable[[Message], None],
    ) -> None:
        self._node = node
        self._problem = problem
        self._callback = callback
        self._numbers = Float64MultiArray()
        self._lasting_labels: list[str] = []
        self._publishers = {
            kind: node.create_publisher(_carrier(kind), TOPICS[kind], _QOS.get(kind, _DEFAULT_QOS))
            for kind in sends
        }
        self._subscriptions = [self._subscribe(diagnostics, kind) for kind in reads]

    def mark_simulated(self) -> None:
        """Label each transition from now on, so that a bag of them is not taken for a robot's."""
        self._lasting_labels = [SIMULATED]

    def send(self, messages: Iterable[Message]) -> None:
        """Publish each message on its topic."""
        for message in messages:
            carrier: Any = self._numbers
            if isinstance(message, Tick):
                carrier.data = array("d", message.to_array())
                self._label(self._lasting_labels + message.labels)
            else:
                carrier = String(data=codec.encode(message, self._problem))
            self._publishers[type(message)].publish(carrier)

    def readers(self, kind: type) -> int:
        """Return how many subscriptions are matched to our publisher of `kind`."""
        return int(self._publishers[kind].get_subscription_count())

    def close(self) -> None:
        """Deliver what was sent, and leave the topics."""
        flush(self._publishers.values())
        for publisher in self._publishers.values():
            self._node.destroy_publisher(publisher)
        for subscription in self._subscriptions:
            self._node.destroy_subscription(subscription)

    def _label(self, labels: list[str]) -> None:
        layout = self._numbers.layout
        # They seldom change, and making them takes longer than the rest of the message.
        if labels != _labels_of(layout):
            layout.dim = [MultiArrayDimension(label=label) for label in labels]

    def _subscribe(self, diagnostics: Diagnostics, kind: Any) -> Subscription:
        def on_message(carrier: Any) -> None:
            if kind is not Tick:
                return self._callback(codec.decode(carrier.data, kind, self._problem))
            tick = Tick.from_array(carrier.data, self._problem, _labels_of(carrier.layout))
            tick.require_origin(self._problem)
            return self._callback(tick)

        qos = _QOS.get(kind, _DEFAULT_QOS)
        limit = codec.max_length(self._problem)
        return subscribe(
            self._node, diagnostics, _carrier(kind), TOPICS[kind], qos, on_message, limit
        )


def _labels_of(layout: Any) -> list[str]:
    return [dimension.label for dimension in layout.dim]


def _carrier(kind: type) -> Any:
    return Float64MultiArray if kind is Tick else String
