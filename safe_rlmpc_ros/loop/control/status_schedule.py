"""When the controller sends a status."""

import math

from safe_rlmpc_ros.loop.protocol.messages import Target

TICKS_PER_STATUS = 20


class StatusSchedule:
    """A status is due every `TICKS_PER_STATUS` samples, and in a sample that has news."""

    def __init__(self, target: Target) -> None:
        self._has_news = False
        self._target = target
        self._target_tick = -math.inf

    def publish_soon(self) -> None:
        """Make a status due in this sample."""
        self._has_news = True

    def note_target(self, target: Target, tick: int) -> bool:
        """Say whether a target is news: another than the last, and not one of a stream."""
        if target is self._target:
            return False
        is_news = tick - self._target_tick >= TICKS_PER_STATUS
        self._target = target
        self._target_tick = tick
        self._has_news |= is_news
        return is_news

    def take(self, tick: int) -> bool:
        """Say whether a status is due in this sample, and count the news as sent."""
        is_due = self._has_news or tick % TICKS_PER_STATUS == 0
        self._has_news = False
        return is_due
