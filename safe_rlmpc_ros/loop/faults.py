"""What keeps the controller from its guarantee or its goal, in the words that operators see."""

import math

from safe_rlmpc_ros.mpc.policy import Decision

BREACHED = "breach: a residual is outside W, so there is no guarantee"
RECOVERY = "recovery: the state is outside the feasible set: no guarantee"
IGNORED = (
    "The plant does not respond to commands, so nothing is learned. Check that its driver is "
    "active, and that it is not braked or stuck"
)
UNVOUCHED = "the first W leaves no plan from here, so the learned one is trusted in motion"
SETTLING = "settling: the observer has just started, so the plant is held, with no guarantee yet"
STALLED = "stalled: the limits let the plan come no closer to the target"
NO_COST = (
    "no measured cost has come lately, so the aim and the weights are not learned. Check "
    "signals.cost and its type, or pass `cost` to `step`"
)
# Samples without a reading that are reported.
NO_COST_SAMPLES = 500
REOPENED = (
    "reopened: the plant has contradicted the learned ranges of its unknowns, as when a load "
    "changes, so they are learned again"
)
# A reopening is reported for this many seconds, but at least this many samples.
REOPENING_TIME, REOPENING_SAMPLES = 3.0, 20
# Seconds without progress that make a stall, but at least this many samples.
STALL_TIME, STALL_SAMPLES = 0.7, 3


def reopening_samples(sample_time: float) -> int:
    """Return for how many samples a reopening is reported."""
    return max(math.ceil(REOPENING_TIME / sample_time), REOPENING_SAMPLES)


class Progress:
    """Watches whether plans that end short of their goal come closer to it."""

    def __init__(self, sample_time: float) -> None:
        self._patience = max(math.floor(STALL_TIME / sample_time), STALL_SAMPLES)
        self._waited = 0

    @property
    def is_stalled(self) -> bool:
        """Whether they have not, for a while."""
        return self._waited >= self._patience

    def note(self, decision: Decision, is_filtered: bool) -> None:
        """Take in one sample's decision. The safety filter has no goal, and so no stall."""
        # A goal that moves away is no stall, so it is the plan's own end that counts.
        is_waiting = decision.remaining > 0 and decision.advance <= 0 and not is_filtered
        self._waited = self._waited + 1 if is_waiting else 0
