"""The running mean and scatter of some rows, which is all that a regression on them needs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from safe_rlmpc_ros.arrays import Array


@dataclass(frozen=True, eq=False)
class Moments:
    """The first two moments of some rows.

    Attributes:
        count: How many rows there are.
        mean: Their mean, shape (size,).
        scatter: Their summed squared deviations from the mean, shape (size, size).
    """

    count: int
    mean: Array
    scatter: Array

    @classmethod
    def empty(cls, size: int) -> Moments:
        """Return the moments of no row."""
        return cls(0, np.zeros(size), np.zeros((size, size)))

    def with_rows(self, rows: Array) -> Moments:
        """Return the moments with some more rows, shape (rows, size), counted in."""
        added = len(rows)
        count = self.count + added
        centre = rows.sum(axis=0) / added
        deviations = rows - centre
        shift = centre - self.mean
        between = shift[:, None] * shift * (self.count * added / count)
        scatter = self.scatter + deviations.T.dot(deviations) + between
        return Moments(count, self.mean + shift * (added / count), scatter)

    def faded(self, max_count: int) -> Moments:
        """Return moments that weigh at most `max_count` rows, so that later rows count for more."""
        if self.count <= max_count:
            return self
        return Moments(max_count, self.mean, self.scatter * (max_count / self.count))
