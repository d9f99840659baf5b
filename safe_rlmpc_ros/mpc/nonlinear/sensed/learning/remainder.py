"""A rigorous bound on all that the equations' tangent leaves out over a box. All is in scales.

An enclosure of a wide box can be a hundred times too large, or have no bound at all. So the
unknowns are cut into slices. In the slice with centre c and radii r, the tangent at v̄ is out by

    F(c) - F(v̄) - F_v(v̄) (c - v̄)   ±   (|F_v(c) - F_v(v̄)| r + N(c, r))

where N is the enclosure of that slice alone. The hull of these intervals holds for the whole box.
"""

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.model.dynamics import Dynamics

MOST_SLICES = 64
# Slices are cut again while that takes this much from `coarseness`.
WORTH_A_CUT = 0.04
# A ratio beyond this is as good as no bound.
HUGE = 1e12


def remainder(dynamics: Dynamics, v: Array, radii: Array, counts: Array) -> tuple[Array, Array]:
    """Return the middle and the radius of F less its tangent at v, each of shape (k, n).

    Where no bound is known, they are not finite.

    Args:
        dynamics: The equations.
        v: The middle of each box, shape (k, len(v)).
        radii: Their half-widths.
        counts: Into how many slices each unknown is cut, shape (unknowns,).
    """
    n = dynamics.n
    pieces = _for_each_entry(counts, v)
    places = np.indices(pieces[pieces > 1].tolist()).reshape(-1, int(counts.prod()))
    shares = np.zeros((places.shape[1], 1, len(pieces)))
    shares[:, 0, pieces > 1] = (2 * places.T + 1) / pieces[pieces > 1] - 1
    moves = shares * radii
    slice_radii = np.broadcast_to(radii / pieces, moves.shape)
    with np.errstate(all="ignore"):
        y, slope = dynamics.tangent(v)
        slice_y, slice_slope = dynamics.tangent(v + moves)
        offsets = (slice_y - y - (slope @ moves[..., None])[..., 0])[..., :n]
        turns = (np.abs(slice_slope - slope) @ slice_radii[..., None])[..., :n, 0]
        doubts = turns + dynamics.enclosure(v + moves, slice_radii).nonlinear[..., :n]
        least = (offsets - doubts).min(axis=0)
        most = (offsets + doubts).max(axis=0)
        return (most + least) / 2, (most - least) / 2


def slice_counts(dynamics: Dynamics, v: Array, radii: Array, slack: Array) -> Array:
    """Return how many slices each unknown is worth, judged by the one in the middle.

    `slack`, shape (k, states), is what the first equations leave open in any case.
    """
    counts = np.ones(dynamics.n_unknowns, dtype=int)
    doublings = 1 + np.eye(len(counts), dtype=int)

    def coarseness_with(trials: Array) -> list[float]:
        slice_radii = np.array([radii / _for_each_entry(each, v) for each in trials])
        with np.errstate(all="ignore"):
            found = dynamics.enclosure(np.broadcast_to(v, slice_radii.shape), slice_radii)
        return [coarseness(each, slack) for each in found.nonlinear]

    (now,) = coarseness_with(counts[None])
    while len(counts) and counts.prod() < MOST_SLICES:
        after = np.array(coarseness_with(counts * doublings))
        # Where one cut leaves no bound either, finer ones show which unknown is the cause.
        has_no_bound = after.min() >= np.log(HUGE) - WORTH_A_CUT
        if has_no_bound:
            best = np.argmin(coarseness_with(counts * doublings**4))
        elif now - after.min() >= WORTH_A_CUT:
            best = after.argmin()
        else:
            break
        counts = counts * doublings[best]
        now = after[best]
    return counts


def coarseness(radius: Array, slack: Array) -> float:
    """Return the mean of log(1 + radius / slack) over the equations that `slack` has."""
    with np.errstate(all="ignore"):
        ratios = 1 + radius[:, : slack.shape[1]] / slack
    return float(np.log(np.nan_to_num(ratios, nan=HUGE).clip(1.0, HUGE)).mean())


def _for_each_entry(counts: Array, v: Array) -> Array:
    """Return the number of slices for each entry of v, whose last are the unknowns."""
    return np.append(np.ones(v.shape[1] - len(counts), dtype=int), counts)
