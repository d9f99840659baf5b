"""The unknowns' ranges, cut into cells so small that a second-order expansion serves in each."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.model.dynamics import Dynamics

# No cell is cut that is narrower than this share of its first range, and none beyond this many.
NARROW = 0.02
MOST_CELLS = 64
# Up to this share of the cells, those at the corners are worth trying first.
FEW_CORNERS = 0.4


@dataclass(frozen=True, eq=False)
class Cells:
    """Boxes of p, by their centres and their half-widths, both of shape (cells, np)."""

    centres: Array
    radii: Array

    @classmethod
    def covering(cls, dynamics: Dynamics, low: Array, high: Array, counts: Array) -> Cells:
        """Cover the ranges with as few cells as are no wider than `counts` make the first ones."""
        sides = _sides(dynamics, low, high, counts)
        return cls._of(dynamics, list(itertools.product(*sides)))

    @classmethod
    def outermost(cls, dynamics: Dynamics, low: Array, high: Array, counts: Array) -> Cells:
        """Return a few of those cells, at the corners, which tell what the rest would."""
        sides = _sides(dynamics, low, high, counts)
        count = min(2**dynamics.n_unknowns, 4)
        corners = [
            [side[-(corner >> i % 2 & 1)] for i, side in enumerate(sides)]
            for corner in range(count)
        ]
        return cls._of(dynamics, corners)

    @cached_property
    def middle(self) -> Array:
        """The p in the middle of them all."""
        return ((self.centres + self.radii).max(0) + (self.centres - self.radii).min(0)) / 2

    @cached_property
    def corners_first(self) -> tuple[Cells, ...]:
        """The cells at the corners of the ranges and then the others, if those are few. Or all."""
        least = self.centres.min(axis=0)
        most = self.centres.max(axis=0)
        is_corner = ((self.centres == least) | (self.centres == most)).all(axis=1)
        if is_corner.mean() > FEW_CORNERS:
            return (self,)
        return tuple(Cells(self.centres[i], self.radii[i]) for i in (is_corner, ~is_corner))

    def halved(self, dynamics: Dynamics, times: int) -> Cells:
        """Return cells that are cut in two so many times, each along the widest unknown."""
        cells = self
        for _ in range(min(times, dynamics.n_unknowns)):
            widths = cells.radii.max(axis=0) * ~dynamics.equations.changes
            index = widths.argmax()
            if widths[index] > NARROW and 2 * len(cells.radii) <= MOST_CELLS:
                half = cells.radii * (np.arange(dynamics.n_unknowns) == index) / 2
                centres = np.vstack([cells.centres - half, cells.centres + half])
                cells = Cells(centres, np.tile(cells.radii - half, (2, 1)))
        return cells

    @classmethod
    def _of(cls, dynamics: Dynamics, boxes: list) -> Cells:
        ends = np.reshape(boxes, (len(boxes), dynamics.n_unknowns, 2))
        low, high = dynamics.scaled_unknowns(ends[..., 0]), dynamics.scaled_unknowns(ends[..., 1])
        return cls((high + low) / 2, (high - low) / 2)


def _sides(dynamics: Dynamics, low: Array, high: Array, counts: Array) -> list[list[tuple]]:
    sides = []
    for first, start, end, most in zip(dynamics.equations.unknowns, low, high, counts, strict=True):
        # A mass or an inertia matters by its ratio to the truth, so its cells widen with it.
        is_ratio = 0 < first.high / 100 < first.low
        measure = np.log if is_ratio else float
        whole = measure(first.high) - measure(first.low)
        share = (measure(end) - measure(start)) / whole if whole else 0.0
        count = max(int(np.ceil(most * share - 1e-9)), 1)
        edges = (np.geomspace if is_ratio else np.linspace)(start, end, count + 1)
        sides.append(list(itertools.pairwise(edges)))
    return sides
