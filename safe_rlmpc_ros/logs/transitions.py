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
        states: The state s that each starts from, shape (N, n).
        actions: The command of `delay` samples before, shape (N, m).
        next_states: The state s+ that each arrives at, shape (N, n).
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
            parts.append(
                cls(
                    states=recording.states[k - 1],
                    actions=recording.actions[k - 1 - delay],
                    next_states=recording.states[k],
                    logs=np.full(len(k), number),
                    samples=k,
                )
            )
        return cls(
            states=np.concatenate([part.states for part in parts]),
            actions=np.concatenate([part.actions for part in parts]),
            next_states=np.concatenate([part.next_states for part in parts]),
            logs=np.concatenate([part.logs for part in parts]),
            samples=np.concatenate([part.samples for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.states)

    def rows(self, chosen: Array) -> Transitions:
        """Return the chosen transitions."""
        return Transitions(**{name: array[chosen] for name, array in vars(self).items()})

    def residuals(self, model: Model) -> Array:
        """Return w = s+ - f(s, a), shape (N, n)."""
        return self.next_states - model.predict(self.states, self.actions)

    def chained(self, steps: int) -> Array:
        """Return the rows i from which rows i to i + steps follow one another without a break."""
        ends = np.arange(steps, len(self))
        is_same_log = self.logs[ends] == self.logs[ends - steps]
        is_consecutive = self.samples[ends] - self.samples[ends - steps] == steps
        return np.flatnonzero(is_same_log & is_consecutive)
