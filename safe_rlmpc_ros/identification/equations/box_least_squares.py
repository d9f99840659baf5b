"""Many small least-squares problems with bounds, solved side by side."""

import numpy as np

from safe_rlmpc_ros.arrays import Array

BLOCK = 4096  # problems at a time, which bounds the memory
RIDGE = 1e-12


def box_least_squares(G: Array, r: Array, low: Array, high: Array) -> Array:
    """Return, for each k, the x within [low_k, high_k] that minimises |r_k - G_k x|.

    Args:
        G: Shape (N, n, size).
        r: Shape (N, n).
        low: With `high`, shape (N, size). Each box holds zero, and a tie goes to the x nearest it.
    """
    blocks = (slice(start, start + BLOCK) for start in range(0, len(r), BLOCK))
    return np.vstack([_active_set(G[k], r[k], low[k], high[k]) for k in blocks])


def _active_set(G: Array, r: Array, low: Array, high: Array) -> Array:
    identity = np.eye(G.shape[2])
    H = G.transpose(0, 2, 1) @ G
    g = np.einsum("kni,kn->ki", G, r)
    H = H + RIDGE * (H + 1) * identity
    x = np.zeros(g.shape)
    side = np.zeros(g.shape)  # -1 or 1 where x is held at a bound
    k = np.arange(len(g))  # the problems that are still open

    def descent() -> Array:
        return g[k] - np.einsum("kij,kj->ki", H[k], x[k])

    for _ in range(4 * len(identity) + 4):
        is_free = side[k] == 0
        reduced = np.where(is_free[:, :, None] & is_free[:, None, :], H[k], identity)
        step = np.linalg.solve(reduced, (descent() * is_free)[..., None])[..., 0]
        gap = np.where(step > 0, high[k], low[k]) - x[k]
        room = np.divide(gap, step, out=np.full(step.shape, np.inf), where=step != 0)
        x[k] += np.clip(room.min(axis=1), 0, 1)[:, None] * step

        is_blocked = room.min(axis=1) < 1
        blocking = room.argmin(axis=1)[is_blocked]
        side[k[is_blocked], blocking] = np.sign(step[is_blocked, blocking])
        inward = -side[k] * descent()
        is_released = ~is_blocked & (inward.max(axis=1) > 0)
        side[k[is_released], inward.argmax(axis=1)[is_released]] = 0
        k = k[is_blocked | is_released]
        if not len(k):
            break
    return np.clip(x, low, high)
