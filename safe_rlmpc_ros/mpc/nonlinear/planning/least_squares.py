"""Least squares under inequalities.

It does without the planner's solver, whose failure must not pass for a breach.
"""

from contextlib import suppress

import numpy as np
from scipy.linalg.lapack import dgeqrf, dposv, dtrtrs
from scipy.optimize import nnls

from safe_rlmpc_ros.arrays import Array

# A side this many times as far as the most broken one is left out, and no step is that long.
FAR = 1e6
# An entry is pinned by making its weight this many times as large.
STIFFNESS = 1e12


def pinned_least_squares(
    matrix: Array, wanted: Array, ridge: float, lower: Array, upper: Array
) -> Array | None:
    """Return an x in a box with small |matrix x - wanted|² + |ridge x|², though not always least.

    The entry furthest outside is pinned to its side for good, and the others are found again.
    """
    normal = matrix.T.dot(matrix)
    pull = wanted.dot(matrix)
    diagonal = normal.reshape(-1)[:: len(pull) + 1]
    diagonal += ridge * ridge
    loose = dict(enumerate(zip(lower.tolist(), upper.tolist(), strict=True)))
    while True:
        _, x, failure = dposv(normal, pull)
        if failure:
            return None
        values = x.tolist()
        gaps = {i: min(max(values[i], low), high) - values[i] for i, (low, high) in loose.items()}
        worst = max(gaps, key=lambda i: abs(gaps[i]) / (loose[i][1] - loose[i][0] + 1e-12))
        if not gaps[worst] or len(loose) == 1:
            return np.minimum(np.maximum(x, lower), upper)
        diagonal[worst] *= STIFFNESS
        pull[worst] = diagonal[worst] * (values[worst] + gaps[worst])
        del loose[worst]


def bounded_least_squares(matrix: Array, wanted: Array, rows: Array, bounds: Array) -> Array | None:
    """Return the x of least |matrix x - wanted| with rows x >= bounds, if one is found."""
    lengths = np.maximum(_lengths(rows), 1e-12)
    rows = rows / lengths[:, None]
    bounds = bounds / lengths
    # The QR factorisation of [matrix, wanted] has R, and Q' wanted beside it.
    count = matrix.shape[1]
    packed = dgeqrf(np.concatenate([matrix, wanted[:, None]], axis=1))[0]
    inverse, failure = dtrtrs(packed[:count, :count], np.eye(count))
    if failure:
        return None
    free = inverse.dot(packed[:count, count])
    y = _least_norm(rows.dot(inverse), bounds - rows.dot(free))
    return None if y is None else free + inverse.dot(y)


def _least_norm(rows: Array, bounds: Array) -> Array | None:
    """Return the shortest y with rows y >= bounds, by its dual (Lawson and Hanson, ch. 23)."""
    if (bounds <= 0).all():
        return np.zeros(rows.shape[1])
    lengths = np.maximum(_lengths(rows), 1e-30)
    distances = bounds / lengths
    size = distances.max()
    near = distances > -FAR * size
    dual = np.concatenate([rows.T / lengths, distances[None] / size])[:, near]
    last = np.zeros(len(dual))
    last[-1] = 1.0
    with suppress(RuntimeError, ValueError, np.linalg.LinAlgError):
        miss = dual @ nnls(dual, last, maxiter=30 * dual.shape[1])[0] - last
        if miss[-1] < -1 / FAR**2:
            return -size * miss[:-1] / miss[-1]
    return None


def _lengths(rows: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->i", rows, rows))
