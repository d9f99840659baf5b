"""Recordings as unbroken runs of measurements, and a choice of them that bounds the work."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.logs.recording import Recording

SHORTEST = 5  # samples. A shorter run tells little more than its own first state


@dataclass(frozen=True, eq=False)
class Runs:
    """N samples in runs, one after another. Each run starts from a state of its own.

    Attributes:
        measurements: In the order of `sensors`, shape (N, sensors).
        actions: The input that acts from each sample on, after the delay. Shape (N, m).
        is_first: Whether a sample starts a run, shape (N,).
        logs: Which recording each sample is from, shape (N,).
        samples: Its index there, shape (N,).
    """

    measurements: Array
    actions: Array
    is_first: Array
    logs: Array
    samples: Array

    @classmethod
    def of(cls, recordings: Sequence[Recording], delay: int) -> Runs:
        """Return every sample whose delayed input is known, in runs that are long enough."""
        parts = []
        for number, recording in enumerate(recordings):
            arrivals = recording.arrivals(delay)
            k = np.union1d(arrivals - 1, arrivals)
            parts.append(
                {
                    "measurements": recording.states[k],
                    "actions": recording.actions[k - delay],
                    "is_first": ~np.isin(k, arrivals),
                    "logs": np.full(len(k), number),
                    "samples": k,
                }
            )
        runs = cls(**{name: np.concatenate([part[name] for part in parts]) for name in parts[0]})
        return runs.rows(np.bincount(runs.numbers)[runs.numbers] >= SHORTEST)

    def __len__(self) -> int:
        return len(self.is_first)

    @property
    def numbers(self) -> Array:
        """The run that each sample is in, counted from zero. Shape (N,)."""
        return np.cumsum(self.is_first) - 1

    @property
    def is_last(self) -> Array:
        """Whether a sample ends a run, shape (N,)."""
        return np.append(self.is_first[1:], True)

    @property
    def transitions(self) -> int:
        """How many samples follow another."""
        return int((~self.is_first).sum())

    def rows(self, is_chosen: Array) -> Runs:
        """Return the marked samples. A run starts anew after each that is left out."""
        fields = {name: array[is_chosen] for name, array in vars(self).items()}
        is_after_gap = np.diff(np.flatnonzero(is_chosen), prepend=-2) > 1
        fields["is_first"] = fields["is_first"] | is_after_gap
        return Runs(**fields)

    def pieces(self, length: int) -> Iterator[Runs]:
        """Yield all the samples, about `length` at a time."""
        for rows in np.array_split(np.arange(len(self)), -(-len(self) // length)):
            piece = Runs(**{name: array[rows] for name, array in vars(self).items()})
            piece.is_first[0] = True
            yield piece

    def delayed(self, samples: float, delay: int = 0) -> Runs:
        """Return the runs with inputs that act that many samples later, or sooner if negative.

        A fraction blends two inputs. The runs' own `delay` limits how much later a command is
        taken, since in closed loop any later one would give away the next measurement.
        """
        numbers = self.numbers
        first = np.flatnonzero(self.is_first)[numbers]
        last = np.flatnonzero(self.is_last)[numbers]
        whole = max(math.floor(samples), -delay)
        rows = np.arange(len(self)) - whole
        newer = self.actions[np.clip(rows, first, last)]
        older = self.actions[np.clip(rows - 1, first, last)]
        return replace(self, actions=newer + (samples - whole) * (older - newer))

    def at_most(self, count: int, stretches: int) -> Runs:
        """Return up to `count` samples, in that many stretches.

        The stretches in which each signal varies most come first, so that a short motion in a long
        rest is not missed. The others are spread evenly over the samples' order of activity.
        """
        if len(self) <= count:
            return self
        length = count // stretches
        starts = np.arange(0, len(self), length)
        signals = np.hstack([self.measurements, self.actions])
        steps = np.abs(np.diff(signals, axis=0, prepend=signals[:1])) * ~self.is_first[:, None]
        # Ten samples' net change, as well as one's, tells a motion from a sensor's noise.
        strides = np.abs(signals - np.roll(signals, 10, axis=0))
        strides *= (self.numbers == np.roll(self.numbers, 10))[:, None]
        activity = np.add.reduceat(steps**2 + strides**2, starts)
        activity /= np.maximum(activity.max(axis=0), 1e-300)
        order = np.argsort(-activity.sum(axis=1), kind="stable")
        busier_half = order[: max(len(order) // 2, stretches)]
        spread = busier_half[np.linspace(0, len(busier_half) - 1, stretches // 2).astype(int)]
        wanted = [order[0], *activity.argmax(axis=0), *spread, *order]
        chosen = list(dict.fromkeys(wanted))[:stretches]
        return self.rows(np.isin(np.arange(len(self)) // length, chosen))
