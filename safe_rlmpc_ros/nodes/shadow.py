"""In shadow mode, the input that another controller gave the plant over each sample."""

from __future__ import annotations

import math

import numpy as np

from safe_rlmpc_ros.arrays import Array


class HeldCommand:
    """Follows the command topics, whose values the plant holds until the next message.

    Args:
        size: The number of inputs.
        jitter: A command that was held for all but this share of a sample counts for all of it.
    """

    def __init__(self, size: int, jitter: float) -> None:
        self._jitter = jitter
        self._value = np.full(size, math.nan)
        self._first_message = math.inf
        self._begin(math.nan)

    @property
    def is_known(self) -> bool:
        """Whether every input has been heard."""
        return not np.isnan(self._value).any()

    def receive(self, entries: dict[int, float], now: float) -> None:
        """Take in some entries of the command, at the node's time `now`."""
        self._advance(now)
        self._first_message = min(self._first_message, now)
        value = self._value.copy()
        value[list(entries)] = list(entries.values())
        if not np.array_equal(value, self._value):
            self._value, self._run, self._has_changed = value, 0.0, True

    def take(self, now: float) -> Array | None:
        """Return the input since the last call, shape (m,), or `None` if that is in doubt."""
        self._advance(now)
        length, (longest, value), total = now - self._start, self._longest, self._total
        # A first command this late may be the answer to either state.
        is_doubtful = self._has_changed and now - self._first_message < self._jitter * length
        self._begin(now)
        if is_doubtful or not length > 0:
            return None
        applied = value if longest >= (1 - self._jitter) * length else total / length
        return applied if np.isfinite(applied).all() else None

    def _begin(self, now: float) -> None:
        self._start = self._time = now
        self._total, self._run = np.zeros_like(self._value), 0.0
        self._longest = (0.0, self._value)
        self._first_message, self._has_changed = math.inf, False

    def _advance(self, now: float) -> None:
        elapsed, self._time = now - self._time, now
        if elapsed > 0:
            self._total += elapsed * self._value
            self._run += elapsed
            if self._run > self._longest[0]:
                self._longest = (self._run, self._value)
