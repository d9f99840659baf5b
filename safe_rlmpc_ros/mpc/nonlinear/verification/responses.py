"""What acts on each row c after a held stage, summed up to a time T at which A^T is small.

T may be thousands of samples, so time goes in strides of s = 1, 2, 4, ... samples. Within a stride,
c A^t g departs from its chord by a weighted sum of its second differences, c A^t (A - I)² A^j g for
j < s. The weights add up to at most s² / 8, over j and over the times within the stride alike. The
size of A^j g is known from the first s samples. So, since |.| is convex:

- A sum of |c A^t g| over the stride is at most its trapezoid, and s² / 8 times those differences.
- The reach within the stride is at most that at its ends, and a term of the same kind.

Each stride is as long as keeps that term small, which makes their number grow only as log T.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.constants import (
    DECAYED,
    HINT_DOUBLINGS,
    MAX_DOUBLINGS,
    STRIDE_ERROR,
)
from safe_rlmpc_ros.mpc.nonlinear.verification.reduction import Zonotope
from safe_rlmpc_ros.mpc.nonlinear.verification.step import Step


@dataclass(frozen=True, eq=False)
class Sums:
    """The parts of each row's reach. Time goes in spans of doubling length, the last without end.

    Attributes:
        base: The reach without ρ, upwards and downwards, shape (2, batch, spans, rows). It is minus
            infinity in the spans past a member's T, but for the last.
        gain: What each entry of ρ adds to it, shape (batch, spans, rows, n).
        beyond: |rows A^T|, shape (batch, rows, ne).
        has_decayed: Whether A^T is small, shape (batch,). If not, these are only a hint.
    """

    base: Array
    gain: Array
    beyond: Array
    has_decayed: Array


class _Held(NamedTuple):
    """The held step, for each length of stride s = 2^level.

    Attributes:
        powers: A^s, shape (levels, batch, ne, ne).
        pushes: What F_p and the drift add to e in s steps, shape (levels, batch, ne, columns).
        doublings: The level of T, shape (batch,).
        has_decayed: As in `Sums`.
    """

    powers: Array
    pushes: Array
    doublings: Array
    has_decayed: Array


class _Moment(NamedTuple):
    """What is known of each row at a time t. Each has the leading axes (batch, rows).

    Attributes:
        response: rows A^t.
        rates: What the step after t adds to the `sums`.
        sums: Of the responses before t: to each axis of U, and then to all of G.
        pushed: What F_p and the drift have added before t.
    """

    response: Array
    rates: Array
    sums: Array
    pushed: Array

    def reach(self, start: Zonotope | None) -> Array:
        """Return the reach without ρ, with what is left of any `start`. Shape (2, batch, rows)."""
        of_unknowns = self.pushed[..., :-1]
        spread = self.sums[..., -1]
        if start is not None:
            of_unknowns = of_unknowns + self.response @ start.held
            spread = spread + np.abs(self.response @ start.fresh).sum(axis=2)
            spread = spread + start.ellipsoid_radii(self.response)
        spread = spread + np.abs(of_unknowns).sum(axis=2)
        return np.array([spread + self.pushed[..., -1], spread - self.pushed[..., -1]])


def sum_responses(step: Step, drift: Array, start: Zonotope) -> Sums:
    """Sum the responses to a held stage and to the set in which e starts.

    Args:
        step: The held stage, with one leading axis for the batch.
        drift: How far the path moves in a step there, shape (batch, ne).
        start: e(0).
    """
    batch, rows, size = step.rows.shape
    members = np.arange(batch)
    held = _held(step, drift)
    change = step.closed - np.eye(size)
    bend = change @ change
    turn = change @ held.pushes[0]
    spans = held.doublings.max() + 2
    rates = _rates(step, step.rows)
    now = _Moment(step.rows, rates, np.zeros_like(rates), np.zeros((batch, rows, turn.shape[2])))
    reach = now.reach(start)
    base = np.full((2, batch, spans, rows), -np.inf)
    sums = np.zeros((batch, spans, *rates.shape[1:]))
    peak = np.zeros((batch, rows))
    t = np.zeros(batch, dtype=int)
    span = np.zeros(batch, dtype=int)
    while (span <= held.doublings).any():
        is_going = span <= held.doublings
        bends = np.abs(now.response @ bend)
        curvature = (bends @ peak[:, :size, None])[..., 0] + np.abs(now.response @ turn).sum(axis=2)
        level = _stride_level(t * is_going, curvature, peak)
        stride = 2.0 ** level[:, None, None]
        sag = np.where(stride > 1, stride**2 / 8, 0.0)
        # The span that ends after one such stride has the sums that the bends act on.
        slack = sag * (bends @ sums[members, level, :size])

        response = now.response @ held.powers[level, members]
        rates = _rates(step, response)
        trapezoid = (stride + 1) / 2 * now.rates + (stride - 1) / 2 * rates
        pushed = now.pushed + now.response @ held.pushes[level, members]
        after = _Moment(response, rates, now.sums + trapezoid + slack, pushed)
        # A sum whose terms fall runs ahead of its chord.
        slowing = np.maximum(now.rates - rates, 0.0) / stride
        between = sag[..., 0] * (curvature + slowing[..., -1]) + slack[..., -1]
        reach_after = after.reach(start)
        within = np.where(is_going[:, None], np.maximum(reach, reach_after) + between, -np.inf)
        base[:, members, span] = np.maximum(base[:, members, span], within)
        peak = np.maximum(peak, within.max(axis=0))

        pairs = zip(after, now, strict=True)
        now = _Moment(*(np.where(is_going[:, None, None], new, old) for new, old in pairs))
        reach = reach_after
        sums[members, span] = now.sums
        t += 2**level * is_going
        span += t == 2**span

    # From T on, what e was T steps before counts through `beyond`, in the place of the start.
    base[:, :, -1] = now.reach(None)
    sums[:, -1] = now.sums
    return Sums(base, sums[..., :-1], np.abs(now.response), held.has_decayed)


def _held(step: Step, drift: Array) -> _Held:
    """Double the stride until each A^s has decayed, or it is clear that some never will."""
    powers = [step.closed]
    pushes = [np.concatenate([step.persistent, drift[..., None]], axis=2)]
    doublings = np.full(len(drift), HINT_DOUBLINGS)
    has_decayed = np.zeros(len(drift), dtype=bool)
    for level in range(MAX_DOUBLINGS + 1):
        is_small = np.abs(powers[level]).sum(axis=2).max(axis=1) <= DECAYED
        doublings[is_small & ~has_decayed] = level
        has_decayed |= is_small
        if has_decayed.all():
            break
        pushes.append(pushes[level] + powers[level] @ pushes[level])
        powers.append(powers[level] @ powers[level])
    return _Held(np.array(powers), np.array(pushes), doublings, has_decayed)


def _rates(step: Step, response: Array) -> Array:
    of_noise = np.abs(response @ step.fresh) @ step.fresh_sizes[..., None]
    return np.concatenate([np.abs(response @ step.axes), of_noise], axis=2)


def _stride_level(t: Array, curvature: Array, peak: Array) -> Array:
    """Return log2 of the longest stride that divides t, and over which no row bends by much."""
    strides = 2 ** np.arange(1, MAX_DOUBLINGS + 1)
    divides = (t[:, None] % strides == 0) & (t[:, None] > 0)
    is_flat = curvature[..., None] * strides**2 / 8 <= STRIDE_ERROR * peak[..., None]
    return np.asarray((divides & is_flat.all(axis=1)).sum(axis=1))
