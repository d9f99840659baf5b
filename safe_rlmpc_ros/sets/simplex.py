"""max d'z over M z <= m, for many directions d at once, by the dual simplex method."""

import numpy as np

from safe_rlmpc_ros.arrays import Array

FEASIBLE = 1e-11  # by how much a point may violate a facet
MIN_PIVOT = 1e-9
PIVOTS_PER_DIMENSION = 30  # the iteration limit, for each coordinate


def dual_simplex(M: Array, m: Array, radius: float, directions: Array) -> tuple[Array, Array]:
    """Return each direction's point and its facets' weights. The caller must verify them.

    Each starts at its own corner of a cube around the set, and swaps in the most violated facet.

    Args:
        M: The facets' normals, of length one, shape (facets, n).
        m: Their offsets, shape (facets,).
        radius: The cube's half-width, which must exceed |z| in every coordinate on the whole set.
        directions: The directions d, shape (count, n), with entries of order one.

    Returns:
        Shapes (count, n) and (count, facets).
    """
    count, n = directions.shape
    facets = len(m)
    signs = np.where(directions < 0, -1.0, 1.0)
    points = radius * signs
    weights = np.abs(directions)
    bases = np.full((count, n), facets)  # the index `facets` stands for a face of the cube
    unsolved = np.arange(count)
    # For each direction in `unsolved`, the inverse of the matrix of its basis's normals.
    inverses = signs[:, None, :] * np.eye(n)
    for _ in range(PIVOTS_PER_DIMENSION * n):
        excess = points[unsolved] @ M.T
        excess -= m
        entering = excess.argmax(axis=1)
        worst = excess[np.arange(len(unsolved)), entering]
        # The entering facet's normal, as a combination of the basis's normals.
        coefficients = (M[entering][:, None, :] @ inverses)[:, 0]
        continues = (worst > FEASIBLE) & (coefficients.max(axis=1) > MIN_PIVOT)
        if not continues.all():
            unsolved = unsolved[continues]
            inverses = inverses[continues]
            entering = entering[continues]
            worst = worst[continues]
            coefficients = coefficients[continues]
        if not len(unsolved):
            break
        # Among equal ratios, the small addition prefers the largest pivot.
        ratios = (weights[unsolved] + 1e-14) / np.maximum(coefficients, MIN_PIVOT)
        each = np.arange(len(unsolved))
        leaving = np.where(coefficients > MIN_PIVOT, ratios, np.inf).argmin(axis=1)
        pivot = coefficients[each, leaving]
        step = weights[unsolved, leaving] / pivot
        edge = inverses[each, :, leaving] / pivot[:, None]
        weights[unsolved] = np.maximum(weights[unsolved] - step[:, None] * coefficients, 0.0)
        weights[unsolved, leaving] = step
        bases[unsolved, leaving] = entering
        points[unsolved] -= worst[:, None] * edge
        coefficients[each, leaving] -= 1.0
        inverses -= edge[:, :, None] * coefficients[:, None, :]
    by_facet = np.zeros((count, facets + 1))
    np.put_along_axis(by_facet, bases, weights, axis=1)
    return points, by_facet[:, :facets]
