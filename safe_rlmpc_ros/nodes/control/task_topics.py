"""What the controller is asked to do: the topics of targets, trajectories and desired commands."""

import time

import numpy as np
from numpy.typing import ArrayLike
from rclpy.node import Node
from rclpy.qos import QoSProfile

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import MessageError, ProblemError
from safe_rlmpc_ros.loop.controller import Controller
from safe_rlmpc_ros.loop.protocol.tick import Tick
from safe_rlmpc_ros.mpc.family import family_of
from safe_rlmpc_ros.nodes.common.diagnostics import Diagnostics
from safe_rlmpc_ros.nodes.common.signal_topics import message_class, subscribe_signals
from safe_rlmpc_ros.nodes.common.topics import subscribe_bytes, subscribe_targets
from safe_rlmpc_ros.nodes.control.clock import NodeClock
from safe_rlmpc_ros.nodes.control.trajectories import DEPTH, TrajectoryQueue
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.problem.signals.mapping import TrajectorySignal
from safe_rlmpc_ros.timing.desired import DesiredCommand
from safe_rlmpc_ros.timing.frames.locator import Locator
from safe_rlmpc_ros.timing.sampler import Sample

# A command waits for a new trajectory for this share of a sample. On a simulated clock it is a
# share of the time-outs, so that a run in lockstep does not depend on the machine's speed.
PATIENCE = 0.1
LONGEST_WAIT = 0.5
# A state's stamp that is further from the node's clock than this, in seconds, is on another clock.
SAME_CLOCK = 1.0


class TaskTopics:
    """Passes each request on to the controller. Call `prepare` before each `act`.

    The latest request counts. But a desired command is never cut short: a target or a trajectory
    waits for it to expire, and is dropped if another comes first.

    Attributes:
        requests: How many targets, trajectories and desired commands have been taken. Whoever
            steers the controller by other means has been replaced when this grows.
    """

    def __init__(
        self,
        node: Node,
        diagnostics: Diagnostics,
        controller: Controller,
        clock: NodeClock,
        locator: Locator,
    ) -> None:
        self._node = node
        self._diagnostics = diagnostics
        self._controller = controller
        problem = controller.problem
        self._problem = problem
        self._now = clock.now
        self._is_simulated = clock.is_simulated
        self._state: Array | None = None
        self._waiting_target: ArrayLike | None = None
        self._desired: DesiredCommand | None = None
        self._queue: TrajectoryQueue | None = None
        self._locator = locator
        self.requests = 0
        _require_usable(node, problem)
        self._subscriptions = [subscribe_targets(node, diagnostics, self._on_target)]
        if problem.signals.trajectory is not None:
            self._subscribe_trajectories(problem.signals.trajectory)
        if problem.signals.desired:
            self._desired = DesiredCommand(len(problem.inputs), problem.safety.desired_timeout)
            self._subscriptions += subscribe_signals(
                node, diagnostics, problem, "desired", self._on_desired
            )
            # A robot that waits for its driver must not set off for the file's target.
            controller.stop()

    def prepare(self, sample: Sample) -> Array | None:
        """Return this sample's desired command, or else start any request that waits."""
        desired = self._fresh_desired()
        if desired is not None:
            return desired
        if self._waiting_target is not None:
            self._controller.set_target(self._waiting_target)
            self._waiting_target = None
        if self._queue is not None and not self._queue.is_empty:
            self._start_trajectories(self._queue, sample)
        return None

    def watch(self) -> None:
        """Report unusable trajectories, also while no sample comes."""
        if self._queue is not None:
            for error in self._queue.failures():
                self._refuse(error)

    def on_tick(self, tick: Tick) -> None:
        """Note the state, for the entries that no sensor gives and for the count of turns."""
        self._state = tick.state[: len(self._problem.states)]

    def cancel(self) -> None:
        """End a trajectory or the filtering, so that neither resumes at a later activation."""
        self.drop_waiting()
        if self._desired is not None or self._controller.task.rows_left:
            self._controller.stop()

    def drop_waiting(self) -> None:
        """Forget the targets and trajectories that have not started, since a request is newer."""
        self._waiting_target = None
        if self._queue is not None:
            self._queue.clear()

    def close(self) -> None:
        """Leave the topics."""
        for subscription in self._subscriptions:
            self._node.destroy_subscription(subscription)
        if self._queue is not None:
            self._queue.close()

    def _subscribe_trajectories(self, signal: TrajectorySignal) -> None:
        problem = self._problem
        try:
            kind = message_class(signal.type)
        except MessageError as error:
            raise ProblemError(f"{problem.source}: signals.trajectory: {error}") from None
        queue = TrajectoryQueue(problem, kind, patience(problem, self._is_simulated))
        self._queue = queue
        # Reliable, since a trajectory is sent once.
        qos = QoSProfile(depth=DEPTH)
        self._subscriptions.append(
            subscribe_bytes(self._node, self._diagnostics, kind, signal.topic, qos, queue.receive)
        )

    def _on_target(self, target: ArrayLike) -> None:
        self._controller.set_target(target)
        self.requests += 1
        self.drop_waiting()
        if self._fresh_desired() is not None:
            self._waiting_target = target

    def _on_desired(self, entries: dict[int, float], stamp: float | None) -> None:
        assert self._desired is not None
        now = self._now()
        age = 0.0 if stamp is None or now is None else now - stamp
        self._desired.receive(entries, age, self._ageing_time())
        self.requests += 1
        self.drop_waiting()

    def _fresh_desired(self) -> Array | None:
        return None if self._desired is None else self._desired.at(self._ageing_time())

    def _ageing_time(self) -> float:
        return (self._now() or 0.0) if self._is_simulated else time.monotonic()

    def _start_trajectories(self, queue: TrajectoryQueue, sample: Sample) -> None:
        now = self._now()
        if now is None or abs(now - sample.time) < SAME_CLOCK:
            now = sample.time
        queue.start(self.present(sample), now, self._locator)
        while queue.is_ready:
            try:
                rows = queue.take(now)
                if rows is None:
                    self._controller.stop()
                else:
                    self._controller.set_trajectory(rows)
                self.requests += 1
            except Exception as error:
                self._refuse(error)

    def _refuse(self, error: Exception) -> None:
        assert self._problem.signals.trajectory is not None
        self._diagnostics.refuse(self._problem.signals.trajectory.topic, error)

    def present(self, sample: Sample) -> Array:
        """Return the state, shape (n,): what was measured, and else the last estimate."""
        problem = self._problem
        target = self._problem.cost.state_target
        state = np.array(target if self._state is None else self._state)
        state[problem.sensed_indices] = sample.state
        angles = problem.wrapping
        if angles is None:
            return state
        if self._state is None:
            return angles.first_state(state, target)
        return angles.next_state(state, self._state)


def patience(problem: Problem, is_simulated: bool) -> float:
    """Return the seconds for which a command may wait for a worker to finish with a message."""
    timeout = min(problem.safety.state_timeout, problem.safety.command_timeout)
    return min(PATIENCE * (timeout if is_simulated else problem.sample_time), LONGEST_WAIT)


def _require_usable(node: Node, problem: Problem) -> None:
    signals = problem.signals
    if (signals.desired or signals.trajectory) and family_of(problem).steering is None:
        key = "desired" if signals.desired else "trajectory"
        raise ProblemError(
            f"{problem.source}: signals.{key}: an MPC of kind {problem.mpc.kind} has no reference "
            "to move. Use kind: tube, or leave this key out."
        )
    # Names that differ in the file can still meet through a namespace or a remapping.
    commands = {node.resolve_topic_name(signal.topic) for signal in signals.command}
    for signal in signals.desired:
        topic = node.resolve_topic_name(signal.topic)
        if topic in commands:
            raise ProblemError(
                f"{problem.source}: signals.desired: {topic} is the command's topic, so the "
                "filter would hear itself and be bypassed. Have the source publish on another."
            )
