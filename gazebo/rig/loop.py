"""A world, the stand-in bridge, and the nodes as the processes that a user runs."""

import json
import os
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from unittest.mock import patch

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus
from rclpy.utilities import get_rmw_implementation_identifier

from gazebo.rig.bridge import Bridge
from gazebo.rig.server import PATIENCE, RigError
from gazebo.rig.world import World
from safe_rlmpc_ros import load_problem
from safe_rlmpc_ros.loop.record.folder import SUMMARY
from safe_rlmpc_ros.nodes.common.transport import loopback_only
from safe_rlmpc_ros.nodes.processes import LOCKSTEP_OVERRIDE, Process, describe
from safe_rlmpc_ros.nodes.processes.group import ProcessGroup
from safe_rlmpc_ros.nodes.processes.isolation import private_environment

# What a node's diagnostics say while one of its topics has no reader yet.
UNCONNECTED = ("inactive", "nothing subscribes", "no supervisor", "no learner", "no controller")
# Seconds until an unanswered state is sent again.
RESEND_AFTER = 0.25
# Nothing waits for the learner, so each sample in lockstep leaves it this many seconds.
LEARNER_TIME = 0.005


class DiscoveryError(RigError):
    """Healthy nodes did not find each other. DDS does not promise that they will."""


class Loop(ExitStack):
    """Connected nodes on a paused world. Go on with `run_sample`, or with the world's `play`.

    Args:
        world: In lockstep, the nodes get no time-outs.
        problem_file: Its signals name the ROS topics of the world's bridge file.
        out: The folder for the results.
        overrides: Assignments to the problem's keys.
        disturbance: Parameters for the disturbance node, or `None` to run without one.
    """

    def __init__(
        self,
        world: World,
        problem_file: Path,
        out: Path,
        overrides: Sequence[str] = (),
        disturbance: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__()
        if world.is_lockstep:
            overrides = [LOCKSTEP_OVERRIDE, *overrides]
        self.world = world
        self.out = out
        self.problem = load_problem(problem_file, overrides)
        self.steps_per_sample = round(self.problem.sample_time / world.step_size)
        self._statuses: dict[str, DiagnosticStatus] = {}
        self._pids: dict[str, int] = {}
        shared = {"problem": str(problem_file), "overrides": list(overrides) or [""]}
        processes = describe({**shared, "out": str(out), "use_sim_time": True})
        if disturbance is not None:
            processes.append(Process("disturbance", {**shared, **disturbance}))
        try:
            self._start(processes)
            self._connect()
        except BaseException:
            self.close()
            raise

    def exchange(self) -> None:
        """Send the paused world's state, and wait for the commands that answer it."""
        commands = self.bridge.commands
        seen = {topic: len(values) for topic, values in commands.items()}

        def is_answered() -> bool:
            return all(len(commands[topic]) > count for topic, count in seen.items())

        self.bridge.publish()
        self.wait(is_answered, f"a command on {', '.join(commands)}", self.bridge.publish)

    def run_sample(self) -> None:
        """Run one sample in lockstep."""
        self.exchange()
        self.world.step(self.steps_per_sample)
        time.sleep(LEARNER_TIME)

    def wait(
        self, condition: Callable[[], bool], what: str, retry: Callable[[], None] = lambda: None
    ) -> None:
        """Wait until `condition` holds, or raise a `RigError` that names `what`."""
        end = time.monotonic() + PATIENCE
        while not self.bridge.wait(condition, RESEND_AFTER):
            self._require_running()
            if time.monotonic() > end:
                raise RigError(f"waited in vain for {what}. The nodes say: {self._messages()}")
            retry()

    def figure(self, node: str, key: str) -> float:
        """Return a number from diagnostics that a node makes after this call."""
        # The first to arrive may have been on its way already.
        for _ in range(2):
            del self._statuses[node]
            self.wait(lambda: node in self._statuses, f"the {node}'s diagnostics")
        values = {entry.key: entry.value for entry in self._statuses[node].values}
        return float(values[key])

    def stop(self, node: str, signal_number: int) -> int:
        """Send a signal to one node, and return its exit status."""
        os.kill(self._pids.pop(node), signal_number)
        end = time.monotonic() + PATIENCE
        while time.monotonic() < end:
            ended = self._group.ended()
            if ended.keys() == {node}:
                return ended[node]
            if ended:
                raise RigError(f"only the {node} should end, but these did: {ended}")
            time.sleep(0.05)
        raise RigError(f"the {node} did not end")

    def finish(self) -> dict[str, Any]:
        """Stop the nodes, and return the supervisor's summary."""
        # The supervisor lingers only briefly, and a busy machine may have left it behind.
        self.figure("supervisor", "ticks lost")
        statuses = self._group.stop()
        if any(statuses.values()):
            raise RigError(f"the nodes ended with these statuses: {statuses}")
        return json.loads((self.out / SUMMARY).read_text(encoding="utf-8"))

    def _start(self, processes: list[Process]) -> None:
        states = [state.topic for state in self.problem.signals.state]
        environment = private_environment(states, self)
        # The bridge lives in this process, and is kept to loopback as each node keeps itself.
        transport = loopback_only(environment, get_rmw_implementation_identifier())
        with patch.dict(os.environ, {**environment, **transport}, clear=True):
            self.bridge = self.enter_context(Bridge(self.world))
        self.bridge.node.create_subscription(
            DiagnosticArray, "/diagnostics", self._on_diagnostics, 100
        )
        self._group = self.enter_context(ProcessGroup(environment))
        for process in processes:
            self._pids[process.name] = self._group.start(process)

    def _connect(self) -> None:
        """Wait until no message can be lost to discovery, since in lockstep none is sent twice."""

        def is_connected() -> bool:
            messages = self._messages()
            texts = " ".join(messages.values())
            return (
                messages.keys() >= self._pids.keys()
                and not any(phrase in texts for phrase in UNCONNECTED)
                and self.bridge.node.count_subscribers("transition") >= 2
            )

        end = time.monotonic() + PATIENCE
        while not self.bridge.wait(is_connected, RESEND_AFTER):
            self._require_running()
            if time.monotonic() > end:
                raise DiscoveryError(f"the nodes did not connect. They say: {self._messages()}")

    def _messages(self) -> dict[str, str]:
        return {name: status.message for name, status in self._statuses.copy().items()}

    def _require_running(self) -> None:
        ended = self._group.ended()
        if ended:
            raise RigError(f"these nodes have ended, with these statuses: {ended}")

    def _on_diagnostics(self, message: DiagnosticArray) -> None:
        self._statuses.update({status.name.lstrip("/"): status for status in message.status})
