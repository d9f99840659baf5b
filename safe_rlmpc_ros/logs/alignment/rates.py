"""Whether the states' rate suits the sample time, and if not, whether the time's unit is wrong."""

from collections.abc import Sequence

import numpy as np

from safe_rlmpc_ros.errors import LogError
from safe_rlmpc_ros.logs.options import SECONDS_IN
from safe_rlmpc_ros.logs.streams import Streams
from safe_rlmpc_ros.problem.schema import Outline
from safe_rlmpc_ros.timing.rules import RESAMPLE_BELOW, TimingRules

OVERSAMPLED = 20  # so many rows to a sample suggest that the time is not in seconds


def check_rates(
    streams: Streams, intervals: Sequence[float], outline: Outline, source: str, rules: TimingRules
) -> None:
    """Refuse state channels that are too slow, and note doubts. `intervals` are in seconds."""
    period = outline.sample_time
    for channel, interval in zip(streams.states, intervals, strict=True):
        names = ", ".join(outline.sensed[column] for column in channel.columns)
        if np.isnan(interval):
            raise LogError(f"{source}: time never advances from one sample of {names} to the next")
        found = f"{names} is sampled every {interval:.4g} s, but sample_time is {period:g} s"
        unit = _likeliest_unit(interval, rules) if streams.is_unit_assumed else "s"
        if interval > period + rules.slack:
            # Interpolating would invent smooth states, and so a noise set that is too small.
            hint = f" If it is in {unit}, add: --time-unit {unit}" if unit != "s" else ""
            raise LogError(
                f"{source}: {found}. Raise sample_time, or check that the log's time is in "
                f"seconds.{hint}"
            )
        if interval >= RESAMPLE_BELOW * period and abs(interval / period - 1) > 0.03:
            streams.warnings.append(f"{found}. The samples were used as they are.")
        elif (
            streams.is_unit_assumed
            and interval == max(intervals)
            and OVERSAMPLED * interval <= period
        ):
            remark = (
                f"{found}, so {period / interval:.0f} rows are resampled to one, and the log "
                "states no unit of time. Confirm seconds with --time-unit s"
            )
            if unit == "s":
                streams.warnings.append(f"{remark}.")
            else:
                streams.doubts.append(f"{remark}, or correct them with --time-unit {unit}.")


def _likeliest_unit(interval: float, rules: TimingRules) -> str:
    """Return the longest unit in which `interval` is no more than a sample time."""
    longest = rules.period + rules.slack
    fitting = [unit for unit, seconds in SECONDS_IN.items() if interval * seconds <= longest]
    unit = max(fitting, key=SECONDS_IN.__getitem__, default="s")
    # A log that is merely a little slow is not in milliseconds.
    return unit if OVERSAMPLED * interval * SECONDS_IN[unit] >= rules.period else "s"
