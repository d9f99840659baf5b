"""Many small least-squares problems with bounds, solved side by side."""

import numpy as np

from safe_rlmpc_ros.arrays import Array

BLOCK = 4096  # problems at a time, which bounds the memory
RIDGE = 1e-12  # regularisation, which breaks ties in favour of the shortest x


def box_least_squares(G: Array, r: Array, low: Array, high: Array) -> Array:
    """Return, for each k, the x within [low_k, high_k] that minimises |r_k - G_k x|.

    Args:
        G: The matrices, shape (N, n, size).
        r: The right-hand sides, shape (N, n).
        low: The lower bounds, shape (N, size). None may be above zero.
        high: The upper bounds, shape (N, size). None may be below zero.

    Returns:
        The minimisers, shape (N, size). Of several, the one nearest to zero.
    """
    blocks = (slice(start, start + BLOCK) for start in range(0, len(r), BLOCK))
    return np.vstack([_active_set(G[k], r[k], low[k], high[k]) for k in blocks])


def _active_set(G: Array, r: Array, low: Array, high: Array) -> Array:
    """Run a primal active-set method from x = 0 on all the problems at once."""
    identity = np.eye(G.shape[2])
    H = G.transpose(0, 2, 1) @ G
    g = np.einsum("kni,kn->ki", G, r)
    H = H + RIDGE * (H + 1) * identity
    x = np.zeros(g.shape)
    side = np.zeros(g.shape)  # -1 or 1 where x is held at a bound
    k = np.arange(len(g))  # the problems that are not yet solved

    def negative_gradient() -> Array:
        return g[k] - np.einsum("kij,kj->ki", H[k], x[k])

    for _ in range(4 * len(identity) + 4):
        # Take the Newton step in the free variables, as far as the bounds allow.
        is_free = side[k] == 0
        reduced = np.where(is_free[:, :, None] & is_free[:, None, :], H[k], identity)
        step = np.linalg.solve(reduced, (negative_gradient() * is_free)[..., None])[..., 0]
        gap = np.where(step > 0, high[k], low[k]) - x[k]
        lengths = np.divide(gap, step, out=np.full(step.shape, np.inf), where=step != 0)
        x[k] += np.clip(lengths.min(axis=1), 0, 1)[:, None] * step

        # A bound that blocked the step becomes active.
        is_blocked = lengths.min(axis=1) < 1
        blocking = lengths.argmin(axis=1)[is_blocked]
        side[k[is_blocked], blocking] = np.sign(step[is_blocked, blocking])

        # After a full step, release the bound whose multiplier has the wrong sign.
        inward = -side[k] * negative_gradient()
        is_released = ~is_blocked & (inward.max(axis=1) > 0)
        side[k[is_released], inward.argmax(axis=1)[is_released]] = 0

        k = k[is_blocked | is_released]
        if not len(k):
            break
    return np.clip(x, low, high)
