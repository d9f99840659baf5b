"""Which states of a stream are due. It knows times only, in seconds."""

import math

from safe_rlmpc_ros.timing.rules import DECIMATE_BELOW

# Each interval votes on whether the stream is faster than the sample rate, and the score is the sum
# of the votes, kept in this range. A long run at the sample rate outweighs the burst after a stall.
SURELY_AT_RATE = -30.0
SURELY_FASTER = 10.0
CLEARLY_FASTER = 2.0
# The grid leans towards the stream's phase, so that no state sits on the edge of being due.
PULL = 0.1


class Decimator:
    """Lets every state of a stream at about the sample rate through, and thins a faster stream.

    To drop an early state of the first kind would have the plant hold a command for two of its
    steps, which may well take one sample time by our clock. So the stream's kind is judged from
    many intervals, never from one.

    Args:
        period: The sample time.
        doubt: How many short intervals to put down to jitter at the start.
    """

    def __init__(self, period: float, doubt: float = 0.0) -> None:
        self._period = period
        self._score = -doubt
        self._previous = -math.inf
        self._due = -math.inf
        self._typical = period
        self._has_thinned = False
        self.is_sure = True

    @property
    def is_thinning(self) -> bool:
        """Whether the stream has clearly been faster than the sample rate."""
        return self._score > CLEARLY_FASTER

    def is_due(self, time: float) -> bool:
        """Take in a state's time, and say whether to tick on it.

        After a yes, `is_sure` is false if states were dropped from a stream of doubtful kind.
        """
        interval = time - self._previous
        self._previous = time
        period = self._period
        is_short = 0 <= interval < DECIMATE_BELOW * period
        if math.isfinite(interval) and interval >= 0:
            vote = max(1 - interval / (DECIMATE_BELOW * period), -1.0)
            self._score = min(max(self._score + vote, SURELY_AT_RATE), SURELY_FASTER)
        if is_short:
            # The first short interval sets it, and later ones smooth it.
            gain = 1.0 if self._typical == period else 0.2
            self._typical += gain * (interval - self._typical)
        is_faster = is_short and self._score > 0
        if is_faster and time < self._due - self._typical / 2:
            self._has_thinned = True
            return False
        miss = time - self._due
        is_on_grid = is_faster and abs(miss) < period / 2
        self._due = (self._due + PULL * miss if is_on_grid else time) + period
        self.is_sure = not self._has_thinned or self.is_thinning
        self._has_thinned = False
        return True
