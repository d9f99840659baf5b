"""This process's end of the socket to `relay.py`."""

import multiprocessing
import queue
import threading
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from gazebo.rig.server import PREFIX, RigError, running


class Link(ExitStack):
    """A running relay. Any thread may `tell` it something, and one may `ask`.

    Args:
        environment: The server's, from `gz_environment`.
        log: The file for the relay's output.
        on_message: Gets each message's Gazebo topic and fields, in a thread of its own.
    """

    def __init__(
        self, environment: Mapping[str, str], log: Path, on_message: Callable[[str, tuple], None]
    ) -> None:
        super().__init__()
        self._log = log
        self._on_message = on_message
        self._answers: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._sending = threading.Lock()
        self._connection, theirs = multiprocessing.Pipe()
        self.enter_context(self._connection)
        reader = threading.Thread(target=self._read, daemon=True)
        relay = [PREFIX / "bin" / "python", "-I", Path(__file__).with_name("relay.py")]
        with theirs, ExitStack() as started:
            descriptor = theirs.fileno()
            started.enter_context(running([*relay, str(descriptor)], environment, log, descriptor))
            reader.start()
            # The reader ends when the relay has.
            self.callback(reader.join)
            self.push(started.pop_all())

    def tell(self, method: str, *arguments: Any) -> None:
        """Call a method of `Relay` that gives no answer."""
        # If the relay has ended, the next `ask` says so.
        with self._sending, suppress(ConnectionError):
            self._connection.send((method, arguments))

    def ask(self, method: str, *arguments: Any) -> Any:
        """Call a method of `Relay`, and return its answer."""
        self.tell(method, *arguments)
        answer = self._answers.get()
        if answer is None:
            self._answers.put(None)
            raise RigError(f"the relay to Gazebo has ended:\n{self._log.read_text()}")
        return answer

    def _read(self) -> None:
        try:
            with suppress(EOFError, OSError):
                while True:
                    topic, content = self._connection.recv()
                    if topic is None:
                        self._answers.put(content)
                    else:
                        self._on_message(topic, content)
        finally:
            self._answers.put(None)
