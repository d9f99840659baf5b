"""The supervisor node."""

import math
import sys
import time
from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike
from rclpy.executors import Executor
from std_srvs.srv import SetBool, Trigger

from safe_rlmpc_ros.errors import SafeRlmpcError
from safe_rlmpc_ros.loop.health.faults import BREACHED, STALL_TIME
from safe_rlmpc_ros.loop.protocol.messages import Briefing, Message, Proposal, Status, Verdict
from safe_rlmpc_ros.loop.protocol.tick import Tick
from safe_rlmpc_ros.loop.record.live_run import LiveRun
from safe_rlmpc_ros.loop.record.recorder import RESTART_COUNTS, TRIAL_COUNTS
from safe_rlmpc_ros.loop.supervisor import Supervisor
from safe_rlmpc_ros.nodes.common.diagnostics import MEMORY, Diagnosis, Diagnostics
from safe_rlmpc_ros.nodes.common.priority import yield_to_control
from safe_rlmpc_ros.nodes.common.protocol_topics import ProtocolTopics
from safe_rlmpc_ros.nodes.common.settings import Settings
from safe_rlmpc_ros.nodes.common.spin import ServedNode, serve, steady_timer
from safe_rlmpc_ros.nodes.common.topics import subscribe_targets

TIMER_PERIOD = 0.1
# A Ctrl-C reaches the controller too. Its last messages are awaited until this many of the timer's
# periods bring none, which a stall of our own cannot fake, and for at most `LINGER` seconds.
QUIET_PERIODS = 5
LINGER = 3.0
# Once the controller has gone, a backlog is worked off for this long. `ros2 launch` kills at 10 s.
BACKLOG_LINGER = 8.0
# Seconds after a target in which the controller is left to report it, or another to replace it.
RELAY_DELAY = 0.25
# The least seconds between two saves of a changed target or pause.
ORDERS_PERIOD = 0.5


class SupervisorNode(ServedNode):
    """Vets proposals, takes the operator's orders, and writes the results.

    Subscribes: `status`, `proposal`, `transition`, `target`.
    Publishes: `verdict`, `briefing`, `/diagnostics`.
    Services: `~/pause_learning`, `~/save`, `~/roll_back`, `~/roll_back_to_first`,
    `~/dismiss_breach`.
    """

    def __init__(self) -> None:
        super().__init__("supervisor")
        self._settings = Settings(self, ("out", "checkpoint_period"))
        problem = self._settings.load_problem()
        supervisor = Supervisor(problem)
        self._supervisor = supervisor
        self._run = LiveRun(supervisor, self._settings.path("out"))
        for warning in self._run.recorder.warnings:
            self.get_logger().warning(warning)
        self._saved = time.monotonic()
        self._heard = time.monotonic()
        self._orders_saved = time.monotonic()
        self._quiet_periods = 0
        self._is_closing = False
        self._stall = ""
        self._aimed = math.inf
        self._waiting_since = math.inf
        self.diagnostics = Diagnostics(self, self._examine)
        self._protocol = ProtocolTopics(
            self,
            self.diagnostics,
            problem,
            sends=(Verdict, Briefing),
            reads=(Status, Proposal, Tick),
            callback=self._receive,
        )
        subscribe_targets(self, self.diagnostics, self._aim)
        self._offer(SetBool, "pause_learning", lambda request: supervisor.set_paused(request.data))
        self._offer(Trigger, "save", lambda _: self._save_on_request())
        self._offer(Trigger, "roll_back", lambda _: supervisor.roll_back())
        self._offer(Trigger, "roll_back_to_first", lambda _: supervisor.roll_back(to_first=True))
        self._offer(Trigger, "dismiss_breach", lambda _: supervisor.dismiss_breach())
        steady_timer(self, TIMER_PERIOD, self._on_timer)
        yield_to_control()

    def close(self, executor: Executor) -> None:
        """Save, take in the controller's last messages, and save again."""
        self._save()
        self._quiet_periods = 0
        self._is_closing = True
        started = time.monotonic()
        while self._quiet_periods < QUIET_PERIODS:
            has_controller = bool(self.count_publishers("status"))
            if time.monotonic() - started > (LINGER if has_controller else BACKLOG_LINGER):
                if not has_controller:
                    self.get_logger().warning("out of time: the last samples may not be recorded")
                break
            executor.spin_once()
        self._run.close()
        if self._run.error:
            raise SafeRlmpcError(self._run.error)

    def _receive(self, message: Message) -> None:
        if self._is_closing and isinstance(message, Proposal):
            # To vet it would take the time that the last samples need.
            return
        answers = self._run.receive(message)
        if not isinstance(message, Proposal):
            self._heard = time.monotonic()
            self._quiet_periods = 0
        self._protocol.send(answers)
        self._run.record([message, *answers])

    def _aim(self, target: ArrayLike) -> None:
        self._supervisor.keep_target(target)
        self._aimed = time.monotonic()

    def _send(self, messages: list[Message]) -> None:
        self._protocol.send(messages)
        self._run.record(messages)

    def _offer(self, kind: Any, name: str, act: Callable[[Any], list[Message]]) -> None:
        def on_request(request: Any, response: Any) -> Any:
            try:
                self._send(act(request))
                response.success = True
            except SafeRlmpcError as error:
                response.message = str(error)
            self.diagnostics.publish()
            return response

        self.create_service(kind, f"~/{name}", on_request)

    def _save_on_request(self) -> list[Message]:
        if self._run.recorder.folder is None:
            raise SafeRlmpcError("the parameter `out` is empty, so there is no folder to save in")
        if self._run.checkpoint is None:
            raise SafeRlmpcError("no controller has been heard from yet")
        self._save()
        if self._run.error:
            raise SafeRlmpcError(self._run.error)
        return []

    def _save(self) -> None:
        self._saved = time.monotonic()
        self._run.save()

    def _on_timer(self) -> None:
        now = time.monotonic()
        self._quiet_periods += 1
        if now - self._orders_saved >= ORDERS_PERIOD and self._run.save_new_orders():
            self._orders_saved = now
        if now - self._aimed >= RELAY_DELAY:
            self._aimed = math.inf
            self._send(self._supervisor.relay_target())
        self._watch_for_stall(now)
        if now - self._saved >= self._settings["checkpoint_period"]:
            self._save()
        self.diagnostics.publish_if_due()

    def _watch_for_stall(self, now: float) -> None:
        """Report a larger W or a restore that is overdue, whoever is holding it up."""
        supervisor = self._supervisor
        known = self._stall
        awaited = "larger W" if supervisor.is_outgrown else supervisor.orders.restore
        self._waiting_since = min(self._waiting_since, now) if awaited else math.inf
        is_overdue = now - self._waiting_since >= STALL_TIME
        self._stall = f"stalled: the {awaited} is not active yet" if is_overdue else ""
        if self._stall != known:
            self.diagnostics.publish()

    def _examine(self) -> Diagnosis:
        supervisor = self._supervisor
        counts = self._run.recorder.counts
        orders = supervisor.orders
        values = {
            "active version": supervisor.status.version if supervisor.status else 0,
            "paused": orders.paused,
            "errand": supervisor.pending or "none",
            "target": orders.target.state.tolist(),
            "updates applied": counts["updates_applied"],
            "backtracks": counts["backtracks"],
            "proposals refused": counts["refusals"],
            "breaches": counts["breaches"],
            "ticks lost": counts["ticks_lost"],
            **{name.replace("_", " "): counts[name] for name in RESTART_COUNTS},
            **self._run.recorder.escape_claim().values,
        }
        judge = supervisor.judge
        if judge is not None:
            values |= {name.replace("_", " "): counts[name] for name in TRIAL_COUNTS}
            values["last trial"] = "none" if judge.last is None else str(judge.last)
        diagnosis = Diagnosis("learning is paused" if orders.paused else "running", values)
        if supervisor.is_breached:
            diagnosis.errors.append(BREACHED)
        if self._run.error:
            diagnosis.errors.append(self._run.error)
        if self._stall:
            diagnosis.warnings.append(self._stall)
        if self._run.recorder.status is None or time.monotonic() - self._heard > MEMORY:
            diagnosis.warnings.append("no controller is heard")
        if not self.count_publishers("proposal"):
            diagnosis.warnings.append("no learner is running, so W cannot grow after a breach")
        return diagnosis


def main() -> int:
    """Run the node."""
    return serve(SupervisorNode)


if __name__ == "__main__":
    sys.exit(main())
