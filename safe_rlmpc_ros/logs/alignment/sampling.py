"""Streams to samples one sample time apart, with no transition across a gap or a jump."""

from collections import Counter
from itertools import pairwise

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.logs.alignment.clock import Series, Stretch, split_at_jumps
from safe_rlmpc_ros.logs.alignment.commands import (
    as_replies,
    held_inputs,
    locked_phase,
    nearest_tick,
)
from safe_rlmpc_ros.logs.alignment.conflicts import turn_taking
from safe_rlmpc_ros.logs.alignment.rates import check_rates
from safe_rlmpc_ros.logs.attitudes import as_controlled, remove_flips
from safe_rlmpc_ros.logs.recording import Recording, linked_samples
from safe_rlmpc_ros.logs.streams import Channel, Streams, typical_interval
from safe_rlmpc_ros.logs.wraps import wrap_hints
from safe_rlmpc_ros.problem.angles import unwrapped
from safe_rlmpc_ros.problem.attitude.quaternions import are_attitudes
from safe_rlmpc_ros.problem.schema import Outline
from safe_rlmpc_ros.timing.rules import RESAMPLE_BELOW, TimingRules

OUTAGE = 3.0  # sample times without a state after which commands may have been missed too
# How closely, in sample times, commands must keep to a grid for them to set its phase.
GRID_SPREAD = 0.1
# How closely they must keep to the states' own times to count as answers to those states.
REPLY_SPREAD = 0.3


def sample(streams: Streams, outline: Outline, source: str, jitter: float) -> Recording:
    """Return the samples. An interval may differ from the sample time by the share `jitter`."""
    rules = TimingRules(outline.sample_time, jitter)
    remove_flips(streams, outline, source)
    stretches = split_at_jumps(streams, rules.period, rules.slack)
    streams.dropped["clock_jump"] += len(stretches) - 1
    intervals = [
        typical_interval(np.concatenate([stretch.states[i].times for stretch in stretches]))
        for i in range(len(streams.states))
    ]
    check_rates(streams, intervals, outline, source, rules)
    for index, channel in enumerate(streams.states):
        streams.warnings += wrap_hints(channel.values, channel.columns, outline)
        kept = np.concatenate([stretch.states[index].values for stretch in stretches])
        streams.doubts += turn_taking(channel.name, kept)
    # Rounding in the stamps must not decide whether an interval on the edge counts.
    sampler = _Sampler(streams, outline, intervals, TimingRules(rules.period, jitter + 1e-3))
    parts = [sampler.sample(stretch) for stretch in stretches]
    times, states, actions, follows = map(np.concatenate, zip(*parts, strict=True))
    costs = None
    if streams.costs:
        costs = np.concatenate(
            [
                _mean_readings(stretch.costs[0], ticks, rules.period)
                for stretch, (ticks, _, _, _) in zip(stretches, parts, strict=True)
            ]
        )

    def with_source(lines: list[str]) -> tuple[str, ...]:
        return tuple(f"{source}: {line}" for line in lines)

    return Recording(
        source=source,
        times=times,
        states=as_controlled(states, outline),
        actions=actions,
        follows=follows,
        messages=streams.messages,
        dropped={reason: count for reason, count in streams.dropped.items() if count > 0},
        warnings=with_source(streams.warnings),
        costs=costs,
        doubts=with_source(streams.doubts),
        assumptions=with_source(streams.assumptions),
    )


def _mean_readings(series: Series, ticks: Array, period: float) -> Array:
    """Return the mean of the readings within half a sample of each tick, or NaN if it has none."""
    if not len(ticks):
        return ticks
    nearest = nearest_tick(ticks, series.times)
    is_near = np.abs(series.times - ticks[nearest]) <= period / 2 * (1 + 1e-6)
    sums = np.bincount(nearest[is_near], series.values[is_near, 0], len(ticks))
    counts = np.bincount(nearest[is_near], minlength=len(ticks))
    return np.where(counts > 0, sums / np.maximum(counts, 1), np.nan)


class _Sampler:
    """The slowest state channel sets the ticks, and everything else is read at those."""

    def __init__(
        self, streams: Streams, outline: Outline, intervals: list[float], rules: TimingRules
    ) -> None:
        self._streams = streams
        self._outline = outline
        self._angles = [
            tuple(i for i, column in enumerate(channel.columns) if column in outline.sensed_angles)
            for channel in streams.states
        ]
        self._rules = rules
        self._period = rules.period
        self._slack = rules.slack
        self._intervals = intervals
        self._slowest = int(np.argmax(intervals))
        self._resamples = intervals[self._slowest] < RESAMPLE_BELOW * self._period

    def sample(self, stretch: Stretch) -> tuple[Array, Array, Array, Array]:
        """Return the `times`, `states`, `actions` and `follows` of a `Recording` of the stretch."""
        period = self._period
        dropped = self._streams.dropped
        arrivals = stretch.states[self._slowest].times
        is_gap = np.diff(arrivals) > period + self._slack
        dropped["gap"] += int(is_gap.sum())
        if len(arrivals) < 2:
            no_states = np.zeros((0, len(self._outline.sensed)))
            no_actions = np.zeros((0, len(self._outline.inputs)))
            return arrivals[:0], no_states, no_actions, np.zeros(0, dtype=bool)
        if self._resamples:
            ticks, follows = self._grid(arrivals, is_gap, stretch.commands[0].times)
        else:
            ticks = arrivals
            follows = np.append(False, ~is_gap)
            _unlink(
                follows, ~self._rules.is_one_sample(np.diff(arrivals)), "short_interval", dropped
            )
        states = self._states(stretch, ticks)
        actions = self._actions(stretch, ticks, follows)
        is_partial = np.isnan(states.sum(axis=1))
        is_partial |= ~are_attitudes(states, self._outline.sensed_quaternions)
        _unlink(follows, is_partial[:-1] | is_partial[1:], "incomplete_state", dropped)
        _unlink(follows, np.isnan(actions[:-1].sum(axis=1)), "no_command", dropped)
        return linked_samples(ticks, states, actions, follows)

    def _states(self, stretch: Stretch, ticks: Array) -> Array:
        """Return the measured states at each tick, with NaN for those that are not known."""
        blocks = []
        channels = zip(stretch.states, self._angles, self._intervals, strict=True)
        for series, angles, interval in channels:
            continuous = Series(series.times, unwrapped(series.values, angles))
            blocks.append(self._states_at(ticks, continuous, interval))
        return _joined(self._streams.states, blocks)

    def _actions(self, stretch: Stretch, ticks: Array, follows: Array) -> Array:
        """Return the mean input from each tick to the next, with NaN where it is not known."""
        period = self._period
        arrivals = stretch.states[self._slowest].times
        ends = np.where(np.append(follows[1:], False), np.roll(ticks, -1), ticks + period)
        outages = arrivals[:-1][np.diff(arrivals) > OUTAGE * period] + period
        spread = GRID_SPREAD if self._resamples else REPLY_SPREAD
        blocks = []
        for series in stretch.commands:
            replies = as_replies(series, ticks, self._rules, spread)
            blocks.append(
                held_inputs(replies, starts=ticks, ends=ends, slack=self._slack, outages=outages)
            )
        return _joined(self._streams.commands, blocks)

    def _grid(self, times: Array, is_gap: Array, commands: Array) -> tuple[Array, Array]:
        """Return evenly spaced ticks between the gaps, and whether each follows the one before."""
        grids = []
        for low, high in pairwise([0, *(np.flatnonzero(is_gap) + 1), len(times)]):
            run = times[low:high]
            first, last = commands.searchsorted(run[[0, -1]])
            origin = self._origin(run, commands[first:last])
            count = max(int((run[-1] - origin) / self._period + 0.01), 0) + 1
            grids.append(origin + self._period * np.arange(count))
        follows = [np.arange(len(grid)) > 0 for grid in grids]
        return np.concatenate(grids), np.concatenate(follows)

    def _origin(self, times: Array, commands: Array) -> float:
        """Start the grid where commands change, so that each interval has one input."""
        period = self._period
        interval = self._intervals[self._slowest]
        phase = locked_phase((commands - times[0]) / period, GRID_SPREAD)
        if phase is None:
            return float(times[0])
        origin = times[0] + ((phase + 0.01) % 1 - 0.01) * period
        # Where a sample time is a whole number of states, use measured ones as they are.
        if abs(period / interval - round(period / interval)) < 0.02:
            origin = times[max(times.searchsorted(origin + interval / 4) - 1, 0)]
        return float(max(origin, times[0]))

    def _states_at(self, ticks: Array, series: Series, interval: float) -> Array:
        """Return the series at each tick, or NaN where it has nothing close enough."""
        times = series.times
        values = series.values
        period = self._period
        if times is ticks:
            return values
        if len(times) < 2:
            return np.full((len(ticks), values.shape[1]), np.nan)
        right = np.clip(times.searchsorted(ticks), 1, len(times) - 1)
        width = times[right] - times[right - 1]
        share = (ticks - times[right - 1]) / width
        widest = min(max(2.5 * interval, period / 4), period + self._slack)
        share_inside = np.where((share >= 0) & (share <= 1) & (width <= widest), share, np.nan)
        states = values[right - 1] + share_inside[:, None] * (values[right] - values[right - 1])
        # A stream at the sample rate is the same sample, stamped by another publisher.
        tolerance = self._slack if interval >= RESAMPLE_BELOW * period else 0.01 * interval
        nearest = right - (share < 0.5)
        is_close = np.abs(times[nearest] - ticks) <= tolerance
        states[is_close] = values[nearest[is_close]]
        return states


def _joined(channels: list[Channel], blocks: list[Array]) -> Array:
    """Put the channels' blocks side by side, in the problem's order of columns."""
    columns = [column for channel in channels for column in channel.columns]
    return np.hstack(blocks)[:, np.argsort(columns)]


def _unlink(follows: Array, is_bad: Array, reason: str, dropped: Counter[str]) -> None:
    """Break the transitions marked in `is_bad`, shape (N - 1,), and count those not yet broken."""
    dropped[reason] += int((follows[1:] & is_bad).sum())
    follows[1:] &= ~is_bad
