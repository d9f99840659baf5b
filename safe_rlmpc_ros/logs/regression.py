"""Least squares for s+ = A s + B a + offset + w, and whether the data can support it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from safe_rlmpc_ros.arrays import Array, frozen
from safe_rlmpc_ros.logs.recording import Recording
from safe_rlmpc_ros.problem.system import Model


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
            states, actions = recording.states, recording.actions[k - 1 - delay]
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


def fit_model(data: Transitions) -> Model:
    """Return the least-squares model. Centring and scaling make it indifferent to units."""
    regressors, centre, scale = _standardised(data)
    target = data.next_states.mean(axis=0)
    solution = np.linalg.lstsq(regressors, data.next_states - target, rcond=None)[0]
    gains = (solution / scale[:, None]).T
    n = len(target)
    return Model(frozen(gains[:, :n]), frozen(gains[:, n:]), frozen(target - gains @ centre))


def own_variation(data: Transitions) -> Array:
    """Return the share of each state's and input's spread that the others do not explain.

    It is 0 for a constant signal, or an input that is a fixed feedback of the states, and 1 for an
    independent one. The error of that signal's column of [A B] grows as its inverse.

    Returns:
        Shape (n + m,).
    """
    regressors = _standardised(data)[0]
    _, sizes, axes = np.linalg.svd(np.linalg.qr(regressors, mode="r") / np.sqrt(len(data)))
    return 1 / np.sqrt(((axes / np.maximum(sizes, 1e-14)[:, None]) ** 2).sum(axis=0))


def _standardised(data: Transitions) -> tuple[Array, Array, Array]:
    regressors = np.hstack([data.states, data.actions])
    centre, spread = regressors.mean(axis=0), regressors.std(axis=0)
    # The mean of a constant is off by rounding, which scaling would turn into a signal.
    scale = np.where(spread > 1e-11 * np.abs(centre), spread, np.inf)
    return (regressors - centre) / scale, centre, scale
