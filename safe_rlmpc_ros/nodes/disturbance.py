"""The disturbance node, which stands between the controller and a simulator's joint."""

import math
import sys

import numpy as np
from rcl_interfaces.msg import ParameterDescriptor
from rclpy.executors import Executor
from rclpy.qos import QoSProfile, ReliabilityPolicy
from rosgraph_msgs.msg import Clock
from std_msgs.msg import Float64

from safe_rlmpc_ros.errors import ProblemError, SafeRlmpcError
from safe_rlmpc_ros.nodes.common.diagnostics import Diagnosis, Diagnostics
from safe_rlmpc_ros.nodes.common.settings import Settings
from safe_rlmpc_ros.nodes.common.spin import ServedNode, serve, steady_timer
from safe_rlmpc_ros.nodes.common.topics import flush, subscribe
from safe_rlmpc_ros.nodes.processes import DISTURBANCE_BOUND

APPLIED_TOPIC = "applied_force"
DEFAULT_BOUND = DISTURBANCE_BOUND
# In sample times. The controller discards a transition this long, so letting go falsifies none.
HOLD = 2.0


class DisturbanceNode(ServedNode):
    """Adds a seeded force, uniform within `bound` newtons, to each command.

    gz-sim holds the last force for ever. So this node sends zero when it ends, and when commands
    stop for `HOLD` samples of simulated time, which covers a controller that was killed.

    Subscribes: the problem's command topic, `/clock`.
    Publishes: `applied_force`, `/diagnostics`.
    """

    def __init__(self) -> None:
        super().__init__("disturbance")
        settings = Settings(self, ("seed",))
        problem = settings.load_problem()
        command, *others = problem.signals.command
        if others or command.type != "std_msgs/msg/Float64":
            raise ProblemError(
                f"{problem.source}: signals.command: the disturbance is added to one "
                f"std_msgs/msg/Float64, but found {command.type} for {len(problem.inputs)} input(s)"
            )
        if self.resolve_topic_name(command.topic) == self.resolve_topic_name(APPLIED_TOPIC):
            raise ProblemError(
                f"{problem.source}: signals.command: {command.topic} is the disturbance's output. "
                "Name another topic."
            )
        self._bound = self._declare_bound()
        self._hold = HOLD * problem.sample_time
        self._generator = np.random.default_rng(settings["seed"])
        self._force = 0.0
        self._held_since = math.inf
        self._has_clock = False
        self.diagnostics = Diagnostics(self, self._examine)
        self._publisher = self.create_publisher(Float64, APPLIED_TOPIC, 10)
        newest = QoSProfile(depth=1, reliability=ReliabilityPolicy.BEST_EFFORT)
        subscribe(self, self.diagnostics, Clock, "/clock", newest, self._on_clock)
        subscribe(
            self, self.diagnostics, Float64, command.topic, QoSProfile(depth=10), self._on_command
        )
        steady_timer(self, 0.1, self.diagnostics.publish_if_due)

    def close(self, executor: Executor) -> None:
        """Leave no force applied."""
        self._apply(0.0)
        flush([self._publisher])

    def _declare_bound(self) -> float:
        descriptor = ParameterDescriptor(
            description="The largest disturbance, in newtons", read_only=True, dynamic_typing=True
        )
        value: object = self.declare_parameter("bound", DEFAULT_BOUND, descriptor).value
        try:
            # Through text, to refuse true and to accept 1e-3, which YAML 1.1 leaves as text.
            bound = float(str(value))
        except ValueError:
            bound = math.nan
        if not 0 <= bound < math.inf:
            raise SafeRlmpcError(f"bound: expected a force of 0 N or more, but found {value!r}")
        return bound

    def _on_command(self, message: Float64) -> None:
        if not math.isfinite(message.data):
            raise SafeRlmpcError(f"a command of {message.data} is not a finite number")
        self._apply(message.data + self._bound * self._generator.uniform(-1, 1))

    def _on_clock(self, message: Clock) -> None:
        now = message.clock.sec + message.clock.nanosec / 1e9
        self._has_clock = True
        # The wait starts at the first time heard after a command, and again after a reset.
        self._held_since = min(self._held_since, now)
        if self._force and now - self._held_since > self._hold:
            self._apply(0.0)

    def _apply(self, force: float) -> None:
        self._force = force
        self._held_since = math.inf
        self._publisher.publish(Float64(data=force))

    def _examine(self) -> Diagnosis:
        diagnosis = Diagnosis("running", {"bound": self._bound, "applied force": self._force})
        if not self._has_clock:
            diagnosis.warnings.append("no clock is heard, so a stopped controller goes unnoticed")
        if not self._publisher.get_subscription_count():
            diagnosis.warnings.append(f"nothing subscribes to {APPLIED_TOPIC}")
        return diagnosis


def main() -> int:
    """Run the node."""
    return serve(DisturbanceNode)


if __name__ == "__main__":
    sys.exit(main())
