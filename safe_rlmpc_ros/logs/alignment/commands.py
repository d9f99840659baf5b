"""The input that acted during each sample interval, from commands that are held in between."""

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.logs.alignment.clock import Series
from safe_rlmpc_ros.logs.streams import typical_interval
from safe_rlmpc_ros.timing.rules import TimingRules

MAJORITY = 0.9  # the share of commands that makes a pattern the rule


def locked_phase(phases: Array, spread: float) -> float | None:
    """Return the phase, in periods, that most `phases` are within `spread` of, if there is one."""
    if not len(phases):
        return None
    centre = float(np.angle(np.exp(2j * np.pi * phases).mean()) / (2 * np.pi))
    is_near = np.abs((phases - centre + 0.5) % 1 - 0.5) <= spread
    return centre if is_near.mean() >= MAJORITY else None


def as_replies(commands: Series, ticks: Array, rules: TimingRules, spread: float) -> Series:
    """Move each command to the sample that it answers, if commands keep in step with the samples.

    A controller's answer trails its state by a latency. Averaging over that sliver would blend
    the previous command into every input, which the loop on the robot does not do either.
    """
    times = commands.times
    period = rules.period
    phases = (times - ticks[nearest_tick(ticks, times)]) / period
    phase = locked_phase(phases[np.abs(phases) <= 0.75], spread)
    if phase is None:
        return commands
    trails_earlier_tick = (phase + 1) * period < rules.latest_command
    expected = times - (phase + trails_earlier_tick) * period
    answered = ticks[nearest_tick(ticks, expected)]
    moved = np.where(np.abs(expected - answered) <= period / 2, answered, expected)
    return Series(np.maximum.accumulate(moved), commands.values)


def held_inputs(
    commands: Series, starts: Array, ends: Array, slack: float, outages: Array
) -> Array:
    """Return the mean of the held command over each interval, or NaN where it is not known.

    Args:
        commands: The commands, of which any that is not finite is unknown.
        starts: The intervals' starts in seconds, shape (N,).
        ends: Their ends, shape (N,).
        slack: How late a periodic command may be, in seconds.
        outages: Sorted times at which recording stopped, so that commands may have been missed.

    Returns:
        Shape (N, k).
    """
    times = commands.times
    is_usable = np.isfinite(commands.values.sum(axis=1))
    if not is_usable.any():
        return np.full((len(starts), commands.values.shape[1]), np.nan)
    values = np.where(is_usable[:, None], commands.values, 0.0)
    durations = np.where(is_usable, _hold_durations(times, ends[-1], slack, outages), 0.0)
    first = np.maximum(times.searchsorted(starts, "right") - 1, 0)
    last = np.maximum(times.searchsorted(ends, "left") - 1, 0)

    def integral(heights: Array) -> Array:
        """Integrate over each interval the staircase that has these heights at the commands."""
        areas = durations[:, None] * heights
        before = np.cumsum(areas, axis=0) - areas
        at_start = np.clip(starts - times[first], 0, durations[first])[:, None] * heights[first]
        at_end = np.clip(ends - times[last], 0, durations[last])[:, None] * heights[last]
        return before[last] - before[first] + at_end - at_start

    known_time = integral(np.ones((len(times), 1)))
    inputs = values[first]
    if (first != last).any():
        mean = integral(values) / np.maximum(known_time, 1e-300)
        # Rounding must not carry a saturated input past its limit.
        mean = np.clip(mean, values[is_usable].min(axis=0), values[is_usable].max(axis=0))
        inputs = np.where((first == last)[:, None], inputs, mean)
    inputs[known_time[:, 0] < 0.99 * (ends - starts)] = np.nan
    return inputs


def _hold_durations(times: Array, end: float, slack: float, outages: Array) -> Array:
    """Return for how many seconds each command is known to have been in force."""
    durations = np.diff(times, append=max(end, times[-1]))
    steps = durations[:-1][durations[:-1] > 0]
    period = typical_interval(times)
    # Silence means "unchanged" from a sender that speaks on change, and "lost" from a periodic one.
    if len(steps) >= 10 and (steps <= 1.5 * period).mean() >= MAJORITY:
        durations = np.where(
            durations > max(1.5 * period, period + slack), period + slack, durations
        )
    next_outage = np.append(outages, np.inf)[outages.searchsorted(times, "right")]
    return np.minimum(durations, next_outage - times)


def nearest_tick(ticks: Array, times: Array) -> Array:
    """Return the index of the tick that each time is nearest to."""
    return ((ticks[1:] + ticks[:-1]) / 2).searchsorted(times)
