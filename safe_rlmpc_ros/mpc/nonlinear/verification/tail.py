"""A bound on the tube for all time after a plan's last stage, by a fixed point.

Guess radii that hold for ever, and add up all that their second-order terms cause. If the sum is
within the guess, then by induction on time the guess holds.
"""

from dataclasses import dataclass

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.verification.constants import (
    DECAYED,
    HINT_DOUBLINGS,
    HINT_ROUND,
    HOPELESS,
    INFLATION,
    KEPT,
    MAX_DOUBLINGS,
    REGULARISER,
    ROUNDING,
    ROUNDS,
)
from safe_rlmpc_ros.mpc.nonlinear.verification.expansion import Step

# At most so many responses are held at once.
MAX_ENTRIES = 2**20


@dataclass(frozen=True, eq=False)
class Bounds:
    """For each member of a batch, how far each watched row may get from its value on the path.

    Attributes:
        reach: Upwards and downwards, shape (2, batch, rows). Where the tail is not bounded, it is
            only a hint at which rows are to blame.
        radii: The guess, shape (batch, rows).
        is_bounded: Shape (batch,).
    """

    reach: Array
    radii: Array
    is_bounded: Array


def bound_tail(step: Step, drift: Array, persistent: Array, fresh: Array) -> Bounds:
    """Bound e for e+ = A e + drift + ..., from e = persistent δp + fresh ξ.

    Args:
        step: The held stage, with one leading axis.
        drift: x+ - x at that stage, shape (batch, nx).
        persistent: Shape (batch, nx, np).
        fresh: Shape (batch, nx, columns).
    """
    batch, rows, nx = step.rows.shape
    doublings, has_decayed = _doublings(step.closed)
    whole = Bounds(np.empty((2, batch, rows)), np.empty((batch, rows)), np.empty(batch, dtype=bool))
    for count in np.unique(doublings).tolist():
        alike = np.flatnonzero(doublings == count)
        size = max(MAX_ENTRIES // (rows * nx << count), 1)
        for some in np.split(alike, range(size, len(alike), size)):
            start = drift[some], persistent[some], fresh[some]
            part = _fixed_point(step.take(some), *start, count, has_decayed[some])
            whole.reach[:, some] = part.reach
            whole.radii[some] = part.radii
            whole.is_bounded[some] = part.is_bounded
    return whole


def _fixed_point(
    step: Step, drift: Array, persistent: Array, fresh: Array, doublings: int, has_decayed: Array
) -> Bounds:
    """Do the same for members whose responses are all summed over 2^`doublings` steps."""
    responses, beyond = _responses(step, doublings)
    batch, steps, rows, nx = responses.shape
    parts = [*_reduced(fresh), persistent, step.persistent, drift[..., None], step.fresh, step.axes]
    flat = responses.reshape(batch, -1, nx).swapaxes(1, 2)
    effects = (np.concatenate(parts, axis=2).swapaxes(1, 2) @ flat).reshape(batch, -1, steps, rows)
    ends = np.cumsum([part.shape[2] for part in parts])[:-1]
    kept, ellipsoid, held, unknown, drifting, noise, bent = np.split(effects, ends, axis=1)
    unknown = _so_far(unknown)
    centre = _so_far(drifting[:, 0])
    unknown[:, :, :-1] += held
    spread = np.abs(unknown).sum(axis=1) + _so_far(np.abs(noise).sum(axis=1))
    spread[:, :-1] += np.abs(kept).sum(axis=1) + np.sqrt((ellipsoid * ellipsoid).sum(axis=1))

    # Time goes in blocks of doubling length, and the last block is all later time.
    blocks = np.append(0, 2 ** np.arange(steps.bit_length()))
    base = np.maximum.reduceat(np.array([spread + centre, spread - centre]), blocks, axis=2)
    gain = np.add.reduceat(np.abs(bent), blocks[:-1], axis=2).cumsum(axis=2)
    gain = np.concatenate([gain, gain[:, :, -1:]], axis=2).reshape(batch, gain.shape[1], -1)

    radii = np.zeros((batch, rows))
    for turn in range(ROUNDS):
        added = (step.remainder(radii)[:, None, : gain.shape[1]] @ gain).reshape(base.shape[1:])
        added[:, -1] += (beyond @ radii[:, :nx, None])[..., 0]
        reach = (base + added).max(axis=2)
        needed = reach.max(axis=0)
        if turn <= HINT_ROUND:
            hint = reach
        holds = (needed <= radii).all(axis=1) & has_decayed
        is_open = ~holds & has_decayed & (needed[:, :nx].max(axis=1) < HOPELESS)
        if not is_open.any():
            break
        radii = np.where(is_open[:, None], INFLATION * needed + ROUNDING, radii)
    return Bounds(np.where(holds[:, None], reach, hint), radii, holds)


def _doublings(closed: Array) -> tuple[Array, Array]:
    """Return log2 T for the first power of two T at which each A^T has decayed, and if it does."""
    doublings = np.full(len(closed), HINT_DOUBLINGS)
    has_decayed = np.zeros(len(closed), dtype=bool)
    for count in range(MAX_DOUBLINGS + 1):
        is_small = np.abs(closed).sum(axis=2).max(axis=1) <= DECAYED
        doublings[is_small & ~has_decayed] = count
        has_decayed |= is_small
        if has_decayed.all():
            break
        closed = closed @ closed
    return doublings, has_decayed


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
    """Return the sums of the terms before each time, and of all: one more along the time axis."""
    sums = np.zeros((*terms.shape[:-2], terms.shape[-2] + 1, terms.shape[-1]))
    np.cumsum(terms, axis=-2, out=sums[..., 1:, :])
    return sums


def _reduced(columns: Array) -> tuple[Array, Array]:
    """Return the longest columns, and E with Σ |c'z| <= |E'c| over the others, for every c.

    By Cauchy and Schwarz, E E' = (Σ w) Σ z z' / w serves for any positive weights w. It is
    tightest where each is its column's length as E itself measures it.
    """
    batch, nx, count = columns.shape
    if count <= KEPT * nx:
        return columns, columns[:, :, :0]
    sizes = np.abs(columns).sum(axis=2, keepdims=True) + ROUNDING
    columns = columns / sizes
    lengths = np.linalg.norm(
        np.linalg.inv(_factor(columns, np.linalg.norm(columns, axis=1))) @ columns, axis=1
    )
    longest = (np.arange(batch)[:, None], slice(None), np.argsort(lengths, axis=1)[:, -KEPT * nx :])
    kept = columns[longest].swapaxes(1, 2)
    columns[longest] = lengths[longest[::2]] = 0.0
    return sizes * kept, sizes * _factor(columns, lengths)


def _factor(columns: Array, lengths: Array) -> Array:
    weights = lengths[:, None] + ROUNDING
    scatter = (columns / weights) @ columns.swapaxes(1, 2) * weights.sum(axis=2, keepdims=True)
    return np.linalg.cholesky(scatter + REGULARISER * np.eye(columns.shape[1]))
