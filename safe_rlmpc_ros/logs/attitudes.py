"""Logged quaternions, whose sign may change from one message to the next."""

from dataclasses import replace

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import LogError
from safe_rlmpc_ros.logs.streams import Streams
from safe_rlmpc_ros.problem.attitude.quaternions import (
    Quaternions,
    are_attitudes,
    continuous,
    normalised,
)
from safe_rlmpc_ros.problem.schema import Outline


def remove_flips(streams: Streams, outline: Outline, source: str) -> None:
    """Make the streams' quaternions fit to interpolate, and drop messages that have no attitude."""
    for index, channel in enumerate(streams.states):
        quaternions = tuple(
            tuple(map(channel.columns.index, places))
            for places in outline.sensed_quaternions
            if set(places) <= set(channel.columns)
        )
        if quaternions:
            is_usable = are_attitudes(channel.values, quaternions)
            if len(is_usable) and not is_usable.any():
                raise LogError(
                    f"{source}: {channel.name} has no quaternion with a length near 1. Check which "
                    "fields or columns its states are read from."
                )
            streams.dropped["unusable"] += int((~is_usable).sum())
            usable = channel.rows(is_usable)
            values = _tidied(usable.values, quaternions, outline)
            streams.states[index] = replace(usable, values=values)


def as_controlled(states: Array, outline: Outline) -> Array:
    """Return successive measurements, shape (N, p), with quaternions as a controller takes them."""
    return _tidied(states, outline.sensed_quaternions, outline)


def _tidied(rows: Array, quaternions: Quaternions, outline: Outline) -> Array:
    # Normalising would move a sensor's error past its bound.
    return continuous(rows if outline.sensors else normalised(rows, quaternions), quaternions)
