"""The controller's sign of life, which the watchdog listens for.

It comes from the thread that sends the commands, in real time. So it stops when that thread hangs,
and goes on while a simulator is paused.
"""

from __future__ import annotations

import hashlib
import json
import math
import secrets
import socket
import time
from contextlib import suppress
from dataclasses import dataclass

from rclpy.node import Node
from std_msgs.msg import String

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import MessageError
from safe_rlmpc_ros.nodes.common import local_socket
from safe_rlmpc_ros.nodes.common.topics import flush
from safe_rlmpc_ros.problem.schema import Problem

TOPIC = "heartbeat"
DEPTH = 10
# Shares of `safety.command_timeout`: the longest time between beats, and the silence that counts
# as a failure. The rest is for the watchdog to notice, and for its command to arrive.
BEAT_SHARE = 0.125
SILENCE_SHARE = 0.65


@dataclass(frozen=True)
class Beat:
    """One message.

    Attributes:
        session: Differs each time that a controller is configured.
        active: Whether the controller is in charge of the plant.
        settings: The `settings_digest` of its problem.
        state: With `idle_command: hold`, where it last saw the plant, with angles unwrapped.
        unknowns: With `idle_command: hold`, its best guess at the model's unknowns.
    """

    session: str
    active: bool
    settings: str
    state: list[float] | None = None
    unknowns: list[float] | None = None

    def encode(self) -> str:
        """Return the beat as JSON."""
        return json.dumps({key: value for key, value in vars(self).items() if value is not None})

    @classmethod
    def decode(cls, text: str) -> Beat:
        """Read a beat, or raise `MessageError`."""
        with suppress(ValueError, TypeError, RecursionError):
            beat = cls(**json.loads(text))
            types = [type(beat.session), type(beat.active), type(beat.settings)]
            if types == [str, bool, str] and _are_numbers(beat.state, beat.unknowns):
                return beat
        raise MessageError(f"{TOPIC}: expected JSON with a session, active and settings")


def _are_numbers(*lists: list[float] | None) -> bool:
    entries = [entry for given in lists for entry in given or ()]
    return all(type(entry) is float and math.isfinite(entry) for entry in entries)


def settings_digest(problem: Problem) -> str:
    """Return a digest of what a controller and its watchdog must agree on."""
    safety = problem.safety
    # What holds the plant follows from its model and its state.
    holding = (problem.fingerprint, problem.signals.state)
    idle = holding if safety.idle_holds else safety.idle_command.tolist()
    shared = (problem.signals.command, idle, safety.command_timeout)
    return hashlib.sha256(repr(shared).encode()).hexdigest()[:12]


class Heartbeat:
    """The controller's end. Call `beat` every `BEAT_SHARE` of the time-out, or more often."""

    def __init__(self, node: Node, problem: Problem) -> None:
        self._node = node
        self._publisher = node.create_publisher(String, TOPIC, DEPTH)
        self._session = secrets.token_hex(8)
        self._settings = settings_digest(problem)
        self._state: list[float] | None = None
        self._unknowns: list[float] | None = None
        self._silence = SILENCE_SHARE * problem.safety.command_timeout
        self._is_active = False
        self._has_lapsed = False
        self._sent = math.inf
        self._listener: socket.socket | None = None

    @property
    def is_heard(self) -> bool:
        """Whether anything listens, as a watchdog does."""
        return bool(self._publisher.get_subscription_count())

    def set_active(self, is_active: bool) -> None:
        """Arm the watchdog before the first command, or release it after the last."""
        if self._listener is not None:
            self._listener.close()
        name = local_socket.address(self._node, TOPIC)
        self._listener = local_socket.listen(name) if is_active else None
        self._is_active = is_active
        self._sent = math.inf
        self.note_plant(None, None)
        self.beat()

    def note_plant(self, state: Array | None, unknowns: Array | None) -> None:
        """Have the next beats tell the watchdog what it needs to hold the plant."""
        self._state = None if state is None else state.tolist()
        self._unknowns = None if unknowns is None else unknowns.tolist()

    def beat(self) -> None:
        """Publish a beat, and answer a `Probe`."""
        now = time.monotonic()
        if self._is_active and now - self._sent > self._silence and self.is_heard:
            self._has_lapsed = True
        self._sent = now
        beat = Beat(self._session, self._is_active, self._settings, self._state, self._unknowns)
        self._publisher.publish(String(data=beat.encode()))
        if self._listener is not None:
            with suppress(OSError):
                self._listener.accept()[0].close()

    def beat_if_overdue(self) -> None:
        """Arm the watchdog again after a stall, so that no command leaves unguarded."""
        if time.monotonic() - self._sent > self._silence:
            self.beat()

    def take_lapse(self) -> bool:
        """Say whether a watchdog may have sent the idle command since the last call."""
        self.beat_if_overdue()
        has_lapsed = self._has_lapsed
        self._has_lapsed = False
        return has_lapsed

    def close(self) -> None:
        """Deliver the last beat, and leave the topic."""
        flush([self._publisher])
        self._node.destroy_publisher(self._publisher)


class Probe:
    """Finds an active controller on this machine that froze before a beat of its was heard."""

    def __init__(self, node: Node) -> None:
        self._name = local_socket.address(node, TOPIC)
        self._connection: socket.socket | None = None
        self._asked = math.inf

    def unanswered_since(self, now: float) -> float:
        """Return since when such a controller has kept us waiting, or infinity."""
        if self._connection is None:
            self._connection = local_socket.connect(self._name)
            self._asked = now
            return math.inf
        try:
            self._connection.recv(1)
        except BlockingIOError:
            return self._asked
        except OSError:
            pass  # it has let go, or ended
        self._connection.close()
        self._connection = None
        return math.inf
