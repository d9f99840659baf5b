"""The controller node."""

import gc
import sys
import time
from dataclasses import replace
from typing import Any

from rclpy.executors import Executor
from rclpy.lifecycle import LifecycleNode, TransitionCallbackReturn

from safe_rlmpc_ros.errors import SafeRlmpcError
from safe_rlmpc_ros.loop.control.idling import idle_warning
from safe_rlmpc_ros.loop.control.rehearsal import rehearse
from safe_rlmpc_ros.loop.controller import Controller
from safe_rlmpc_ros.loop.protocol.messages import Briefing
from safe_rlmpc_ros.loop.protocol.tick import Tick
from safe_rlmpc_ros.loop.record.checkpoint import load_checkpoint, load_orders
from safe_rlmpc_ros.mpc.provenance import FROM_SIMULATION, is_simulated
from safe_rlmpc_ros.mpc.storage import load_parameters
from safe_rlmpc_ros.nodes.common.diagnostics import Diagnosis, Diagnostics
from safe_rlmpc_ros.nodes.common.heartbeat import BEAT_SHARE
from safe_rlmpc_ros.nodes.common.qos_events import WithoutQosEvents
from safe_rlmpc_ros.nodes.common.settings import Settings
from safe_rlmpc_ros.nodes.common.spin import serve, steady_timer
from safe_rlmpc_ros.nodes.control.control_loop import ControlLoop
from safe_rlmpc_ros.nodes.control.markers import Markers
from safe_rlmpc_ros.nodes.control.warm_up import warm_up
from safe_rlmpc_ros.nodes.extensions import create_extensions
from safe_rlmpc_ros.nodes.processes import PEER_TIMEOUT
from safe_rlmpc_ros.nodes.scene.limits import adopt_nested_limits

WATCH_PERIOD = 0.05
# How long the builder's thread may keep the interpreter once a state has come, in seconds.
SWITCH_INTERVAL = 5e-5


class ControllerNode(WithoutQosEvents, LifecycleNode):
    """Answers each state that is due with a command, while it is active.

    Subscribes: the state topics, `target`, `verdict`, `briefing`, any topics of trajectories,
    desired commands and the scene; in shadow mode the command topics too.
    Publishes: the command topics or `shadow_command`, `transition`, `status`, `heartbeat`,
    `markers`, `planned_path`, `/diagnostics`.
    """

    def __init__(self) -> None:
        super().__init__("controller")
        switches = ("autostart", "shadow", "simulated", "markers")
        self._settings = Settings(self, ("parameters", "out", "seed", "steps", "limits", *switches))
        adopt_nested_limits(self)
        self.diagnostics = Diagnostics(self, self._examine)
        self._markers = Markers(self, self.diagnostics)
        self._loop: ControlLoop | None = None
        self._failure = ""
        self._activate_by: float | None = None
        self._timer = steady_timer(self, WATCH_PERIOD, self._watch)
        if self._settings["autostart"]:
            self._loop = self._load()
            self.trigger_configure()
            # A counted run is an experiment, whose record should hold every sample.
            patience = PEER_TIMEOUT if self._settings["steps"] else 0.0
            self._activate_by = time.monotonic() + patience

    @property
    def is_finished(self) -> bool:
        """Whether the `steps` are done."""
        return self._loop is not None and self._loop.is_finished

    def on_configure(self, state: Any) -> TransitionCallbackReturn:
        """Read the problem and the parameters, and join the topics."""
        try:
            self._loop = self._loop or self._load()
            self._failure = ""
        except SafeRlmpcError as error:
            self._failure = str(error)
            self.diagnostics.publish()
            return TransitionCallbackReturn.FAILURE
        # A full collection would walk every imported module, for tens of milliseconds.
        gc.freeze()
        safety = self._loop.controller.problem.safety
        period = min(WATCH_PERIOD, safety.state_timeout / 4, BEAT_SHARE * safety.command_timeout)
        self._timer.timer_period_ns = int(1e9 * period)
        return TransitionCallbackReturn.SUCCESS

    def on_activate(self, state: Any) -> TransitionCallbackReturn:
        """Start answering states."""
        assert self._loop is not None
        self._activate_by = None
        self._loop.activate()
        return TransitionCallbackReturn.SUCCESS

    def on_deactivate(self, state: Any) -> TransitionCallbackReturn:
        """Send the idle command, and then nothing."""
        assert self._loop is not None
        self._loop.deactivate()
        self.diagnostics.publish()
        return TransitionCallbackReturn.SUCCESS

    def on_cleanup(self, state: Any) -> TransitionCallbackReturn:
        """Send the idle command if still active, and leave the topics."""
        self.close()
        return TransitionCallbackReturn.SUCCESS

    on_shutdown = on_error = on_cleanup

    def close(self, executor: Executor | None = None) -> None:
        """Send the idle command and the last evidence."""
        loop = self._loop
        self._loop = None
        self._activate_by = None
        if loop is not None:
            loop.close()

    def _load(self) -> ControlLoop:
        settings = self._settings
        problem = settings.load_problem()
        if problem.mpc.time_limit is None:
            problem = replace(problem, mpc=replace(problem.mpc, time_limit=problem.sample_time))
        parameters = load_checkpoint(problem, settings.path("out"))
        given = settings.path("parameters")
        if parameters is not None:
            self.get_logger().info(f"resuming from the checkpoint in {settings['out']}")
        elif given is not None:
            parameters = load_parameters(given)
        # A shadow on /clock may be watching a robot's bag.
        follows_clock = bool(self.get_parameter("use_sim_time").value)
        simulated = settings["simulated"] or (follows_clock and not settings["shadow"])
        if is_simulated(parameters) and not simulated:
            self.get_logger().warning(FROM_SIMULATION)
        controller = Controller(problem, parameters, settings["seed"], simulated)
        warning = problem.derived(idle_warning)
        if warning is not None and not settings["shadow"]:
            self.get_logger().warning(warning)
        orders = load_orders(problem, settings.path("out"), simulated)
        controller.receive(Briefing(orders, controller.monitor.evidence))
        signals = problem.signals
        rehearse(
            controller.policy,
            trajectories=signals.trajectory is not None,
            filtering=bool(signals.desired),
        )
        warm_up(problem)
        self._markers.prepare(problem)
        return ControlLoop(
            self,
            self.diagnostics,
            controller,
            is_shadow=settings["shadow"],
            steps=settings["steps"],
            create_extensions=create_extensions,
        )

    def _watch(self) -> None:
        loop = self._loop
        if loop is not None:
            if self._is_due_to_activate(loop):
                self.trigger_activate()
            loop.watch()
            if self._settings["markers"]:
                self._markers.update(
                    loop.controller, loop.statistics.last_tick, loop.locator.state_frame
                )
        self.diagnostics.publish_if_due()

    def _is_due_to_activate(self, loop: ControlLoop) -> bool:
        """Say whether an autostart has waited long enough for the learner and the supervisor."""
        if self._activate_by is None:
            return False
        return time.monotonic() >= self._activate_by or loop.protocol.readers(Tick) >= 2

    def _examine(self) -> Diagnosis:
        if self._loop is None:
            return Diagnosis("unconfigured", errors=[self._failure] if self._failure else [])
        return self._loop.examine()


def main() -> int:
    """Run the node."""
    sys.setswitchinterval(SWITCH_INTERVAL)
    return serve(ControllerNode)


if __name__ == "__main__":
    sys.exit(main())
