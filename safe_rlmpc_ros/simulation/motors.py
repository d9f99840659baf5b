"""The motors of a simulated plant with `model.lag`."""

import math
from collections.abc import Iterable

from safe_rlmpc_ros.arrays import Array

# A command, and the seconds for which it is held.
Piece = tuple[Array, float]


def left_after(seconds: float, lag: float) -> float:
    """Return the share of the gap between a motor and its command that is left after a time."""
    return math.exp(-seconds / lag) if lag > 0 else float(seconds <= 0)


def outputs_after(outputs: Array, pieces: Iterable[Piece], lag: float) -> Array:
    """Return the motors' outputs, shape (m,), after some commands in turn."""
    for command, seconds in pieces:
        outputs = command + left_after(seconds, lag) * (outputs - command)
    return outputs


def mean_output(outputs: Array, command: Array, seconds: float, lag: float) -> Array:
    """Return the motors' mean outputs, shape (m,), while one command is held."""
    share = max(lag, 0.0) / seconds * (1 - left_after(seconds, lag))
    return command + share * (outputs - command)
