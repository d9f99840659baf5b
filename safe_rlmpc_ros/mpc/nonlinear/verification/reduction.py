"""Keep a zonotope's columns few, so that a plan's cost is linear in its length.

One source of error leaves a column at each step, and those of neighbouring steps point nearly the
same way. With g0 and g2 as the neighbours of g1, and for any a and b,

    |c g1| <= |a| |c g0| + |b| |c g2| + |c d|,   where d = g1 - a g0 - b g2

So g1 may go, if its neighbours grow by those shares and an ellipsoid takes in d. Old columns are
thinned out like this to every second step, then to every fourth, and so on. A column that is short
goes to the ellipsoid whole. Lengths count each entry of e in units of its own radius. They only
choose what goes, and every choice is sound.
"""

from collections.abc import Iterator

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.constants import (
    MERGE_AGE,
    MERGE_REST,
    MERGE_TRIES,
    ROUNDING,
    SHORT_COLUMN,
    SHORT_FOR_TAIL,
)


class Zonotope:
    """For each member of a batch, every `held` δp + `fresh` ξ + r, with r in an ellipsoid.

    Args:
        held: The columns for δp, shape (batch, ne, unknowns that are constant).
        fresh: The other columns at first, shape (batch, ne, columns).

    Attributes:
        ellipsoid: Q, shape (batch, ne, ne). Its radius along a row c is sqrt(c Q c').
    """

    def __init__(self, held: Array, fresh: Array) -> None:
        batch, size, count = fresh.shape
        self.held = held
        self.fresh = fresh
        self.ellipsoid = np.zeros((batch, size, size))
        # Where each step's columns begin, and how many times each column counts. One that has gone
        # is zero, and counts no times.
        self._firsts = [count]
        self._sizes = np.ones((batch, count))

    def radii(self, rows: Array) -> Array:
        """Return the radius along each of some rows, from shape (batch, rows, ne)."""
        of_columns = np.abs(rows @ self.held).sum(axis=2) + np.abs(rows @ self.fresh).sum(axis=2)
        return of_columns + self.ellipsoid_radii(rows)

    def ellipsoid_radii(self, rows: Array) -> Array:
        """Return the ellipsoid's part in `radii`."""
        return np.sqrt(np.abs((rows @ self.ellipsoid * rows).sum(axis=2)))

    def advance(self, closed: Array, persistent: Array, errors: Array, sizes: Array) -> None:
        """Take one step, which multiplies by A and adds errors.

        Args:
            closed: A, shape (batch, ne, ne).
            persistent: F_p, in the shape of `held`.
            errors: The new columns, shape (batch, ne, sources).
            sizes: How many times each of those counts, shape (batch, sources).
        """
        # δp is the same at each step, so its effects add up in the same columns.
        self.held = closed @ self.held + persistent
        self.fresh = np.concatenate([closed @ self.fresh, errors * sizes[:, None]], axis=2)
        self.ellipsoid = closed @ self.ellipsoid @ closed.swapaxes(1, 2)
        self._sizes = np.concatenate([self._sizes, sizes], axis=1)
        self._firsts.append(self.fresh.shape[2])

    def reduce(self, radii: Array) -> None:
        """Thin out the columns after a step. `radii` are those of e, shape (batch, ne)."""
        steps = len(self._firsts) - 1
        if not steps:
            return
        units = radii[..., None] + ROUNDING
        pieces = [self._dropped(self._of_step(steps - 1), units, SHORT_COLUMN)]
        pieces += [self._merged(step, gap, units) for step, gap in _due(steps)]
        self._absorb(np.concatenate(pieces, axis=2), units)

    def drop_short(self, radii: Array) -> None:
        """Leave only the longer columns, for the tail. No step may follow."""
        units = radii[..., None] + ROUNDING
        self._absorb(self._dropped(slice(None), units, SHORT_FOR_TAIL), units)
        self.fresh = self.fresh[:, :, self._sizes.any(axis=0)]

    def _of_step(self, step: int) -> slice:
        return slice(self._firsts[step], self._firsts[step + 1])

    def _dropped(self, some: slice, units: Array, longest: float) -> Array:
        """Give up those of some columns that are no longer than `longest`, and return them."""
        is_short = np.linalg.norm(self.fresh[:, :, some] / units, axis=1) <= longest
        pieces = self.fresh[:, :, some] * is_short[:, None]
        self._remove(some, is_short)
        return pieces

    def _merged(self, step: int, gap: int, units: Array) -> Array:
        """Hand a step's columns to their neighbours, where that leaves little. Return each d."""
        own = self._of_step(step)
        neighbours = (self._of_step(step - gap), self._of_step(step + gap))
        columns = self.fresh[:, :, own]
        half = self._sizes[:, own] / 2
        has_both = (self._sizes[:, neighbours[0]] > 0) & (self._sizes[:, neighbours[1]] > 0)
        shares = [half / np.where(has_both, self._sizes[:, other], 1.0) for other in neighbours]
        rest = columns
        for other, share in zip(neighbours, shares, strict=True):
            along = (columns * self.fresh[:, :, other] / units**2).sum(axis=1)
            rest = rest - np.copysign(share, along)[:, None] * self.fresh[:, :, other]
        is_merged = has_both & (np.linalg.norm(rest / units, axis=1) <= MERGE_REST)
        for other, share in zip(neighbours, shares, strict=True):
            growth = np.where(is_merged, 1 + share, 1.0)
            self.fresh[:, :, other] *= growth[:, None]
            self._sizes[:, other] *= growth
        self._remove(own, is_merged)
        return np.where(is_merged[:, None], rest, 0.0)

    def _remove(self, some: slice, is_gone: Array) -> None:
        self.fresh[:, :, some] *= ~is_gone[:, None]
        self._sizes[:, some] *= ~is_gone

    def _absorb(self, pieces: Array, units: Array) -> None:
        """Make Q into (Σ w) (Q / w_Q + Σ d d' / w_d).

        By Cauchy and Schwarz, that holds the sum of the ellipsoid and the pieces d for any positive
        weights w. It is smallest if they are the lengths.
        """
        weights = np.linalg.norm(pieces / units, axis=1, keepdims=True) + ROUNDING
        square = np.trace(self.ellipsoid / units**2, axis1=1, axis2=2)
        own_weight = np.sqrt(np.abs(square))[:, None, None] + ROUNDING
        scatter = self.ellipsoid / own_weight + (pieces / weights) @ pieces.swapaxes(1, 2)
        self.ellipsoid = (own_weight + weights.sum(axis=2, keepdims=True)) * scatter


def _due(steps: int) -> Iterator[tuple[int, int]]:
    """Yield each step whose columns get a try after so many `steps`, and its gap."""
    for age in range(MERGE_AGE, MERGE_TRIES * MERGE_AGE + 1, MERGE_AGE):
        gap = 1
        while (age + 1) * gap < steps:
            # A step is due if its number is an odd multiple of the gap, and it is old enough.
            step = steps - 1 - age * gap
            if step % (2 * gap) == gap:
                yield step, gap
            gap *= 2
