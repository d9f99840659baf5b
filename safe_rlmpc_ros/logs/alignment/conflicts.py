"""Signs that two sources share one stream of states, and disagree."""

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import LogError
from safe_rlmpc_ros.logs.recording import seconds_text

MIN_MESSAGES = 5  # fewer conflicts than this may be chance
# Two sources differ from each other by this factor more than each does from its own last message.
APART = 2.0
# Sources that take turns make each step this many times as large as two steps together.
TAKING_TURNS = 5.0
REMEDY = "Record one source alone, or give each its own topic."


def require_one_source(name: str, times: Array, first: Array, second: Array) -> None:
    """Refuse two states for each of N times, unless they are successive ones on a coarse clock.

    Args:
        name: The topic or the file.
        times: The times in seconds, shape (N,).
        first: The state that came first with each time, shape (N, k).
        second: Another state with the same time, shape (N, k).
    """
    if len(times) < MIN_MESSAGES:
        return
    own_step = np.minimum(_mean_size(np.diff(first, axis=0)), _mean_size(np.diff(second, axis=0)))
    # A column that merely flickers has no say.
    is_often = (first != second).mean(axis=0) > 0.5
    if (is_often & (_mean_size(first - second) > APART * own_step)).any():
        worst = int(np.abs(first - second).sum(axis=1).argmax())
        one = ", ".join(f"{value:.4g}" for value in first[worst])
        other = ", ".join(f"{value:.4g}" for value in second[worst])
        raise LogError(
            f"{name}: two publishers conflict: {len(times):,} stamps each have two different "
            f"states, such as ({one}) and ({other}) at t = {seconds_text(times[worst])} s. {REMEDY}"
        )


def turn_taking(name: str, values: Array) -> list[str]:
    """Return a doubt if states, shape (N, k), jump to and fro between two sequences."""
    if len(values) < 4 * MIN_MESSAGES:
        return []
    one_step = np.median(np.abs(values[1:] - values[:-1]), axis=0)
    two_steps = np.median(np.abs(values[2:] - values[:-2]), axis=0)
    if not (one_step > TAKING_TURNS * two_steps).all():
        return []
    return [f"{name}: the states jump to and fro, as if two publishers conflict. {REMEDY}"]


def _mean_size(differences: Array) -> Array:
    return np.abs(differences).mean(axis=0)
