"""What to make of a measurement that the observer's bound did not hold.

It proves that some assumption is wrong, but not which: the unknowns may have changed, W may be too
small, or the plant may have stopped answering. No guarantee rests on the guess that is made here.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.sensed.sensors import Sensors

# A surprise within so many samples of the last one has the same cause.
SAME_CAUSE = 100
# A plant stands still if so many measurements in a row agree to within the sensors' errors.
STILL_SAMPLES = 4
# The controller names a plant that ignores its commands after fewer signs than this.
STALL_SIGNS = 30


class Surprise(NamedTuple):
    """A measurement that the bound did not hold.

    Attributes:
        excess: By how much W would have had to be larger, in scales. Shape (n,).
        contradicts: Whether it rules out what was known of the unknowns.
    """

    excess: Array
    contradicts: bool


class Surprises:
    """Call `standing` for each measurement, and then `judged` if the bound did not hold it."""

    def __init__(self, sensors: Sensors) -> None:
        self._tolerance = 2 * sensors.bounds
        self._has_constants = not sensors.dynamics.equations.changes.all()
        self._recent: deque[Array] = deque(maxlen=STILL_SAMPLES)
        self._since_surprise_in_motion = SAME_CAUSE
        self._stall: Surprise | None = None
        self._signs_left = 0

    def standing(self, measured: Array, continues: bool) -> Surprise | None:
        """Return the last surprise again, if the plant has not moved since it failed to.

        The observer starts over after a surprise, and would take long to notice the next one.
        """
        if not continues:
            self._recent.clear()
        self._recent.append(measured)
        self._since_surprise_in_motion += 1
        if not (self._signs_left and self._is_still):
            self._signs_left = 0
            return None
        self._signs_left -= 1
        return self._stall

    def judged(self, excess: Array, beyond_all_ranges: Array, has_learned: bool) -> Surprise:
        """Return what the last measurement shows.

        Args:
            excess: By how much it is outside the bound, shape (n,).
            beyond_all_ranges: The same for a bound that has only the last step to go by, and allows
                the first ranges.
            has_learned: Whether the ranges were narrower than the first.
        """
        is_repeated = self._since_surprise_in_motion < SAME_CAUSE
        if self._is_still and not is_repeated:
            self._stall = Surprise(excess, contradicts=False)
            self._signs_left = STALL_SIGNS
            return self._stall
        self._since_surprise_in_motion = 0
        if has_learned or (self._has_constants and not is_repeated):
            return Surprise(beyond_all_ranges, contradicts=True)
        return Surprise(excess, contradicts=False)

    @property
    def _is_still(self) -> bool:
        if len(self._recent) < STILL_SAMPLES:
            return False
        return bool((np.ptp(np.array(self._recent), axis=0) <= self._tolerance).all())
