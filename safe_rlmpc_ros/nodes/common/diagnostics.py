"""A node's entry on `/diagnostics`, and its count of refused messages."""

import math
import time
import traceback
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.node import Node

from safe_rlmpc_ros.errors import SafeRlmpcError
from safe_rlmpc_ros.text import printable

PERIOD = 1.0
# How long, in seconds, a passing fault keeps the level raised.
MEMORY = 5.0
MAX_TEXT = 500


@dataclass
class Diagnosis:
    """How a node stands. `summary` is shown when there is no error and no warning."""

    summary: str
    values: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)


class Diagnostics:
    """Publishes what `examine` finds, with the refusals."""

    def __init__(self, node: Node, examine: Callable[[], Diagnosis]) -> None:
        self._node = node
        self._examine = examine
        self._publisher = node.create_publisher(DiagnosticArray, "/diagnostics", 10)
        self._name = f"{node.get_namespace().rstrip('/')}/{node.get_name()}"
        self._refused: Counter[str] = Counter()
        self._causes: dict[str, tuple[float, str]] = {}
        self._logged: dict[str, float] = {}
        self._errors: dict[str, float] = {}
        self._published = -math.inf
        self._condition: object = None

    def refuse(self, topic: str, error: Exception) -> None:
        """Count a message that was not used, and keep the cause."""
        now = time.monotonic()
        cause = _short_text(error)
        self._refused[topic] += 1
        self._causes[topic] = (now, cause)
        if now - self._logged.get(topic, -math.inf) > MEMORY:
            self._logged[topic] = now
            if not isinstance(error, SafeRlmpcError):
                cause += "\n" + "".join(traceback.format_tb(error.__traceback__, -3))
            self._node.get_logger().warning(f"refused on {topic}: {cause}")

    def publish_if_due(self, early: float = 0.0) -> None:
        """Publish once a `PERIOD`, or up to `early` seconds sooner if now is a good moment."""
        if time.monotonic() - self._published >= PERIOD - early:
            self.publish()

    def publish_on_change(self, condition: object) -> None:
        """Publish now if `condition` differs from the last one, so that no fault waits its turn."""
        if condition != self._condition:
            self.publish()
            self._condition = condition

    def publish(self) -> None:
        """Publish now, and log any error that is new."""
        now = time.monotonic()
        diagnosis = self._examine()
        self._published = now
        self._condition = None
        errors = [_short_text(error) for error in diagnosis.errors]
        self._errors = {text: when for text, when in self._errors.items() if now - when < MEMORY}
        for error in errors:
            if error not in self._errors:
                self._node.get_logger().error(error)
            self._errors[error] = now
        recent = [text for when, text in self._causes.values() if now - when < MEMORY]
        faults = errors + diagnosis.warnings + recent
        level = DiagnosticStatus.WARN if faults else DiagnosticStatus.OK
        values = {**diagnosis.values, "refused": sum(self._refused.values())}
        values |= {f"refused on {topic}": count for topic, count in self._refused.items()}
        status = DiagnosticStatus(
            level=DiagnosticStatus.ERROR if errors else level,
            name=self._name,
            hardware_id=self._node.get_namespace(),
            message="; ".join(faults) or diagnosis.summary,
            values=[KeyValue(key=key, value=_shown(value)) for key, value in values.items()],
        )
        message = DiagnosticArray(status=[status])
        message.header.stamp = self._node.get_clock().now().to_msg()
        self._publisher.publish(message)


def _shown(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _short_text(cause: object) -> str:
    """Return text that ROS can carry, although a cause may quote a sender's bytes."""
    return printable(str(cause)[:MAX_TEXT], " ")
