"""In shadow mode, the input that another controller gave the plant over each sample.

It must decide as each sample ends. A log knows the whole stream's phase and period, and so has a
rule of its own, in `logs/alignment/commands.py`.
"""

import math

import numpy as np

from safe_rlmpc_ros.arrays import Array


class HeldCommand:
    """Follows the command topics, whose values the plant holds until the next message.

    Args:
        size: The number of inputs.
        slack: A command that was held for all but this many seconds of a sample counts for all.
    """

    def __init__(self, size: int, slack: float) -> None:
        self._slack = slack
        self._value = np.full(size, math.nan)
        self._begin(math.nan)

    @property
    def is_known(self) -> bool:
        """Whether every input has been heard."""
        return not np.isnan(self._value).any()

    def receive(self, entries: dict[int, float], now: float, clock_step: float) -> None:
        """Take in some entries of the command, which came up to `clock_step` before `now`."""
        self._advance(now)
        value = self._value.copy()
        value[list(entries)] = list(entries.values())
        if not np.array_equal(value, self._value):
            self._value = value
            self._held_for = 0.0
            # A clock that leaps a whole sample cannot tell which state a command answers.
            self._is_doubtful |= now > self._start and clock_step > self._slack

    def take(self, now: float) -> Array | None:
        """Return the input since the last call, shape (m,), or `None` if that is in doubt."""
        self._advance(now)
        length = now - self._start
        integral = self._integral
        is_doubtful = self._is_doubtful
        longest, value = self._longest
        self._begin(now)
        if is_doubtful or not length > 0:
            return None
        applied = value if longest >= length - self._slack else integral / length
        return applied if np.isfinite(applied).all() else None

    def _begin(self, now: float) -> None:
        self._start = now
        self._time = now
        self._integral = np.zeros_like(self._value)
        self._held_for = 0.0
        self._longest = (0.0, self._value)
        self._is_doubtful = False

    def _advance(self, now: float) -> None:
        elapsed = now - self._time
        self._time = now
        if elapsed > 0:
            self._integral += elapsed * self._value
            self._held_for += elapsed
            if self._held_for > self._longest[0]:
                self._longest = (self._held_for, self._value)
