"""Splits a batch of transitions into runs of successive samples."""

from dataclasses import dataclass

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.learning.estimator import Batch


@dataclass(frozen=True, eq=False)
class Run:
    """k successive transitions.

    Attributes:
        states: Each with its pending commands, shape (k + 1, nx).
        commands: Those that were sent, shape (k, n).
    """

    states: Array
    commands: Array


def runs_in(batch: Batch) -> list[Run]:
    """Return the longest runs in which each transition starts where the last one ended."""
    breaks = np.flatnonzero((batch.states[1:] != batch.next_states[:-1]).any(axis=1)) + 1
    return [
        Run(np.vstack([batch.states[rows], batch.next_states[rows[-1]]]), batch.actions[rows])
        for rows in np.split(np.arange(len(batch.states)), breaks)
    ]
