"""The simulated plant node."""

import math
import os
import sys
import time

import numpy as np
from rclpy.time import Time
from rosgraph_msgs.msg import Clock
from std_msgs.msg import Float64MultiArray

from safe_rlmpc_ros.loop.protocol.tick import Tick
from safe_rlmpc_ros.nodes.common.diagnostics import Diagnosis, Diagnostics
from safe_rlmpc_ros.nodes.common.protocol_topics import TOPICS
from safe_rlmpc_ros.nodes.common.schedule import SchedulePublisher
from safe_rlmpc_ros.nodes.common.settings import Settings
from safe_rlmpc_ros.nodes.common.signal_topics import SignalPublisher, subscribe_signals
from safe_rlmpc_ros.nodes.common.spin import ServedNode, serve, steady_timer
from safe_rlmpc_ros.nodes.processes import PEER_TIMEOUT
from safe_rlmpc_ros.nodes.processes.isolation import is_isolated, shared_topic_error
from safe_rlmpc_ros.nodes.scene.simulated import ScenePublisher
from safe_rlmpc_ros.simulation.plant import Plant

# Seconds until an unanswered state is sent again, as to a controller that has just started.
RESEND_AFTER = 0.25
FRAME = "odom"


class PlantNode(ServedNode):
    """Steps the problem's model once for each command, and no faster than `speed` allows.

    Subscribes: the problem's command topics.
    Publishes: its state topics, `/clock`, `/diagnostics`; for a schedule, `target` and the
    desired topics; any topics of the scene.
    """

    def __init__(self) -> None:
        super().__init__("plant")
        self._settings = Settings(self, ("seed", "speed"))
        problem = self._settings.load_problem()
        self._problem = problem
        self._plant = Plant(problem, self._settings["seed"])
        self._command: dict[int, float] = {}
        self._steps = 0
        self._started = time.monotonic()
        self._is_waiting = True
        self._sent = -math.inf
        self._due = -math.inf
        self.diagnostics = Diagnostics(self, lambda: Diagnosis("running", {"steps": self._steps}))
        self._clock_publisher = self.create_publisher(Clock, "/clock", 10)
        self._states = SignalPublisher(self, problem, "state", FRAME)
        # A discovery server tells a node only of its own topics, so this one is joined to count.
        self._peers = self.create_publisher(Float64MultiArray, TOPICS[Tick], 1)
        self._schedule = SchedulePublisher(self, problem)
        self._scene = ScenePublisher(self, problem, self._plant.world)
        subscribe_signals(self, self.diagnostics, problem, "command", self._on_command)
        self._pace = steady_timer(self, 1.0, self._step)
        self._pace.cancel()
        steady_timer(self, 0.1, self._on_timer)

    def _on_command(self, entries: dict[int, float], _: float | None) -> None:
        if self._sent == -math.inf:
            return
        self._command.update(entries)
        if len(self._command) == len(self._problem.inputs):
            self._pace.timer_period_ns = int(1e9 * max(self._due - time.monotonic(), 1e-6))
            self._pace.reset()

    def _step(self) -> None:
        self._pace.cancel()
        command = self._command
        self._command = {}
        self._plant.step(np.array([command[index] for index in sorted(command)]))
        self._steps += 1
        period = self._problem.sample_time / self._settings["speed"]
        self._due = max(self._due + period, time.monotonic() + period / 2)
        self._publish()

    def _publish(self) -> None:
        self._sent = time.monotonic()
        if self._scene.request_limits(when_set=self._publish):
            return
        # Time starts one sample in, because a stamp of zero means none.
        stamp = round((self._steps + 1) * self._problem.sample_time * 1e9)
        self._schedule.publish(self._steps, stamp)
        self._scene.publish(self._plant.state, stamp)
        self._clock_publisher.publish(Clock(clock=Time(nanoseconds=stamp).to_msg()))
        self._states.publish(self._plant.measurement.tolist(), stamp)

    def _require_no_robot(self) -> None:
        """End the simulation if a robot has come up since it started."""
        for signal in self._problem.signals.state:
            topic = self.resolve_topic_name(signal.topic)
            if self.count_publishers(topic) > 1:
                raise shared_topic_error(topic, os.environ)

    def _on_timer(self) -> None:
        if is_isolated():
            self._require_no_robot()
        now = time.monotonic()
        has_peers = self._peers.get_subscription_count() >= 2 and self._schedule.is_heard
        if has_peers:
            self._is_waiting = False
        elif self._is_waiting and now - self._started > PEER_TIMEOUT:
            self._is_waiting = False
            self.get_logger().warning("starting without the learner or the supervisor")
        is_ready = self._states.is_heard and self._scene.is_heard and not self._is_waiting
        if is_ready and self._pace.is_canceled() and now - self._sent > RESEND_AFTER:
            self._publish()
        self.diagnostics.publish_if_due()


def main() -> int:
    """Run the node."""
    return serve(PlantNode)


if __name__ == "__main__":
    sys.exit(main())
