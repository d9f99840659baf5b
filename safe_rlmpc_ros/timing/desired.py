"""The command that the safety filter is asked for, for as long as it is fresh."""

import math

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import MessageError
from safe_rlmpc_ros.loop.protocol.tick import LARGEST_STATE


class DesiredCommand:
    """Keeps the latest value of each input. Times are in seconds.

    Args:
        size: The number of inputs.
        timeout: The age at which a value is no longer used.
    """

    def __init__(self, size: int, timeout: float) -> None:
        self._timeout = timeout
        self._values = np.zeros(size)
        self._sent = np.full(size, -math.inf)

    def receive(self, entries: dict[int, float], age: float, time: float) -> None:
        """Take in some entries at `time`, whose stamp is `age` behind the node's clock.

        Raises:
            MessageError: If they are too old already, or absurd.
        """
        if not max(map(abs, entries.values())) <= LARGEST_STATE / len(self._values):
            raise MessageError(f"a desired command is out of range: {list(entries.values())}")
        if age > self._timeout:
            raise MessageError(
                f"a desired command is stale: its stamp is {age:.3g} s old, and "
                f"safety.desired_timeout is {self._timeout:g} s"
            )
        self._values[list(entries)] = list(entries.values())
        # A stamp from the future must not make a command last longer.
        self._sent[list(entries)] = time - max(age, 0.0)

    def at(self, time: float) -> Array | None:
        """Return the command, shape (m,), or `None` unless all its entries are fresh."""
        # An entry from the future predates a clock that was set back, and must never return.
        self._sent[self._sent > time] = -math.inf
        return self._values.copy() if time - self._sent.min() <= self._timeout else None
