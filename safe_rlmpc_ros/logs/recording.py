"""A log reduced to samples, with an account of what was left out."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from safe_rlmpc_ros.arrays import Array

REASONS = {
    "gap": "gaps between states",
    "clock_jump": "restarts or jumps of the clock",
    "short_interval": "intervals too short for the sample time",
    "incomplete_state": "transitions with part of a state missing",
    "no_command": "transitions with no known command",
    "repeated_time": "states whose time repeats or runs back",
    "bad_stamp": "messages with a zero or stray stamp",
    "unusable": "messages or rows with an unusable value",
    "idle": "samples in which the controller was idle",
    "excluded": "transitions left out on purpose",
}


@dataclass(frozen=True, eq=False)
class Recording:
    """N samples of a plant with p measured states and m inputs.

    Attributes:
        source: The log's name, for messages.
        times: The time on the log's own clock, in seconds, shape (N,).
        states: The measured states, the problem's `sensed`, with angles unwrapped and no
            quaternion changing its sign. Shape (N, p).
        actions: The command from each sample on, shape (N, m).
        follows: Whether a sample comes one sample time after the one before it, shape (N,).
        messages: How many messages or rows the log holds.
        dropped: How much was left out, for each key of `REASONS`.
        warnings: What the user should check.
        costs: With `cost.measured`, the reading at each sample or NaN, shape (N,).
        doubts: Warnings so grave that no model from this log is called valid.
        assumptions: How the log was read, where it did not spell that out.
        is_simulated: Whether it is known to come from a simulated plant.
        digest: A hash of the samples. It is empty until `without_copies` has seen the recording.
    """

    source: str
    times: Array
    states: Array
    actions: Array
    follows: Array
    messages: int
    dropped: Mapping[str, int]
    warnings: tuple[str, ...]
    costs: Array | None = None
    doubts: tuple[str, ...] = ()
    assumptions: tuple[str, ...] = ()
    is_simulated: bool = False
    digest: str = ""

    @property
    def transitions(self) -> int:
        """How many pairs of consecutive samples there are."""
        return int(self.follows.sum())

    def arrivals(self, delay: int = 0) -> Array:
        """Return the indices k for which samples k - 1 - delay to k are consecutive."""
        index = np.arange(len(self.follows))
        run_start = np.maximum.accumulate(np.where(self.follows, 0, index))
        return np.flatnonzero(index - run_start > delay)

    def excluding(self, start: float, end: float) -> Recording:
        """Return the recording without the transitions that arrive from `start` to `end`."""
        return self.without(self.follows & (self.times >= start) & (self.times <= end))

    def without(self, is_cut: Array) -> Recording:
        """Return the recording without the transitions into the marked samples, shape (N,)."""
        if not is_cut.any():
            return self
        follows = self.follows & ~is_cut
        times, states, actions, kept_follows = linked_samples(
            self.times, self.states, self.actions, follows
        )
        excluded = self.dropped.get("excluded", 0) + int(is_cut.sum())
        return replace(
            self,
            times=times,
            states=states,
            actions=actions,
            follows=kept_follows,
            costs=None if self.costs is None else self.costs[is_linked(follows)],
            dropped={**self.dropped, "excluded": excluded},
        )

    def place(self, index: int) -> str:
        """Return the words that name one sample in a message."""
        time = float(self.times[index])
        since = f" ({time - self.times[0]:.6g} s after the first)" if self.times[0] else ""
        return f"{self.source}: the sample at t = {seconds_text(time)} s{since}"

    def account(self) -> dict[str, Any]:
        """Return the counts and warnings as plain data."""
        return {
            "log": self.source,
            "messages": self.messages,
            "transitions": self.transitions,
            "dropped": dict(self.dropped),
            "warnings": [*self.warnings, *self.doubts],
            "assumptions": list(self.assumptions),
        }

    def describe(self) -> str:
        """Return one line: what was read, and what was dropped and why."""
        line = f"{self.source}: {self.transitions:,} transitions from {self.messages:,} messages."
        reasons = [f"{REASONS[reason]}: {count:,}" for reason, count in self.dropped.items()]
        return f"{line} Dropped {'; '.join(reasons)}." if reasons else line


def seconds_text(time: float) -> str:
    """Return a time to the microsecond, with no exponent even if it counts from 1970."""
    return f"{time:.6f}".rstrip("0").rstrip(".")


def is_linked(follows: Array) -> Array:
    """Say of each sample whether it is part of a transition."""
    return follows | np.append(follows[1:], False)


def linked_samples(
    times: Array, states: Array, actions: Array, follows: Array
) -> tuple[Array, Array, Array, Array]:
    """Keep the samples that are part of a transition.

    The last of a run needs no command. Where it has none, it is given the one before.
    """
    unknown = np.flatnonzero(follows & np.isnan(actions).any(axis=1))
    actions[unknown] = actions[unknown - 1]
    kept = is_linked(follows)
    return times[kept], states[kept], actions[kept], follows[kept]
