"""Channels to stretches of time in which one clock runs forwards.

The states' own stamps are the clock, since they say when the plant was measured. Each stamped
state also pairs that clock with the recorder's, which places unstamped messages: a command
received 2 ms after a state is 2 ms after that state's stamp, even in a slow simulation.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.logs.alignment.conflicts import require_one_source
from safe_rlmpc_ros.logs.streams import Channel, Streams, typical_interval

SAME_CLOCK = 1.0  # seconds by which stamps may differ from the states' and still share their clock


@dataclass(frozen=True, eq=False)
class Series:
    """A channel on the common clock: times (N,) in seconds, and values (N, k)."""

    times: Array
    values: Array


@dataclass(frozen=True, eq=False)
class Stretch:
    """One series for each channel, sorted by time, between two jumps of the clock."""

    states: list[Series]
    commands: list[Series]
    costs: list[Series]


@dataclass(frozen=True, eq=False)
class _Span:
    """A range of the recorder's time in one epoch, and the reference's messages in it."""

    epoch: int
    start: float = -np.inf
    stop: float = np.inf
    reference: Channel | None = None

    def part_of(self, channel: Channel) -> Channel:
        """Return the messages that were received during the span."""
        first, last = channel.epochs.searchsorted([self.epoch, self.epoch + 1])
        in_epoch = channel.rows(slice(first, last))
        first, last = in_epoch.received.searchsorted([self.start, self.stop])
        return in_epoch.rows(slice(first, last))


def split_at_jumps(streams: Streams, period: float, slack: float) -> list[Stretch]:
    """Return the stretches in the order of recording, and count what is dropped in `streams`.

    Args:
        streams: The log's channels.
        period: The sample time, in seconds.
        slack: By how many seconds stamps may run back without that being a jump.
    """
    states = [channel.in_order() for channel in streams.states]
    commands = [channel.in_order() for channel in streams.commands]
    costs = [channel.in_order() for channel in streams.costs]
    is_stamped = {channel: _is_stamped(channel) for channel in (*states, *commands, *costs)}

    def placed(channel: Channel, span: _Span) -> Series:
        part = span.part_of(channel)
        return _on_reference_clock(part, span.reference, is_stamped[channel], period, streams)

    return [
        Stretch(
            states=[
                _strictly_increasing(each.name, placed(each, span), streams) for each in states
            ],
            commands=[_sorted(placed(each, span)) for each in commands],
            costs=[_sorted(placed(each, span)) for each in costs],
        )
        for span in _spans(states[0], _reference(states, streams, period), slack)
    ]


def _reference(states: list[Channel], streams: Streams, period: float) -> Channel | None:
    """Return the channel whose stamps are the clock, or None to use the recorder's clock."""
    for channel in states:
        if _is_stamped(channel):
            return channel
    if streams.clock is None or not _is_stamped(streams.clock):
        return None
    slowest = max(typical_interval(channel.received) for channel in streams.states)
    # States that come once a sample time on the recorder's clock were paced by that clock.
    if abs(slowest / period - 1) < 0.02:
        return None
    return streams.clock.in_order()


def _is_stamped(channel: Channel) -> bool:
    """Return whether most messages have a stamp, and the stamps are not all the same."""
    stamps = channel.stamps[~np.isnan(channel.stamps)]
    return 2 * len(stamps) > len(channel.stamps) and bool(stamps.min() < stamps.max())


def _spans(first: Channel, reference: Channel | None, tolerance: float) -> Iterator[_Span]:
    """Yield the spans between restarts of the recorder's clock and jumps of the reference's."""
    if reference is None:
        yield from (_Span(epoch) for epoch in np.unique(first.epochs))
        return
    if np.isnan(reference.stamps).any():
        reference = reference.rows(~np.isnan(reference.stamps))
    restarts = np.concatenate([[True], np.diff(reference.epochs) > 0, [True]])
    jumps = np.concatenate([[True], np.diff(reference.stamps) < -tolerance, [True]])
    for low, high in pairwise(np.flatnonzero(restarts | jumps)):
        yield _Span(
            epoch=reference.epochs[low],
            start=-np.inf if restarts[low] else reference.received[low],
            stop=np.inf if restarts[high] else reference.received[high],
            reference=reference.rows(slice(low, high)),
        )


def _on_reference_clock(
    channel: Channel, reference: Channel | None, is_stamped: bool, period: float, streams: Streams
) -> Series:
    """Return the messages with their times on the reference's clock, in the order of receipt.

    A channel's own stamps are used if they are on that clock. Otherwise its times of receipt are
    mapped to it.
    """
    received = channel.received
    if reference is None or not len(received):
        return Series(received, channel.values)
    clock_offsets = reference.stamps - reference.received
    mapped = received + np.interp(received, reference.received, clock_offsets)
    lead = channel.stamps - mapped
    if not is_stamped or np.isnan(lead).all():
        return Series(mapped, channel.values)
    skew = float(np.nanmedian(lead))
    if abs(skew) > SAME_CLOCK:
        return Series(mapped, channel.values)
    warning = (
        f"{channel.name}: its stamps and its order of arrival disagree with the states' by more "
        "than a sample time. The stamps were used: check that the machines' clocks agree."
    )
    if abs(skew) > period and warning not in streams.warnings:
        streams.warnings.append(warning)
    # Far from the others, a stamp is left over from the other side of a jump.
    kept = np.abs(lead - skew) <= max(SAME_CLOCK, period)
    streams.dropped["bad_stamp"] += int((~kept).sum())
    return Series(channel.stamps[kept], channel.values[kept])


def _sorted(series: Series) -> Series:
    order = np.argsort(series.times, kind="stable")
    return Series(series.times[order], series.values[order])


def _strictly_increasing(name: str, series: Series, streams: Streams) -> Series:
    """Keep the states whose time is later than all before it."""
    times = series.times
    values = series.values
    is_new = np.concatenate([[True], times[1:] > np.maximum.accumulate(times)[:-1]])[: len(times)]
    if is_new.all():
        return series
    stale = np.flatnonzero(~is_new)
    originals = np.flatnonzero(is_new)[np.cumsum(is_new)[stale] - 1]
    differs = (values[stale] != values[originals]).any(axis=1)
    ambiguous, firsts = np.unique(originals[differs], return_index=True)
    require_one_source(name, times[ambiguous], values[ambiguous], values[stale[differs][firsts]])
    # Two states at one time: the clock slipped, and either could make a false transition. If that
    # is the rule, the clock is merely coarse, and the first state after each tick is the one.
    if len(ambiguous) < 0.2 * is_new.sum():
        is_new[ambiguous] = False
    streams.dropped["repeated_time"] += int((~is_new).sum())
    return Series(times[is_new], values[is_new])
