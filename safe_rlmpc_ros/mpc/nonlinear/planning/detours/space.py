"""The places that a detour may lead through. All is in scales, and on a few of the states."""

from abc import ABC, abstractmethod

import numpy as np

from safe_rlmpc_ros.arrays import Array


class Space(ABC):
    """Some states, of which some values are blocked.

    Args:
        axes: The indices of those states.
        bounds: The upper and the lower limits on (z, g), shape (2, nz + ng).
        metric: The length of one scale along each axis.

    Attributes:
        nears_blocked_ends: Whether `way` can lead as near as possible to an end that is blocked.
    """

    nears_blocked_ends = False

    def __init__(self, axes: Array, bounds: Array, metric: Array) -> None:
        self.axes = axes
        self.upper, self.lower = bounds[:, axes]
        self.metric = metric

    @abstractmethod
    def are_free(self, places: Array) -> Array:
        """Say of some places, shape (..., axes), whether the plant can be there."""

    @abstractmethod
    def are_open(self, starts: Array, ends: Array) -> Array:
        """Say of some straight pieces, by ends of shape (pieces, axes), whether they are free."""

    @abstractmethod
    def waypoints(self, start: Array, end: Array, known: Array | None, sample: int) -> Array | None:
        """Return the places between `start` and `end` on a way, shape (places, axes), if any.

        Args:
            start: Shape (axes,).
            end: Shape (axes,).
            known: What this returned at the last sample.
            sample: Counts the samples.
        """

    def lengths(self, steps: Array) -> Array:
        """Return the length of each of some steps, shape (..., axes) to (...)."""
        return np.linalg.norm(steps * self.metric, axis=-1)

    def length(self, way: Array) -> float:
        """Return the length of the way through some places."""
        return float(self.lengths(np.diff(way, axis=0)).sum())
