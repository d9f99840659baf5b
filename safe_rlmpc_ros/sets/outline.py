"""A convex set's projection on a plane, from its support function."""

from collections.abc import Callable

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.sets.polytope import Polytope

Plane = tuple[int, int]


def outline(
    furthest: Callable[[Array], Array],
    dimension: int,
    axes: Plane = (0, 1),
    tolerance: float = 1e-3,
) -> Array:
    """Return the corners of a convex set's projection on two axes, anticlockwise, shape (k, 2).

    Each edge is pushed out along its normal until it gains less than `tolerance` of the set's
    size. A flat set gives a segment or a point.

    Args:
        furthest: The gradient of the support function: it takes directions of shape
            (count, dimension) to points that maximise them, as `MinimalSet.furthest` does.
        dimension: How many coordinates the set has.
        axes: The two coordinates to keep.
        tolerance: A share of the projection's extent along each axis.
    """
    plane = np.eye(dimension)[list(axes)]
    compass = np.array([[1.0, 0], [0, 1], [-1, 0], [0, -1]])
    corners = furthest(compass @ plane) @ plane.T
    size = np.where(np.ptp(corners, axis=0) > 0, np.ptp(corners, axis=0), 1.0)
    corners = corners / size
    may_bulge = np.ones(4, dtype=bool)  # for the edge from each corner to the next
    for _ in range(32):
        edges = np.roll(corners, -1, axis=0) - corners
        lengths = np.linalg.norm(edges, axis=1)
        tried = np.flatnonzero(may_bulge & (lengths > tolerance))
        if not len(tried):
            break
        normals = edges[tried, ::-1] * [1, -1] / lengths[tried, None]
        found = furthest(normals / size @ plane) @ plane.T / size
        bulges = ((found - corners[tried]) * normals).sum(axis=1) > tolerance
        may_bulge[:] = False
        may_bulge[tried[bulges]] = True
        corners = np.insert(corners, tried[bulges] + 1, found[bulges], axis=0)
        may_bulge = np.insert(may_bulge, tried[bulges] + 1, True)
    is_new = np.linalg.norm(corners - np.roll(corners, 1, axis=0), axis=1) > 1e-9
    return corners[is_new if is_new.any() else slice(1)] * size


def polytope_outline(polytope: Polytope, plane: Plane) -> Array:
    """Return the corners of a polytope's projection."""
    return outline(lambda rays: polytope.maximise(rays).point, polytope.dimension, plane)


def hull(points: Array) -> Array:
    """Return the corners of the convex hull of points of shape (count, 2), even collinear ones."""

    def furthest(directions: Array) -> Array:
        return points[[(points @ direction).argmax() for direction in directions]]

    return outline(furthest, dimension=2, tolerance=1e-6)
