"""Recordings as rows of transitions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.logs.recording import Recording
from safe_rlmpc_ros.problem.model import Model


@dataclass(frozen=True, eq=False)
class Transitions:
    """N transitions from several recordings, each with the input that acted in it.

    Attributes:
        states: With `next_states`, shape (N, n).
        actions: The command of `delay` samples before, shape (N, m).
        logs: Which recording each is from, shape (N,).
        samples: The index there of the sample that it arrives at, shape (N,).
    """

    states: Array
    actions: Array
    next_states: Array
    logs: Array
    samples: Array

    @classmethod
    def of(cls, recordings: Sequence[Recording], delay: int) -> Transitions:
        """Return every transition whose delayed input is known."""
        parts = []
        for number, recording in enumerate(recordings):
            k = recording.arrivals(delay)
            states = recording.states
            actions = recording.actions[k - 1 - delay]
            parts.append((states[k - 1], actions, states[k], np.full(len(k), number), k))
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def __len__(self) -> int:
        return len(self.states)

    def rows(self, chosen: Array) -> Transitions:
        """Return the chosen transitions."""
        return Transitions(*(array[chosen] for array in vars(self).values()))

    def residuals(self, model: Model) -> Array:
        """Return w, shape (N, n)."""
        return self.next_states - model.predict(self.states, self.actions)

    def chained(self, steps: int) -> Array:
        """Return the rows i from which rows i to i + steps follow one another without a break."""
        ends = np.arange(steps, len(self))
        is_same_log = self.logs[ends] == self.logs[ends - steps]
        return np.flatnonzero(
            is_same_log & (self.samples[ends] - self.samples[ends - steps] == steps)
        )
