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
    """A channel on the common clock: sorted times (N,) in seconds, and values (N, k)."""

    times: Array
    values: Array


@dataclass(frozen=True, eq=False)
class Stretch:
    """One series for each channel of the streams, between two jumps of the clock."""

    states: list[Series]
    commands: list[Series]
    costs: list[Series]


def split_at_jumps(streams: Streams, period: float, slack: float) -> list[Stretch]:
    """Return the stretches in the order of recording, and count what is dropped in `streams`."""
    channels = [each.in_order() for each in (*streams.states, *streams.commands, *streams.costs)]
    stamped = [_is_stamped(channel) for channel in channels]
    count = len(streams.states)
    end = len(streams.states) + len(streams.commands)
    reference = next((c for c, s in zip(channels[:count], stamped, strict=False) if s), None)
    if reference is None and streams.clock is not None and _is_stamped(streams.clock):
        slowest = max(typical_interval(channel.received) for channel in streams.states)
        # States that come once a sample time on the recorder's clock were paced by that clock.
        reference = None if abs(slowest / period - 1) < 0.02 else streams.clock.in_order()
    stretches = []
    for epoch, start, stop, pairs in _spans(channels[0], reference, slack):
        series = []
        for index, channel in enumerate(channels):
            part = _during(channel, epoch, start, stop)
            times, values = _place(part, pairs, stamped[index], period, streams)
            if index < count:
                series.append(_advancing(channel.name, times, values, streams))
            else:
                order = np.argsort(times, kind="stable")
                series.append(Series(times[order], values[order]))
        stretches.append(Stretch(series[:count], series[count:end], series[end:]))
    return stretches


def _is_stamped(channel: Channel) -> bool:
    """Return whether most messages have a stamp, and the stamps are not all the same."""
    stamps = channel.stamps[~np.isnan(channel.stamps)]
    return 2 * len(stamps) > len(channel.stamps) and bool(stamps.min() < stamps.max())


def _spans(
    first: Channel, reference: Channel | None, tolerance: float
) -> Iterator[tuple[int, float, float, Channel | None]]:
    """Yield an epoch, a range of the recorder's time in it, and the reference's messages there."""
    if reference is None:
        yield from ((epoch, -np.inf, np.inf, None) for epoch in np.unique(first.epochs))
        return
    if np.isnan(reference.stamps).any():
        reference = reference.rows(~np.isnan(reference.stamps))
    restarts = np.concatenate([[True], np.diff(reference.epochs) > 0, [True]])
    jumps = np.concatenate([[True], np.diff(reference.stamps) < -tolerance, [True]])
    for low, high in pairwise(np.flatnonzero(restarts | jumps)):
        start = -np.inf if restarts[low] else reference.received[low]
        stop = np.inf if restarts[high] else reference.received[high]
        yield reference.epochs[low], start, stop, reference.rows(slice(low, high))


def _during(channel: Channel, epoch: int, start: float, stop: float) -> Channel:
    channel = channel.rows(slice(*channel.epochs.searchsorted([epoch, epoch + 1])))
    return channel.rows(slice(*channel.received.searchsorted([start, stop])))


def _place(
    channel: Channel, pairs: Channel | None, is_stamped: bool, period: float, streams: Streams
) -> tuple[Array, Array]:
    """Return the times on the reference's clock and the values, in the order of receipt."""
    received = channel.received
    if pairs is None or not len(received):
        return received, channel.values
    mapped = received + np.interp(received, pairs.received, pairs.stamps - pairs.received)
    lead = channel.stamps - mapped
    if not is_stamped or np.isnan(lead).all():
        return mapped, channel.values
    skew = float(np.nanmedian(lead))
    if abs(skew) > SAME_CLOCK:
        return mapped, channel.values
    warning = (
        f"{channel.name}: its stamps and its order of arrival disagree with the states' by more "
        "than a sample time. The stamps were used: check that the machines' clocks agree."
    )
    if abs(skew) > period and warning not in streams.warnings:
        streams.warnings.append(warning)
    # Far from the others, a stamp is left over from the other side of a jump.
    kept = np.abs(lead - skew) <= max(SAME_CLOCK, period)
    streams.dropped["bad_stamp"] += int((~kept).sum())
    return channel.stamps[kept], channel.values[kept]


def _advancing(name: str, times: Array, values: Array, streams: Streams) -> Series:
    """Keep the states whose time is later than all before it."""
    is_new = np.concatenate([[True], times[1:] > np.maximum.accumulate(times)[:-1]])[: len(times)]
    if is_new.all():
        return Series(times, values)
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
