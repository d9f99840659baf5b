"""The measured cost, from the topic that `signals.cost` names."""

from rclpy.node import Node

from safe_rlmpc_ros.errors import MessageError
from safe_rlmpc_ros.loop.protocol.tick import LARGEST_STATE
from safe_rlmpc_ros.nodes.common.diagnostics import Diagnostics
from safe_rlmpc_ros.nodes.common.signal_topics import subscribe_signals
from safe_rlmpc_ros.problem.schema import Problem


class CostTopic:
    """Averages the readings between two samples. A sample never waits for one.

    Attributes:
        readings: How many have come in all.
    """

    def __init__(self, node: Node, diagnostics: Diagnostics, problem: Problem) -> None:
        self._sum = 0.0
        self._count = 0
        self.readings = 0
        self.subscriptions = subscribe_signals(node, diagnostics, problem, "cost", self._on_cost)

    def take(self) -> float | None:
        """Return the mean of the readings since the last call, if there were any."""
        total = self._sum
        count = self._count
        self._sum = 0.0
        self._count = 0
        return total / count if count else None

    def _on_cost(self, entries: dict[int, float], _: float | None) -> None:
        if abs(entries[0]) > LARGEST_STATE:
            raise MessageError(f"a cost is out of range: {entries[0]:g}")
        self._sum += entries[0]
        self._count += 1
        self.readings += 1
