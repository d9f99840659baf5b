"""Commands for fields that cannot hold every number. Rounding must carry none past a limit."""

import math
import re
from collections.abc import Sequence

import numpy as np

from safe_rlmpc_ros.problem.limits import Limits

# A command counts as keeping a rate's limit up to this share of it, since the numbers that were
# sent fall a little behind on a long ramp. A greater jump is an idle command's, and is meant.
BEHIND = 1e-3

_SINGLE = re.compile(r"\bfloat(32)?\b")
_WHOLE = re.compile(r"\bu?int\d+\b")


class Rounding:
    """Rounds successive commands, shape (m,), to what their fields hold.

    Args:
        types: The type of each input's field as rclpy names it, such as `float` for a float32.
        limits: The plant's.
    """

    def __init__(self, types: Sequence[str], limits: Limits) -> None:
        self._singles = [index for index, name in enumerate(types) if _SINGLE.search(name)]
        self._wholes = [index for index, name in enumerate(types) if _WHOLE.search(name)]
        self._lowest = limits.input_min.tolist()
        self._highest = limits.input_max.tolist()
        self._steps = limits.input_step.tolist()
        self._last = [math.inf] * len(types)

    def __call__(self, command: Sequence[float]) -> Sequence[float]:
        """Return the numbers to send in place of a command that is within the limits."""
        if not (self._singles or self._wholes):
            return command
        rounded = list(command)
        for index in self._singles:
            rounded[index] = _single(command[index], *self._range(index, command[index]))
        for index in self._wholes:
            rounded[index] = _whole(command[index], self._lowest[index], self._highest[index])
        self._last = rounded
        return rounded

    def _range(self, index: int, value: float) -> tuple[float, float]:
        """Return an input's limits, narrowed to what its rate allows after the last command."""
        low = self._lowest[index]
        high = self._highest[index]
        last = self._last[index]
        step = self._steps[index]
        if abs(value - last) < (1 + BEHIND) * step:
            return max(low, last - step), min(high, last + step)
        return low, high


def _single(value: float, low: float, high: float) -> float:
    """Round towards zero, which also keeps any narrower limits around it, unless that leaves."""
    value = min(max(value, low), high)
    single = np.float32(value)
    if abs(float(single)) > abs(value):
        single = np.nextafter(single, np.float32(0))
    if not low <= float(single) <= high:
        single = np.nextafter(single, np.float32(math.copysign(math.inf, value)))
    return float(single)


def _whole(value: float, low: float, high: float) -> float:
    whole = round(value)
    if whole > high:
        return whole - 1
    return whole + 1 if whole < low else whole
