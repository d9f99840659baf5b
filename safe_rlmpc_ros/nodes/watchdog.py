"""The watchdog node. It imports no solver, so that it is small and starts quickly."""

import math
import signal
import sys
import time

from rclpy.executors import Executor
from rclpy.qos import QoSProfile
from std_msgs.msg import String

from safe_rlmpc_ros.nodes.common import heartbeat
from safe_rlmpc_ros.nodes.common.diagnostics import Diagnosis, Diagnostics
from safe_rlmpc_ros.nodes.common.heartbeat import Beat, Probe
from safe_rlmpc_ros.nodes.common.last_seen import LastSeen
from safe_rlmpc_ros.nodes.common.settings import Settings
from safe_rlmpc_ros.nodes.common.signal_topics import SignalPublisher, subscribe_signals
from safe_rlmpc_ros.nodes.common.spin import ServedNode, serve, steady_timer
from safe_rlmpc_ros.nodes.common.topics import subscribe

# Checks are this share of `safety.command_timeout` apart, and at most `CHECK_PERIOD` seconds.
CHECK_SHARE = 0.0625
CHECK_PERIOD = 0.05
# The idle command is repeated in case a driver missed it, but not for ever, since whoever takes
# over from a dead controller would have to fight it. In seconds.
REPEAT_PERIOD = 0.2
REPEAT_FOR = 2.0
# On the way out, the most seconds of silence to wait for, and the most seconds to stay.
LAST_SILENCE = 1.0
LINGER = 1.5
# The session of a controller that only the probe has found.
UNHEARD = ""


class WatchdogNode(ServedNode):
    """Sends the idle command when an active controller falls silent.

    It reads neither the commands nor the transitions, whose readers the other nodes count.

    Subscribes: `heartbeat`; with `idle_command: hold`, the state topics.
    Publishes: the problem's command topics, `/diagnostics`.
    """

    def __init__(self) -> None:
        super().__init__("watchdog")
        problem = Settings(self, ()).load_problem()
        self._timeout = problem.safety.command_timeout
        self._silence = heartbeat.SILENCE_SHARE * self._timeout
        self._idle_command: list[float] | None = problem.safety.idle_command.tolist()
        self._settings = heartbeat.settings_digest(problem)
        # The active controller, and when it last showed life.
        self._session: str | None = None
        self._heard = -math.inf
        self._is_overdue = False
        self._is_tripped = False
        self._is_mismatched = False
        self._sent = -math.inf
        self._repeat_until = -math.inf
        self._trips = 0
        self.diagnostics = Diagnostics(self, self._examine)
        self._commands = SignalPublisher(self, problem, "command")
        self._last_seen: LastSeen | None = None
        if problem.safety.idle_holds:
            self._last_seen = LastSeen(problem)
            subscribe_signals(self, self.diagnostics, problem, "state", self._last_seen.on_state)
        self._probe = Probe(self)
        qos = QoSProfile(depth=heartbeat.DEPTH)
        subscribe(self, self.diagnostics, String, heartbeat.TOPIC, qos, self._on_beat)
        steady_timer(self, min(CHECK_PERIOD, CHECK_SHARE * self._timeout), self._check)

    def close(self, executor: Executor) -> None:
        """See the controller out: the same Ctrl-C may find it frozen, or be the end of it."""
        self._silence = min(self._silence, LAST_SILENCE)
        deadline = time.monotonic() + LINGER
        while self._session is not None and not self._is_tripped and time.monotonic() < deadline:
            executor.spin_once()
        self._commands.close()

    def _on_beat(self, message: String) -> None:
        beat = Beat.decode(message.data)
        # A successor that is not active has not replaced the last command of one that died.
        if not beat.active and self._session not in (beat.session, UNHEARD):
            return
        session = beat.session if beat.active else None
        is_news = session != self._session or self._is_tripped
        if self._last_seen is not None and beat.settings == self._settings:
            if session != self._session:
                self._last_seen.forget()
            self._last_seen.on_beat(beat)
        self._session = session
        self._heard = time.monotonic()
        self._is_overdue = False
        self._is_tripped = False
        self._is_mismatched = beat.active and beat.settings != self._settings
        if is_news:
            self.diagnostics.publish()

    def _check(self) -> None:
        now = time.monotonic()
        if self._is_tripped:
            self._repeat(now)
        else:
            heard = self._probe.unanswered_since(now) if self._session is None else self._heard
            # After a stall of our own, a beat may still be on its way in. So look twice.
            was_overdue = self._is_overdue
            self._is_overdue = now - heard > self._silence
            if was_overdue and self._is_overdue:
                self._trip(now)
        self.diagnostics.publish_if_due()

    def _trip(self, now: float) -> None:
        if self._last_seen is not None:
            self._idle_command = None
        self._send(now)
        self._session = self._session or UNHEARD
        self._is_tripped = True
        self._repeat_until = now + REPEAT_FOR
        self._trips += 1
        self.diagnostics.publish()

    def _repeat(self, now: float) -> None:
        if not self._commands.is_heard:
            # The driver is yet to be discovered, or its link is down.
            self._repeat_until = now + REPEAT_FOR
        if now < self._repeat_until and now - self._sent >= REPEAT_PERIOD:
            self._send(now)

    def _send(self, now: float) -> None:
        if self._idle_command is None and self._last_seen is not None:
            # It is found once for each trip, or the command would follow a sagging plant down.
            self._idle_command = self._last_seen.holding_input()
        if self._idle_command is not None:
            self._commands.publish(self._idle_command)
        self._sent = now

    def _examine(self) -> Diagnosis:
        is_armed = self._session is not None
        values = {"armed": is_armed, "trips": self._trips, "command timeout": self._timeout}
        diagnosis = Diagnosis("watching" if is_armed else "no controller is active", values)
        if self._is_tripped and self._idle_command is None:
            diagnosis.errors.append("the controller fell silent, and no state says what to hold")
        elif self._is_tripped:
            diagnosis.errors.append("the controller fell silent, so the idle command was sent")
        if is_armed and not self._commands.is_heard:
            diagnosis.warnings.append("nothing subscribes to the idle command")
        if self._is_mismatched:
            diagnosis.warnings.append(
                "the controller has another signals.command, safety.idle_command, "
                "safety.command_timeout or model to hold. Give both nodes the same problem and "
                "overrides"
            )
        return diagnosis


def main() -> int:
    """Run the node."""
    # Ctrl-Z freezes the terminal's whole group, and with it the controller.
    signal.signal(signal.SIGTSTP, signal.SIG_IGN)
    return serve(WatchdogNode)


if __name__ == "__main__":
    sys.exit(main())
