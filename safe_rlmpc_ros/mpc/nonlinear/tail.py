"""A bound on the tube for all time after a plan's last stage, by a fixed point.

Guess radii that hold for ever, and add up all that their second-order terms cause. If the sum is
within the guess, then by induction on time the guess holds.
"""

from dataclasses import dataclass

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.expansion import ROUNDING, Step

# Responses are summed term by term until A^t is this small. The rest is bounded through A^t.
DECAYED, MAX_STEPS, MAX_ENTRIES = 0.01, 2**14, 2**23
ROUNDS, INFLATION = 40, 1.04
# So many of a plan's columns for each state go into the tail as they are.
KEPT = 4
# No tube is of use beyond this many scales.
HOPELESS = 10.0


@dataclass(frozen=True, eq=False)
class Tail:
    """For each member of a batch, how far each row may get from its value at the last stage.

    Attributes:
        reach: Upwards and downwards, shape (2, batch, rows). Where the tail is not bounded, it is
            only a hint at which rows are to blame.
        radii: The guess, shape (batch, rows).
        is_bounded: Shape (batch,).
    """

    reach: Array
    radii: Array
    is_bounded: Array


def bound_tail(step: Step, drift: Array, persistent: Array, fresh: Array) -> Tail:
    """Bound e for e+ = A e + drift + ..., from e = persistent δp + fresh ξ.

    Args:
        step: The held stage, with one leading axis.
        drift: x+ - x at that stage, shape (batch, nx).
        persistent: Shape (batch, nx, np).
        fresh: Shape (batch, nx, columns).
    """
    responses, beyond, has_decayed = _responses(step)
    batch, steps, rows, nx = responses.shape
    parts = [*_reduced(fresh), persistent, step.persistent, drift[..., None], step.fresh, step.axes]
    flat = responses.reshape(batch, -1, nx).swapaxes(1, 2)
    effects = (np.concatenate(parts, axis=2).swapaxes(1, 2) @ flat).reshape(batch, -1, steps, rows)
    ends = np.cumsum([part.shape[2] for part in parts])[:-1]
    kept, ellipsoid, held, unknown, drifting, noise, bent = np.split(effects, ends, axis=1)
    unknown, centre = _so_far(unknown), _so_far(drifting[:, 0])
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
        if turn <= 2:
            hint = reach
        holds = (needed <= radii).all(axis=1) & has_decayed
        is_open = ~holds & has_decayed & (needed[:, :nx].max(axis=1) < HOPELESS)
        if not is_open.any():
            break
        radii = np.where(is_open[:, None], INFLATION * needed + ROUNDING, radii)
    return Tail(np.where(holds[:, None], reach, hint), radii, holds)


def _responses(step: Step) -> tuple[Array, Array, Array]:
    """Return rows A^t for t < T, shape (batch, T, rows, nx), |rows A^T|, and where A^T is small."""
    batch, rows, nx = step.rows.shape
    powers, most = [step.closed], min(MAX_STEPS, max(MAX_ENTRIES // step.rows.size, 256))
    needed = np.full(batch, -1)
    while True:
        size = np.abs(powers[-1]).sum(axis=2).max(axis=1)
        needed[(needed < 0) & (size <= DECAYED)] = len(powers) - 1
        if 2 ** len(powers) > most or not ((needed < 0) & (size < 1e6)).any():
            break
        powers.append(powers[-1] @ powers[-1])
    doublings, responses = max(needed.max(), 1 if len(powers) > 1 else 0), step.rows
    for power in powers[:doublings]:
        responses = np.concatenate([responses, responses @ power], axis=1)
    beyond = np.abs(step.rows @ powers[doublings])
    return responses.reshape(batch, -1, rows, nx), beyond, needed >= 0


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
    return np.linalg.cholesky(scatter + 1e-10 * np.eye(columns.shape[1]))
