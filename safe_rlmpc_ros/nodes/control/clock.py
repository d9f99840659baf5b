"""The controller's clock: the wall clock, or with `use_sim_time` the one on `/clock`."""

import time
from collections.abc import Callable

from rclpy.clock import JumpThreshold
from rclpy.duration import Duration
from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy
from rclpy.subscription import Subscription
from rosgraph_msgs.msg import Clock

TOPIC = "/clock"


class NodeClock:
    """Tells a simulated clock that has not been heard yet from one that says zero.

    rclpy reports zero for both. A state that overtook the first message on `/clock` would then be
    timed at zero, however late the simulation is. So this listens for that first message itself.

    Args:
        node: The controller's node.
        on_move: Is called with the simulated time in seconds, whenever that has moved.

    Attributes:
        is_simulated: Whether the node follows `/clock`.
    """

    def __init__(self, node: Node, on_move: Callable[[float], None]) -> None:
        self._node = node
        self._clock = node.get_clock()
        self._on_move = on_move
        self._has_said_zero = False
        self._first_message: Subscription | None = None
        self.is_simulated = bool(node.get_parameter("use_sim_time").value)
        if self.is_simulated:
            newest = QoSProfile(depth=1, reliability=ReliabilityPolicy.BEST_EFFORT)
            self._first_message = node.create_subscription(Clock, TOPIC, self._on_first, newest)
        any_move = JumpThreshold(
            min_forward=Duration(nanoseconds=1), min_backward=Duration(nanoseconds=-1)
        )
        self._jumps = self._clock.create_jump_callback(any_move, post_callback=self._on_jump)

    @property
    def has_publisher(self) -> bool:
        """Whether something offers a simulated clock."""
        return bool(self._node.count_publishers(self._node.resolve_topic_name(TOPIC)))

    def now(self) -> float | None:
        """Return the time in seconds, or `None` until a simulated clock has been heard."""
        if not self.is_simulated:
            return time.time()
        nanoseconds: int = self._clock.now().nanoseconds
        return nanoseconds / 1e9 if nanoseconds or self._has_said_zero else None

    def close(self) -> None:
        """Stop following the clock."""
        self._jumps.unregister()
        self._stop_listening()

    def _on_first(self, message: Clock) -> None:
        self._stop_listening()
        if message.clock.sec == message.clock.nanosec == 0 and self.now() is None:
            self._has_said_zero = True
            self._on_move(0.0)

    def _on_jump(self, _: object) -> None:
        nanoseconds = self._clock.now().nanoseconds
        # A reset takes the clock back to zero.
        self._has_said_zero |= nanoseconds == 0
        self._on_move(nanoseconds / 1e9)

    def _stop_listening(self) -> None:
        if self._first_message is not None:
            self._node.destroy_subscription(self._first_message)
            self._first_message = None
