"""The configured controller's topics: a state comes in, its command goes out, then the reports."""

import math
import time
from collections.abc import Callable
from typing import Any

from rclpy.node import Node
from std_msgs.msg import Float64MultiArray

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import SafeRlmpcError
from safe_rlmpc_ros.loop.control.idling import UnseenPlantError
from safe_rlmpc_ros.loop.controller import Controller
from safe_rlmpc_ros.loop.protocol.messages import Briefing, Message, Status, Verdict
from safe_rlmpc_ros.loop.protocol.tick import Tick
from safe_rlmpc_ros.mpc.policy import Mode
from safe_rlmpc_ros.nodes.common.diagnostics import Diagnosis, Diagnostics
from safe_rlmpc_ros.nodes.common.heartbeat import Heartbeat
from safe_rlmpc_ros.nodes.common.protocol_topics import ProtocolTopics
from safe_rlmpc_ros.nodes.common.signal_topics import SignalPublisher, subscribe_signals
from safe_rlmpc_ros.nodes.control.builder import CandidateBuilder
from safe_rlmpc_ros.nodes.control.clock import NodeClock
from safe_rlmpc_ros.nodes.control.cost_topic import CostTopic
from safe_rlmpc_ros.nodes.control.extension import Extension, Host
from safe_rlmpc_ros.nodes.control.statistics import Statistics
from safe_rlmpc_ros.nodes.control.task_topics import TaskTopics
from safe_rlmpc_ros.timing.delivery import Delivery
from safe_rlmpc_ros.timing.frames.locator import Locator
from safe_rlmpc_ros.timing.held_command import HeldCommand
from safe_rlmpc_ros.timing.rules import TimingRules
from safe_rlmpc_ros.timing.sampler import Sample, Sampler

STATUS_PERIOD = 1.0
# While the state is missing the idle command is repeated, in case a driver missed it.
IDLE_PERIOD = 1.0
# A search for a plan that has taken this share of a sample is not taken up again.
PLANNING_SHARE = 0.4


class ControlLoop:
    """Runs a `Controller` on a node. Call `watch` several times in each `safety` time-out.

    Args:
        is_shadow: Read the command topics instead of publishing on them.
        steps: Stop after this many samples, unless zero.
        create_extensions: Returns the extensions that the problem asks for.
    """

    def __init__(
        self,
        node: Node,
        diagnostics: Diagnostics,
        controller: Controller,
        is_shadow: bool,
        steps: int,
        create_extensions: Callable[[Host], list[Extension]],
    ) -> None:
        problem = controller.problem
        self.controller = controller
        self.statistics = Statistics(controller)
        self.locator = Locator(problem)
        self.is_active = False
        self._node = node
        self._diagnostics = diagnostics
        self._steps = steps or math.inf
        self._problem = problem
        self._clock = NodeClock(node, self._on_clock)
        self._is_simulated = self._clock.is_simulated
        self._sampler = Sampler(problem, self._is_simulated, self._on_sample)
        controller.planning_time = None if is_shadow else PLANNING_SHARE * problem.sample_time
        self._delivery = Delivery(problem, self._is_simulated)
        self._builder = CandidateBuilder(controller)
        # When each of these last happened, on the steady clock.
        self._arrived = -math.inf
        self._ticked = -math.inf
        self._reported = -math.inf
        # When the idle command was last sent, or infinity unless it is being repeated.
        self._idled = math.inf
        self._is_overdue = False
        # On a simulated clock: the last command, if it left before it had a subscriber.
        self._unheard: Array | None = None
        self._commands: SignalPublisher | None = None
        self._applied: HeldCommand | None = None
        # These come before the state, so that a request counts in the sample that it came with.
        self.tasks = TaskTopics(node, diagnostics, controller, self._clock, self.locator)
        host = Host(node, diagnostics, controller, self._clock, self.tasks, self.locator)
        try:
            self._extensions = create_extensions(host)
        except SafeRlmpcError:
            # The node lives on after a refused `configure`.
            self.tasks.close()
            self._clock.close()
            raise
        self._heartbeat = Heartbeat(node, problem)
        self._cost = CostTopic(node, diagnostics, problem)
        self._subscriptions = list(self._cost.subscriptions)
        if is_shadow:
            slack = TimingRules(problem.sample_time, problem.safety.jitter).slack
            self._applied = HeldCommand(len(problem.inputs), slack)
            self._advice = node.create_publisher(Float64MultiArray, "shadow_command", 10)
            # These come first, so that a command is read before the state that it led to.
            self._subscriptions += subscribe_signals(
                node, diagnostics, problem, "command", self._on_command
            )
        else:
            self._commands = SignalPublisher(node, problem, "command")
        self._subscriptions += subscribe_signals(
            node, diagnostics, problem, "state", self._on_state, self._on_pose
        )
        self.protocol = ProtocolTopics(
            node,
            diagnostics,
            problem,
            sends=(Tick, Status),
            reads=(Verdict, Briefing),
            callback=self._on_order,
        )
        if controller.monitor.evidence.is_simulated:
            self.protocol.mark_simulated()
        self._send([controller.status()])

    @property
    def is_finished(self) -> bool:
        """Whether the samples that were asked for are done."""
        return self.statistics.ticks >= self._steps

    def activate(self) -> None:
        """Act on states from now on."""
        self._sampler = Sampler(self._problem, self._is_simulated, self._on_sample)
        self._unheard = None
        self.is_active = True
        self._heartbeat.set_active(self._commands is not None)
        for extension in self._extensions:
            extension.on_activate()

    def deactivate(self) -> None:
        """Send the idle command, and then nothing."""
        if self.is_active:
            self.is_active = False
            self._idled = math.inf
            self._command(self.controller.idle())
            self.controller.let_go()
            self.tasks.cancel()
            for extension in self._extensions:
                extension.on_deactivate()
            self._heartbeat.set_active(False)
            self._send([self.controller.status()])

    def watch(self) -> None:
        """Send the idle command if the state has stopped, and keep the status fresh."""
        now = time.monotonic()
        if self._problem.safety.idle_holds:
            self._heartbeat.note_plant(self.controller.idling.last_seen, self.controller.best_guess)
        self._heartbeat.beat()
        self.tasks.watch()
        for extension in self._extensions:
            extension.watch()
        if self._commands is not None:
            self._delivery.on_match(self._commands.is_heard, now)
        if self.is_active:
            if self._unheard is not None and self._is_heard():
                # A plant in lockstep sends no new state until it has had this command.
                self._command(self._unheard)
            self._sampler.poll(now)
            is_overdue = now - self._ticked > self._problem.safety.state_timeout
            # After a stall of our own, a state may still be on its way in.
            is_lost = is_overdue and self._is_overdue and self.controller.mode is not Mode.IDLE
            self._is_overdue = is_overdue
            if is_lost or now - self._idled > IDLE_PERIOD:
                self._command(self.controller.idle())
                self._idled = now
                self._diagnostics.publish()
        if now - self._reported > STATUS_PERIOD:
            self._send([self.controller.status()])

    def examine(self) -> Diagnosis:
        """Return the controller's diagnostics."""
        diagnosis = self.statistics.examine(self._sampler, self.is_active)
        diagnosis.values["watchdog"] = self._heartbeat.is_heard
        if self._problem.cost.measured:
            diagnosis.values["cost readings"] = self._cost.readings
        diagnosis.warnings += self._clock_warnings()
        if self._applied is not None and not self._applied.is_known:
            diagnosis.warnings.append("shadow mode has heard no command, so it cannot learn")
        if self._commands is not None and self.is_active and not self._commands.is_heard:
            diagnosis.warnings.append("nothing subscribes to the command")
        for extension in self._extensions:
            extension.examine(diagnosis)
        return diagnosis

    def close(self) -> None:
        """Deactivate, deliver the last messages, and leave the topics."""
        self.deactivate()
        self._clock.close()
        self._builder.close()
        for extension in self._extensions:
            extension.close()
        self.tasks.close()
        for subscription in self._subscriptions:
            self._node.destroy_subscription(subscription)
        if self._commands is not None:
            self._commands.close()
        else:
            self._node.destroy_publisher(self._advice)
        self._heartbeat.close()
        self.protocol.close()

    def _clock_warnings(self) -> list[str]:
        now = self._clock.now()
        if now is None and self._clock.has_publisher:
            return ["the simulated clock stands still: nothing has come on /clock yet"]
        if now is None:
            return ["use_sim_time is set, but no clock is published on /clock"]
        if self._is_simulated and self.is_active and self.controller.mode is Mode.IDLE:
            return [f"the simulated clock stands at {now:.3f} s"]
        return []

    def _on_clock(self, now: float) -> None:
        if self.is_active:
            self._arrived = time.monotonic()
            try:
                self._sampler.on_clock(now, self._arrived)
            except Exception as error:  # it would have to unwind through rcl's C code
                self._diagnostics.refuse("/clock", error)

    def _on_state(self, entries: dict[int, float], stamp: float | None) -> None:
        if self.is_active:
            self._arrived = time.monotonic()
            self._sampler.receive(entries, stamp, self._clock.now(), self._arrived)
            for extension in self._extensions:
                extension.on_state(entries, stamp)

    def _on_pose(self, message: Any) -> None:
        self.locator.state_frame = message.header.frame_id.lstrip("/")
        robot_frame = getattr(message, "child_frame_id", "").lstrip("/")
        if robot_frame:
            self.locator.robot_frame = robot_frame

    def _on_command(self, entries: dict[int, float], _: float | None) -> None:
        assert self._applied is not None
        self._applied.receive(entries, self._clock.now() or 0.0, self._sampler.clock_step)

    def _on_order(self, message: Message) -> None:
        if isinstance(message, Verdict):
            self._builder.receive(message)
        else:
            self._send(self.controller.receive(message))

    def _on_sample(self, sample: Sample) -> None:
        controller = self.controller
        if self._applied is not None:
            # What the plant got in the last sample is known only now that it is over.
            applied = self._applied.take(self._clock.now() or 0.0)
            if applied is not None:
                self._send(controller.report(applied))
        else:
            self._check_delivery(sample)
        if not sample.follows:
            controller.interrupt(sample.missed)
        started = time.monotonic()
        for extension in self._extensions:
            extension.before_sample(sample)
        desired = self.tasks.prepare(sample)
        cost = self._cost.take()
        try:
            command = controller.act(sample.state, sample.time, desired, cost)
        except UnseenPlantError:
            command = None
        solved = time.monotonic()
        self._command(command)
        self._after_command(sample, solved - started)

    def _check_delivery(self, sample: Sample) -> None:
        """Clear `sample.follows` if the plant may not have had our last command."""
        controller = self.controller
        if self._heartbeat.take_lapse():
            # The plant has had the watchdog's idle command in place of ours.
            controller.let_go()
            sample.follows = False
            self.statistics.on_late_command()
        elif self._problem.safety.idle_holds and not self._is_heard():
            # Commands must not run ahead of a plant whose driver is yet to come up.
            controller.let_go()
            sample.follows = False
        elif not self._delivery.is_connected(self._arrived):
            sample.follows = False
        elif sample.follows and not sample.is_steady:
            planned_for = (controller.decision or controller.mpc).noise
            if self._delivery.was_held(sample, planned_for, controller.mpc.parameters):
                sample.follows = False
                self.statistics.on_late_command()

    def _after_command(self, sample: Sample, solve_time: float) -> None:
        """Do all that could wait until the command had left."""
        controller = self.controller
        self._ticked = time.monotonic()
        self._idled = math.inf
        if not self._sampler.answered(self._ticked - self._arrived):
            self.statistics.on_late_command()
        self.statistics.on_sample(sample, solve_time)
        try:
            self._builder.collect()
        except Exception as error:
            self._diagnostics.refuse("verdict", error)
        if self._applied is None:
            self._send(controller.report())
        for extension in self._extensions:
            extension.after_sample(sample)
        self._diagnostics.publish_on_change((controller.mode, controller.faults()))
        # Left to their timer, the diagnostics might be made just as a state comes.
        self._diagnostics.publish_if_due(early=0.1)
        self._builder.start()

    def _is_heard(self) -> bool:
        return self._commands is not None and self._commands.is_heard

    def _command(self, command: Array | None) -> None:
        if command is None:
            return
        if self._commands is not None:
            self._heartbeat.beat_if_overdue()
            self._commands.publish(command.tolist())
            is_lost = self._is_simulated and not self._commands.is_heard
            self._unheard = command if is_lost else None
        else:
            self._advice.publish(Float64MultiArray(data=command.tolist()))

    def _send(self, messages: list[Message]) -> None:
        for message in messages:
            if isinstance(message, Tick):
                self.statistics.on_tick(message)
                self._delivery.on_tick(message)
                self.tasks.on_tick(message)
            else:
                self._reported = time.monotonic()
        self.protocol.send(messages)
