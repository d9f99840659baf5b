"""Signs that two sources share one stream of states, and disagree."""

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import LogError
from safe_rlmpc_ros.logs.recording import seconds_text

FEWEST = 5  # messages
# By this factor two sources differ more from each other than one does from its own last message.
APART = 2.0
TAKING_TURNS = 5.0
REMEDY = "Record one source alone, or give each its own topic."


def require_one_source(name: str, times: Array, first: Array, second: Array) -> None:
    """Refuse two states for each of N times, unless they are successive ones on a coarse clock.

    Args:
        name: The topic or the file.
        times: In seconds, shape (N,).
        first: The state that came first with each time, shape (N, k).
        second: Another with the same time.
    """
    if len(times) < FEWEST:
        return
    own = np.minimum(_size(np.diff(first, axis=0)), _size(np.diff(second, axis=0)))
    # A column that merely flickers has no say.
    is_often = (first != second).mean(axis=0) > 0.5
    if (is_often & (_size(first - second) > APART * own)).any():
        worst = int(np.abs(first - second).sum(axis=1).argmax())
        one, other = (", ".join(f"{v:.4g}" for v in each[worst]) for each in (first, second))
        raise LogError(
            f"{name}: two publishers conflict: {len(times):,} stamps each have two different "
            f"states, such as ({one}) and ({other}) at t = {seconds_text(times[worst])} s. {REMEDY}"
        )


def turn_taking(name: str, values: Array) -> list[str]:
    """Return a doubt if states, shape (N, k), jump to and fro between two sequences."""
    if len(values) < 4 * FEWEST:
        return []
    following, skipping = (np.median(np.abs(values[k:] - values[:-k]), axis=0) for k in (1, 2))
    if not (following > TAKING_TURNS * skipping).all():
        return []
    return [f"{name}: the states jump to and fro, as if two publishers conflict. {REMEDY}"]


def _size(differences: Array) -> Array:
    return np.abs(differences).mean(axis=0)
