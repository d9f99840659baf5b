"""Signs that a logged state wraps, though the problem does not list it under `angles`."""

from collections.abc import Sequence

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.problem.angles import TURN
from safe_rlmpc_ros.problem.schema import Outline

# Radians by which a wrap may differ from a turn, beyond what the motion explains.
NEAR_A_TURN = 0.02


def wrap_hints(values: Array, columns: Sequence[int], outline: Outline) -> list[str]:
    """Return a hint for each state that jumps by about 2π.

    Args:
        values: Successive messages before any interpolation, shape (N, k).
        columns: The places of those k in a measurement.
        outline: The names, and the states that are known to wrap.
    """
    hints = []
    for column, series in zip(columns, values.T, strict=True):
        count = 0 if column in outline.sensed_angles else _count_wraps(series)
        if count:
            name = outline.sensed[column]
            listed = ", ".join([*(outline.states[index] for index in outline.angles), name])
            hints.append(
                f"{name} jumps by about 2π {'once' if count == 1 else f'{count:,} times'}. If it "
                f"is an angle that wraps, add `angles: [{listed}]` to the problem."
            )
    return hints


def _count_wraps(series: Array) -> int:
    # What wraps stays within one turn, whether that is ±π or 0 to 2π.
    if len(series) < 3 or not np.ptp(series) <= TURN + NEAR_A_TURN:
        return 0
    steps = np.abs(np.diff(series))
    jumps = steps[steps > TURN / 2]
    motion = steps[steps <= TURN / 2]
    if not len(motion):
        return 0
    usual = np.quantile(motion, 0.99)
    if usual > TURN / 6:
        return 0  # the signal moves too fast for a wrap to be told from its motion
    return int((jumps >= TURN - 2 * usual - NEAR_A_TURN).sum())
