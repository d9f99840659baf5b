"""Whether a stream of samples has become steady again, after a break in its time.

A plant that is reset, or has just started, runs on while its topics connect. Its first states then
come in a burst, and its first commands are late or lost. The stamps show none of this, and neither
does a simulated clock, which comes in the same burst. Only the real time between samples does.
"""

import math

from safe_rlmpc_ros.timing.rules import STEADY_AFTER, TimingRules

# The least seconds of the plant's time to wait after a break. gz-sim takes about 0.1 to reconnect.
RECONNECTION = 0.5
# The weight of one sample in the usual spacing.
SMOOTHING = 0.1
# A burst may hold any number of samples, but it is soon over. So hurried samples weigh by how long
# they took, and pass for a simulator that now runs faster only after about this many real seconds.
NEW_PACE_AFTER = 2.0


class Steadiness:
    """Withholds transitions after a break, and while a backlog drains.

    A sample is hurried if it came sooner in real time than usual, by more than the allowed jitter.
    The state before it was then already old when it was answered.
    """

    def __init__(self, rules: TimingRules) -> None:
        self._rules = rules
        self._samples_to_settle = max(STEADY_AFTER, math.ceil(RECONNECTION / rules.period))
        self._samples_left = 0
        self._is_starting = True
        self._may_have_backlog = False
        self._usual_spacing = rules.period
        self._last_arrival = -math.inf

    def on_break(self) -> None:
        """Note that time went back."""
        self._samples_left = self._samples_to_settle

    def on_gap(self) -> None:
        """Note that time leapt forward, so that the next states may have been held up."""
        self._may_have_backlog = True

    def admits(self, interval: float, arrival: float, is_free_running: bool) -> bool:
        """Take in a sample, and say whether the stream is steady enough for it to end a transition.

        Args:
            interval: Seconds of the plant's time since the last sample.
            arrival: When it came, in seconds on a clock that never stops or jumps.
            is_free_running: Whether a simulator is known not to wait for commands. One that does
                wait has no backlog, and its samples may come at any pace.
        """
        spacing = arrival - self._last_arrival
        self._last_arrival = arrival
        if not self._rules.is_one_sample(interval):
            return False
        if self._is_starting and is_free_running:
            self.on_break()
        self._is_starting = False

        is_hurried = spacing < self._usual_spacing * (1 - self._rules.slack / self._rules.period)
        if is_hurried and (is_free_running or self._may_have_backlog or self._samples_left):
            self._adapt(spacing, weight=min(spacing / NEW_PACE_AFTER, SMOOTHING))
            return False
        self._adapt(spacing, weight=SMOOTHING)
        self._may_have_backlog = False
        if self._samples_left:
            self._samples_left -= 1
            return False
        return True

    def _adapt(self, spacing: float, weight: float) -> None:
        """Move the usual spacing towards this one. The ratio is capped, as a pause may be long."""
        ratio = min(max(spacing / self._usual_spacing, 0.1), 2.0)
        self._usual_spacing *= ratio**weight
