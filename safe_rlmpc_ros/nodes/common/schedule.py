"""`simulation.schedule` on the topics that an operator would use."""

import numpy as np
from rclpy.node import Node
from std_msgs.msg import Float64MultiArray

from safe_rlmpc_ros.nodes.common.signal_topics import SignalPublisher
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.simulation.schedule import SchedulePlayer


class SchedulePublisher:
    """Sends a trajectory as one target a sample, since no message type holds every state."""

    def __init__(self, node: Node, problem: Problem) -> None:
        self._player = SchedulePlayer(problem)
        entries = problem.simulation.schedule
        self._rows = np.zeros((0, len(problem.states)))
        self._first = 0
        self._targets = node.create_publisher(Float64MultiArray, "target", 1) if entries else None
        self._desired: SignalPublisher | None = None
        if any(entry.desired is not None for entry in entries):
            if problem.signals.desired:
                self._desired = SignalPublisher(node, problem, "desired")
            else:
                node.get_logger().warning(
                    "the schedule's desired commands are not sent: add signals.desired"
                )

    @property
    def is_heard(self) -> bool:
        """Whether the controller and the supervisor have subscribed, or there is no schedule."""
        if self._desired is not None and not self._desired.is_heard:
            return False
        return self._targets is None or self._targets.get_subscription_count() >= 2

    def publish(self, sample: int, stamp: int) -> None:
        """Send what the schedule has for a sample, counted from zero, at `stamp` nanoseconds."""
        if self._targets is None:
            return
        cue = self._player.cue(sample)
        if cue.desired is not None and self._desired is not None:
            self._desired.publish(cue.desired.tolist(), stamp)
        if cue.trajectory is not None:
            # Its last row is due when the next entry starts.
            self._rows = cue.trajectory[:-1]
            self._first = sample
        row = sample - self._first
        target = self._rows[row] if row < len(self._rows) else cue.target
        if target is not None:
            self._targets.publish(Float64MultiArray(data=target.tolist()))
