"""The topics of `signals.scan` and `signals.obstacles`."""

from functools import partial

from rclpy.qos import QoSProfile, ReliabilityPolicy
from rclpy.serialization import deserialize_message
from rclpy.subscription import Subscription
from visualization_msgs.msg import MarkerArray

from safe_rlmpc_ros.errors import MessageError, ProblemError, SafeRlmpcError
from safe_rlmpc_ros.loop.control.surroundings import OBSTACLES, SCAN
from safe_rlmpc_ros.mpc.family import require_steering
from safe_rlmpc_ros.nodes.common.diagnostics import Diagnosis
from safe_rlmpc_ros.nodes.common.signal_topics import message_class
from safe_rlmpc_ros.nodes.common.topics import subscribe_bytes
from safe_rlmpc_ros.nodes.control.extension import Extension, Host
from safe_rlmpc_ros.nodes.control.task_topics import patience
from safe_rlmpc_ros.problem.parsing.scene import NO_BODY
from safe_rlmpc_ros.problem.signals.mapping import ScanSignal
from safe_rlmpc_ros.timing.sampler import Sample
from safe_rlmpc_ros.timing.scene import marker_feed
from safe_rlmpc_ros.timing.scene.marker_feed import MarkerFeed
from safe_rlmpc_ros.timing.scene.scan_feed import ScanFeed

# Unless the file gives `safety.scene_timeout`, it is the longer of these. A 5 Hz lidar fits in it.
TIMEOUT_SECONDS = 1.0
TIMEOUT_SAMPLES = 5
MAX_SCAN_BYTES = 2**25


class SceneTopics(Extension):
    """Gives the controller the newest scene before each sample. It stands still without one."""

    def __init__(self, host: Host) -> None:
        problem = host.controller.problem
        signals = problem.signals
        surroundings = host.controller.surroundings
        sources = {SCAN: signals.scan, OBSTACLES: signals.obstacles}
        required = tuple(name for name, signal in sources.items() if signal is not None)
        if not problem.dimension:
            raise ProblemError(f"{problem.source}: signals.{required[0]}: {NO_BODY}")
        require_steering(problem)
        surroundings.required = required
        if surroundings.timeout is None:
            surroundings.timeout = max(TIMEOUT_SECONDS, TIMEOUT_SAMPLES * problem.sample_time)
        self._host = host
        self._poses = host.locator.poses
        # On the wall clock no command waits. A run in lockstep must not depend on a thread's speed.
        self._patience = patience(problem, is_simulated=True) if host.clock.is_simulated else 0.0
        self._is_active = False
        self._subscriptions: list[Subscription] = []
        self._scans = None if signals.scan is None else self._subscribe_scans(signals.scan)
        self._markers = None
        if signals.obstacles is not None:
            self._markers = self._subscribe_markers(signals.obstacles.topic)

    def on_activate(self) -> None:
        """Start to read scans."""
        self._is_active = True

    def on_state(self, entries: dict[int, float], stamp: float | None) -> None:
        """Note the robot's pose, also between samples, and place any scan that waited for it."""
        if stamp is not None and self._poses.latest is not None:
            self._poses.add(entries, stamp)
        self.watch()

    def before_sample(self, sample: Sample) -> None:
        """Hand over what has been read."""
        if self._poses.latest is not None and sample.time < self._poses.latest:
            self._forget_poses()
        self._poses.add(dict(enumerate(sample.state)), sample.time)
        for feed in (self._scans, self._markers):
            if feed is not None:
                feed.update(sample.time, self._patience)

    def watch(self) -> None:
        """Place any scan that waited for the worker or for tf2."""
        if self._scans is not None:
            self._scans.poll()

    def on_deactivate(self) -> None:
        """Stop reading scans, since no pose is known for them."""
        self._is_active = False
        self._forget_poses()

    def examine(self, diagnosis: Diagnosis) -> None:
        """Add the figures of the scan that is in force."""
        scan = None if self._scans is None else self._scans.latest
        if scan is None or self._poses.latest is None:
            return
        diagnosis.values["scan age"] = self._poses.latest - scan.time
        diagnosis.values["scan points"] = len(scan.points)
        diagnosis.values["scan margin"] = scan.margin
        diagnosis.values["own points"] = scan.own_points
        if scan.too_close:
            diagnosis.warnings.append(
                "some rays are -Inf, which is too close to measure, so the robot will not move "
                "their way. If they meet the robot itself, filter them out"
            )

    def close(self) -> None:
        """Leave the topics."""
        for subscription in self._subscriptions:
            self._host.node.destroy_subscription(subscription)
        for feed in (self._scans, self._markers):
            if feed is not None:
                feed.close()

    def _forget_poses(self) -> None:
        self._poses.clear()
        if self._scans is not None:
            self._scans.restart()

    def _subscribe_scans(self, signal: ScanSignal) -> ScanFeed:
        host = self._host
        kind = message_class(signal.type)
        feed = ScanFeed(
            problem=host.controller.problem,
            surroundings=host.controller.surroundings,
            locator=host.locator,
            decode=lambda data: deserialize_message(data, kind),
            refuse=partial(self._refuse, signal.topic),
        )
        if host.controller.problem.body is not None and not self._poses.can_turn:
            host.node.get_logger().warning(
                "signals.scan: the states do not give the robot's orientation, so only tf2 can "
                "place a scan while it turns. Name the state heading, or list it in angles"
            )

        def on_scan(data: bytes) -> None:
            if self._is_active:
                feed.receive(data)

        policy = ReliabilityPolicy.RELIABLE if signal.is_reliable else ReliabilityPolicy.BEST_EFFORT
        qos = QoSProfile(depth=1, reliability=policy)
        self._subscriptions.append(
            subscribe_bytes(
                host.node, host.diagnostics, kind, signal.topic, qos, on_scan, MAX_SCAN_BYTES
            )
        )
        return feed

    def _subscribe_markers(self, topic: str) -> MarkerFeed:
        host = self._host
        feed = MarkerFeed(
            problem=host.controller.problem,
            surroundings=host.controller.surroundings,
            locator=host.locator,
            decode=lambda data: deserialize_message(data, MarkerArray),
            refuse=partial(self._refuse, topic),
        )
        # Reliable, since each message changes what the last ones left.
        qos = QoSProfile(depth=marker_feed.DEPTH)
        self._subscriptions.append(
            subscribe_bytes(host.node, host.diagnostics, MarkerArray, topic, qos, feed.receive)
        )
        return feed

    def _refuse(self, topic: str, error: Exception) -> None:
        if isinstance(error, SafeRlmpcError):
            error = MessageError(f"{topic}: a message was not used: {error}")
        self._host.diagnostics.refuse(topic, error)
