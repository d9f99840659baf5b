"""What both kinds of trajectory share. Times are in seconds, on the node's clock."""

import math
from abc import ABC, abstractmethod
from array import array
from collections.abc import Iterable
from typing import Any

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import MessageError
from safe_rlmpc_ros.loop.protocol.tick import LARGEST_STATE
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.timing.frames.locator import Locator

# Samples times states. The controller copies and checks them all between two commands.
MAX_NUMBERS = 200_000
# A trajectory that ended less than this long ago, and a sample, still gives its last point.
GRACE = 0.5


class Trajectory(ABC):
    """A message that has been read and checked, and that has yet to be given a start."""

    def __init__(self, problem: Problem) -> None:
        assert problem.signals.trajectory is not None
        self._problem = problem
        self._signal = problem.signals.trajectory

    @abstractmethod
    def rows(self, present: Array, now: float, locator: Locator | None = None) -> Array:
        """Return one state a sample from `now` on, shape (k, n). The last is to be held.

        Args:
            present: The state at `now`, shape (n,).
            now: The time of row 0.
            locator: Finds the message's frame. Without it, that is taken for the state's.

        Raises:
            MessageError: If the trajectory is over, too long, or in an unknown frame.
        """

    def _error(self, cause: str) -> MessageError:
        return MessageError(f"{self._signal.topic}: {cause}")

    def _require_finite(self, values: Array, what: str) -> None:
        """Check an array with one row a point. `what` has a place for the point's number."""
        is_sound = (np.abs(values) <= LARGEST_STATE / len(self._problem.states)).all(axis=1)
        if not is_sound.all():
            place = what.format(is_sound.argmin())
            raise self._error(f"{place} holds a number that is not finite, or out of range")

    def _sample_times(self, end: float) -> Array:
        """Return the samples' times from zero to `end`, and one more at which to rest."""
        period = self._problem.sample_time
        most = MAX_NUMBERS // len(self._problem.states)
        advice = "Its stamps must be on the controller's clock, or zero for now."
        if end < -GRACE - period:
            raise self._error(f"the trajectory ended {-end:.3g} s ago. {advice}")
        if not end <= most * period:
            raise self._error(
                f"the trajectory ends in {end:.4g} s, over this plant's limit of "
                f"{most * period:.4g} s. {advice} Send a long one in parts."
            )
        return period * np.arange(max(math.ceil(end / period - 1e-6), 0) + 2)

    def _resting(self, count: int) -> Array:
        """Return `count` rows of the file's target, which is what a state with no field keeps."""
        return np.tile(self._problem.cost.state_target, (count, 1))

    def _slope(self, values: Array) -> Array:
        """Return the rate of change of one number a sample, which is zero at the last."""
        return np.append(np.gradient(values, self._problem.sample_time)[:-1], 0.0)


def table_of(rows: Iterable[Iterable[float]], width: int) -> Array:
    """Return rows of `width` numbers as an array.

    numpy would convert them all in one call, during which the command thread could not run.
    """
    numbers = array("d")
    for row in rows:
        numbers.extend(row)
    return np.frombuffer(numbers).reshape(-1, width)


def seconds(times: Iterable[Any], origin: int = 0) -> Array:
    """Return ROS times or durations as seconds after the whole second `origin`."""
    return np.array([(time.sec - origin) + time.nanosec / 1e9 for time in times])
