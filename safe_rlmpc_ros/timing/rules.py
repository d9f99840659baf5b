"""The rules on time that the live controller and the log readers share. Times are in seconds."""

from typing import Any

# When a stream is faster than the sample rate, as its interval's share of the sample time. The
# controller can only drop states, which does harm if the stream is merely jittery, so it waits for
# a clear case. A log is interpolated, and is judged by its typical interval.
DECIMATE_BELOW = 0.7
RESAMPLE_BELOW = 0.9
# How many samples must come on time before a stream counts as steady.
STEADY_AFTER = 10


class TimingRules:
    """What passes for one sample time, and for an answer in time.

    Attributes:
        slack: How far an interval may be from the period: the share `jitter` of it.
        latest_command: A command that trails its state by more is no answer to that state.
            It is at least the `lateness` that the tube covers.
    """

    def __init__(self, period: float, jitter: float, lateness: float = 0.0) -> None:
        self.period = period
        self.latest_command = max(0.6 * period, lateness)
        self.slack = jitter * period

    def is_one_sample(self, interval: Any) -> Any:
        """Say whether two states that far apart can make a transition, for a number or an array."""
        return abs(interval - self.period) <= self.slack
