"""The running mean and scatter of some rows, which is all that a regression on them needs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from safe_rlmpc_ros.arrays import Array


@dataclass(frozen=True, eq=False)
class Moments:
    """Of `count` rows: their mean, shape (size,), and summed squared deviations, (size, size)."""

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
        count = self.count + len(rows)
        centre = rows.sum(axis=0) / added
        deviations = rows - centre
        shift = centre - self.mean
        between = shift[:, None] * shift * (self.count * added / count)
        scatter = self.scatter + deviations.T.dot(deviations) + between
        return Moments(count, self.mean + shift * (added / count), scatter)

    def faded(self, most: int) -> Moments:
        """Return moments that weigh no more than `most` rows, so that later ones count for more."""
        if self.count <= most:
            return self
        return Moments(most, self.mean, self.scatter * (most / self.count))
