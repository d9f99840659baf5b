"""A log's numbers as they arrived: one compact channel for each group of fields sent together."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np

from safe_rlmpc_ros.arrays import Array

# A command that was sent but cannot be read. It ends the hold of the one before it.
UNUSABLE = np.inf


@dataclass(frozen=True, eq=False)
class Channel:
    """N messages with k fields each.

    Attributes:
        name: The topic or the columns, for messages.
        columns: Which measured states or inputs the fields are.
        epochs: Shape (N,). The count rises whenever the recorder's own clock starts afresh.
        received: The recorder's time in seconds, shape (N,).
        stamps: The sender's time in seconds, or NaN, shape (N,).
        values: Shape (N, k). NaN where a message leaves a field out.
    """

    name: str
    columns: tuple[int, ...]
    epochs: Array
    received: Array
    stamps: Array
    values: Array

    def rows(self, chosen: Array | slice) -> Channel:
        """Return the chosen messages."""
        return replace(
            self,
            epochs=self.epochs[chosen],
            received=self.received[chosen],
            stamps=self.stamps[chosen],
            values=self.values[chosen],
        )

    def in_order(self) -> Channel:
        """Return the messages sorted by epoch, then by the time of receipt."""
        if ((np.diff(self.received) >= 0) | (np.diff(self.epochs) > 0)).all():
            return self
        return self.rows(np.lexsort((self.received, self.epochs)))

    def by_publisher(self) -> list[Channel]:
        """Split into channels without NaN: fields that always come together stay together."""
        present = ~np.isnan(self.values)
        if present.all():
            return [self]
        groups: dict[bytes, list[int]] = {}
        for index in range(len(self.columns)):
            pattern = np.packbits(present[:, index]).tobytes()
            groups.setdefault(pattern, []).append(index)
        channels = []
        for group in groups.values():
            columns = tuple(self.columns[index] for index in group)
            channel = replace(self, columns=columns, values=self.values[:, group])
            channels.append(channel.rows(present[:, group[0]]))
        return channels


@dataclass
class Streams:
    """Everything that one log says about the plant, before it is put on one clock.

    Attributes:
        states: The channels that together give the measured states.
        commands: The channels that together give the inputs.
        costs: The measured cost, if the problem and the log have one.
        clock: The simulator's `/clock`, where the bag has it.
        messages: How many messages or rows the log holds.
        dropped: How much was left out, for each key of `recording.REASONS`.
        warnings: What the user should check.
        doubts: Warnings so grave that no model from this log is called valid.
        assumptions: How the log was read, where it did not spell that out.
        is_unit_assumed: Whether the times were taken for seconds with nothing to say so.
    """

    states: list[Channel] = field(default_factory=list)
    commands: list[Channel] = field(default_factory=list)
    costs: list[Channel] = field(default_factory=list)
    clock: Channel | None = None
    messages: int = 0
    dropped: Counter[str] = field(default_factory=Counter)
    warnings: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    assumptions: list[str] = field(default_factory=list)
    is_unit_assumed: bool = False

    def include(self, part: Streams, name: str) -> None:
        """Add the streams of one file, whose `name` goes before each of its remarks."""
        self.states += part.states
        self.commands += part.commands
        self.costs += part.costs
        self.messages += part.messages
        self.dropped += part.dropped
        self.warnings += [f"in {name}, {line}" for line in part.warnings]
        self.assumptions += [f"in {name}, {line}" for line in part.assumptions]
        self.is_unit_assumed |= part.is_unit_assumed


def typical_interval(times: Array) -> float:
    """Return a stream's period in seconds, unmoved by gaps and jitter, or NaN if it has none."""
    steps = np.diff(times)
    steps = steps[steps > 0]
    if not len(steps):
        return np.nan
    middle = (len(steps) - 1) // 2
    median = np.partition(steps, middle)[middle]
    return float(steps[np.abs(steps - median) < 0.6 * median].mean())


def message_rate(times: Array) -> float | None:
    """Return messages a second, with gaps left out. Publishers that share a topic add up."""
    steps = np.diff(times)
    if np.isnan(typical_interval(times)):
        return None
    steps = steps[steps >= 0]
    usual = steps[steps <= 3 * np.quantile(steps[steps > 0], 0.9)]
    usual = usual if usual.sum() > steps.sum() / 100 else steps  # mere bursts have no rate
    return float(len(usual) / usual.sum())
