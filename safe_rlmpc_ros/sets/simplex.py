"""max d'z over M z <= m, for many directions d at once, by the dual simplex method."""

import numpy as np

from safe_rlmpc_ros.arrays import Array

FEASIBLE = 1e-11
LEAST_PIVOT = 1e-9
PIVOTS_PER_DIMENSION = 30


def dual_simplex(M: Array, m: Array, radius: float, directions: Array) -> tuple[Array, Array]:
    """Return each direction's point and its facets' weights. The caller must verify them.

    Each starts at its own corner of a cube around the set, and swaps in the most violated facet.

    Args:
        M: Rows of length one, shape (facets, n).
        m: Shape (facets,).
        radius: Above |z| in every coordinate, for the whole set.
        directions: Shape (count, n), with entries of order one.

    Returns:
        Shapes (count, n) and (count, facets).
    """
    count, n = directions.shape
    facets = len(m)
    signs = np.where(directions < 0, -1.0, 1.0)
    points = radius * signs
    weights = np.abs(directions)
    bases = np.full((count, n), facets)
    # For the rows in `open_`, the inverse of the basis's normals.
    open_ = np.arange(count)
    inverses = signs[:, None, :] * np.eye(n)
    for _ in range(PIVOTS_PER_DIMENSION * n):
        excess = points[open_] @ M.T
        excess -= m
        entering = excess.argmax(axis=1)
        worst = excess[np.arange(len(open_)), entering]
        mix = (M[entering][:, None, :] @ inverses)[:, 0]
        goes_on = (worst > FEASIBLE) & (mix.max(axis=1) > LEAST_PIVOT)
        if not goes_on.all():
            open_, inverses, entering, worst, mix = (
                each[goes_on] for each in (open_, inverses, entering, worst, mix)
            )
        if not len(open_):
            break
        # Among equal ratios, the small addition prefers the largest pivot.
        ratios = (weights[open_] + 1e-14) / np.maximum(mix, LEAST_PIVOT)
        each = np.arange(len(open_))
        leaving = np.where(mix > LEAST_PIVOT, ratios, np.inf).argmin(1)
        pivot = mix[each, leaving]
        step = weights[open_, leaving] / pivot
        edge = inverses[each, :, leaving] / pivot[:, None]
        weights[open_] = np.maximum(weights[open_] - step[:, None] * mix, 0.0)
        weights[open_, leaving] = step
        bases[open_, leaving] = entering
        points[open_] -= worst[:, None] * edge
        mix[each, leaving] -= 1.0
        inverses -= edge[:, :, None] * mix[:, None, :]
    by_facet = np.zeros((count, facets + 1))
    np.put_along_axis(by_facet, bases, weights, axis=1)
    return points, by_facet[:, :facets]
