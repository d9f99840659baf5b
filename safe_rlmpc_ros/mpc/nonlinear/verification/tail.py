"""Step 4 for a plant that feedback holds: bound the tube for all time after the last stage.

From then on the step stays the same, so t steps later

    e(t) = A^t e(0) + Σ_{j < t} A^j (drift + F_p δp + G ξ_j + U diag(ρ) ξ'_j)

ρ depends on how large e gets, so the bound is a fixed point:

1. Find a T for which A^T is small.
2. For each t up to T, sum all that does not depend on ρ.
3. Guess radii that hold for ever. They give ρ, and for t >= T they bound A^T e(t - T).
4. If the whole sum is within the guess, the guess holds, by induction on time. Otherwise raise the
   guess, and go back to 3.
"""

from dataclasses import dataclass

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.constants import (
    DECAYED,
    DIVERGED,
    HINT_DOUBLINGS,
    HINT_ROUND,
    INFLATION,
    KEPT_COLUMNS,
    MAX_DOUBLINGS,
    REGULARISER,
    ROUNDING,
    ROUNDS,
)
from safe_rlmpc_ros.mpc.nonlinear.verification.expansion import Step

# At most so many responses are in memory at once.
MAX_ENTRIES = 2**20


@dataclass(frozen=True, eq=False)
class Bounds:
    """For each member of a batch, how far each of `Step.rows` may get from its value on the path.

    Attributes:
        reach: Upwards and downwards, shape (2, batch, rows). Where the tail is not bounded, it is
            only a hint at which rows are to blame.
        radii: A bound on both directions, from which ρ was found. Shape (batch, rows).
        is_bounded: Whether these are bounds, shape (batch,).
    """

    reach: Array
    radii: Array
    is_bounded: Array


@dataclass(frozen=True, eq=False)
class _Sums:
    """The parts of each row's reach. Time goes in spans of doubling length, the last without end.

    Attributes:
        base: The reach without ρ, upwards and downwards, shape (2, batch, spans, rows).
        gain: What each entry of ρ adds to it, shape (batch, n, spans · rows).
        beyond: |rows A^T|, shape (batch, rows, nx).
    """

    base: Array
    gain: Array
    beyond: Array


def bound_tail(step: Step, drift: Array, persistent: Array, fresh: Array) -> Bounds:
    """Bound e for all time, from e(0) = persistent δp + fresh ξ.

    Args:
        step: The held stage, with one leading axis for the batch.
        drift: x+ - x at that stage, shape (batch, nx).
        persistent: The columns of e(0) for δp, shape (batch, nx, unknowns that are constant).
        fresh: Its other columns, shape (batch, nx, columns).
    """
    batch, rows, nx = step.rows.shape
    doublings, has_decayed = _doublings(step.closed)
    reach = np.empty((2, batch, rows))
    radii = np.empty((batch, rows))
    is_bounded = np.empty(batch, dtype=bool)
    # Members with the same T are summed together, as many at a time as fit into memory.
    for count in np.unique(doublings).tolist():
        alike = np.flatnonzero(doublings == count)
        size = max(MAX_ENTRIES // (rows * nx * 2**count), 1)
        for some in np.split(alike, range(size, len(alike), size)):
            held = step.take(some)
            sums = _summed(
                held,
                drift=drift[some],
                persistent=persistent[some],
                fresh=fresh[some],
                doublings=count,
            )
            part = _fixed_point(held, sums, has_decayed[some])
            reach[:, some] = part.reach
            radii[some] = part.radii
            is_bounded[some] = part.is_bounded
    return Bounds(reach, radii, is_bounded)


def _doublings(closed: Array) -> tuple[Array, Array]:
    """Return log2 T for the first power of two T at which each A^T has decayed, and if it does."""
    doublings = np.full(len(closed), HINT_DOUBLINGS)
    has_decayed = np.zeros(len(closed), dtype=bool)
    power = closed
    for count in range(MAX_DOUBLINGS + 1):
        is_small = np.abs(power).sum(axis=2).max(axis=1) <= DECAYED
        doublings[is_small & ~has_decayed] = count
        has_decayed |= is_small
        if has_decayed.all():
            break
        power = power @ power
    return doublings, has_decayed


def _summed(step: Step, drift: Array, persistent: Array, fresh: Array, doublings: int) -> _Sums:
    """Sum the responses up to T = 2^`doublings`. The other arguments are those of `bound_tail`."""
    responses, beyond = _responses(step, doublings)
    batch, steps, rows, nx = responses.shape
    flat = responses.reshape(batch, -1, nx).swapaxes(1, 2)

    def effects(columns: Array) -> Array:
        """Return rows A^t column, shape (batch, columns, T, rows)."""
        return (columns.swapaxes(1, 2) @ flat).reshape(batch, columns.shape[2], steps, rows)

    # Each sum has an entry for t = 0 to T. The last stands for all later time, in which e(0) counts
    # through `beyond` instead.
    centre = _so_far(effects(drift[..., None])[:, 0])
    of_unknowns = _so_far(effects(step.persistent))
    of_unknowns[:, :, :-1] += effects(persistent)
    of_noise = _so_far(np.abs(effects(step.fresh)).sum(axis=1))
    longest, ellipsoid = _reduced(fresh)
    of_start = np.abs(effects(longest)).sum(axis=1) + np.linalg.norm(effects(ellipsoid), axis=1)
    spread = np.abs(of_unknowns).sum(axis=1) + of_noise
    spread[:, :-1] += of_start

    span_starts = np.append(0, 2 ** np.arange(doublings + 1))
    both_ways = np.array([spread + centre, spread - centre])
    base = np.maximum.reduceat(both_ways, span_starts, axis=2)
    gain = np.add.reduceat(np.abs(effects(step.axes)), span_starts[:-1], axis=2).cumsum(axis=2)
    gain = np.concatenate([gain, gain[:, :, -1:]], axis=2)
    return _Sums(base, gain.reshape(batch, gain.shape[1], -1), beyond)


def _fixed_point(step: Step, sums: _Sums, has_decayed: Array) -> Bounds:
    """Raise a guess at the radii until all that follows from it lies within it."""
    batch, rows, nx = step.rows.shape
    n = sums.gain.shape[1]
    radii = np.zeros((batch, rows))
    for attempt in range(ROUNDS):
        rho = step.remainder(radii)[:, None, :n]
        added = (rho @ sums.gain).reshape(sums.base.shape[1:])
        added[:, -1] += (sums.beyond @ radii[:, :nx, None])[..., 0]
        reach = (sums.base + added).max(axis=2)
        needed = reach.max(axis=0)
        if attempt <= HINT_ROUND:
            hint = reach
        holds = (needed <= radii).all(axis=1) & has_decayed
        may_converge = has_decayed & (needed[:, :nx].max(axis=1) < DIVERGED)
        is_raised = may_converge & ~holds
        if not is_raised.any():
            break
        radii = np.where(is_raised[:, None], INFLATION * needed + ROUNDING, radii)
    return Bounds(np.where(holds[:, None], reach, hint), radii, is_bounded=holds)


def _responses(step: Step, doublings: int) -> tuple[Array, Array]:
    """Return rows A^t for t < T, shape (batch, T, rows, nx), and |rows A^T|."""
    batch, rows, nx = step.rows.shape
    responses = step.rows
    power = step.closed
    for _ in range(doublings):
        responses = np.concatenate([responses, responses @ power], axis=1)
        power = power @ power
    return responses.reshape(batch, -1, rows, nx), np.abs(step.rows @ power)


def _so_far(terms: Array) -> Array:
    """Return the sum of the terms before each time: shape (..., T, rows) to (..., T + 1, rows)."""
    sums = np.zeros((*terms.shape[:-2], terms.shape[-2] + 1, terms.shape[-1]))
    np.cumsum(terms, axis=-2, out=sums[..., 1:, :])
    return sums


def _reduced(columns: Array) -> tuple[Array, Array]:
    """Return the longest columns, and E with Σ |c'z| <= |E'c| over the other columns z, for any c.

    By Cauchy and Schwarz, E E' = (Σ w) Σ z z' / w serves for any positive weights w. It is
    tightest where each is its column's length as E itself measures it.
    """
    batch, nx, count = columns.shape
    kept = KEPT_COLUMNS * nx
    if count <= kept:
        return columns, columns[:, :, :0]
    sizes = np.abs(columns).sum(axis=2, keepdims=True) + ROUNDING
    columns = columns / sizes
    rough = _ellipsoid(columns, lengths=np.linalg.norm(columns, axis=1))
    lengths = np.linalg.norm(np.linalg.inv(rough) @ columns, axis=1)
    members = np.arange(batch)[:, None]
    places = np.argsort(lengths, axis=1)[:, -kept:]
    longest = columns[members, :, places].swapaxes(1, 2)
    columns[members, :, places] = 0.0
    lengths[members, places] = 0.0
    return sizes * longest, sizes * _ellipsoid(columns, lengths)


def _ellipsoid(columns: Array, lengths: Array) -> Array:
    """Return the E of `_reduced` for the weights `lengths`, shape (batch, nx, nx)."""
    weights = lengths[:, None] + ROUNDING
    scatter = (columns / weights) @ columns.swapaxes(1, 2) * weights.sum(axis=2, keepdims=True)
    return np.linalg.cholesky(scatter + REGULARISER * np.eye(columns.shape[1]))
