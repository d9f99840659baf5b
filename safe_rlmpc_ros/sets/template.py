"""The fixed directions along which the evidence keeps its extreme residuals."""

from functools import cached_property, lru_cache

import numpy as np

from safe_rlmpc_ros.arrays import Array, frozen

# In each dimension that has them, how many evenly spread directions are added.
_SPREAD_SIZES = {2: 32, 3: 80}


class Template:
    """A template polyhedron's directions, each with its opposite: the axes and given normals.

    Args:
        normals: The directions along which the evidence is exact, shape (rows, n).
        unit: A size for each coordinate, shape (n,). In two and three dimensions, further
            directions are spread evenly in these units. In more, too many would be needed.

    Attributes:
        directions: All the directions, shape (count, n).
        is_dense: Whether the evenly spread directions are among them.
    """

    def __init__(self, normals: Array, unit: Array) -> None:
        n = len(unit)
        self.unit = unit
        self.is_dense = n in _SPREAD_SIZES
        rows = np.vstack([np.eye(n), normals * unit, _spread(n)])
        rows /= np.linalg.norm(rows, axis=1, keepdims=True)
        repeats = np.tril(np.abs(rows @ rows.T) > 1 - 1e-14, k=-1).any(axis=1)
        self._rays = np.vstack([rows[~repeats], -rows[~repeats]])
        self.directions = frozen(self._rays / unit)
        # The extents rarely move, and each role keeps asking about the same few sets of normals.
        self._recent_reach = lru_cache(maxsize=16)(self._reach)

    def reach(self, extents: Array, normals: Array) -> tuple[Array, Array]:
        """Bound max normal'w over all w with directions @ w <= extents.

        A normal is written as a non-negative mix of directions; the same mix of extents bounds it.

        Returns:
            The bounds, shape (rows,), and their gradients in the normals, shape (rows, n).
        """
        return self._recent_reach(extents.tobytes(), np.asarray(normals, dtype=float).tobytes())

    def _reach(self, extent_bytes: bytes, normal_bytes: bytes) -> tuple[Array, Array]:
        n = len(self.unit)
        half = len(self._rays) // 2
        extents = np.frombuffer(extent_bytes)
        normals = np.frombuffer(normal_bytes).reshape(-1, n)
        scaled = normals * self.unit
        if self.is_dense:
            # Each normal lies in one cone of n neighbouring directions, which give its bound.
            cones, inverses = self._cones
            best = (scaled @ inverses).min(axis=2).argmax(axis=0)
            corners = np.einsum("rij,rj->ri", inverses[best], extents[cones[best]])
            return frozen((scaled * corners).sum(axis=1)), frozen(corners * self.unit)
        # A normal that is one of the directions has its exact extent. Any other gets the box's.
        corners = np.where(scaled > 0, extents[:n], -extents[half : half + n])
        lengths = np.linalg.norm(scaled, axis=1)
        alignment = scaled @ self._rays.T / lengths[:, None]
        known = alignment.max(axis=1) > 1 - 1e-14
        exact = extents[alignment.argmax(axis=1)] * lengths
        bounds = np.where(known, exact, (scaled * corners).sum(axis=1))
        return frozen(bounds), frozen(corners * self.unit)

    @cached_property
    def _cones(self) -> tuple[Array, Array]:
        """The indices of the directions that span each cone, and the inverses of their matrices."""
        from scipy.spatial import ConvexHull

        cones = ConvexHull(self._rays).simplices
        return cones, np.linalg.inv(self._rays[cones])


def _spread(n: int) -> Array:
    """Return directions spread evenly over half the circle or sphere."""
    index = np.arange(_SPREAD_SIZES.get(n, 0))
    if n == 2:
        angles = np.pi * index / len(index)
        return np.column_stack([np.cos(angles), np.sin(angles)])
    if n == 3:
        height = (index + 0.5) / len(index)
        angles = np.pi * (3 - np.sqrt(5)) * index + 0.5
        ring = np.sqrt(1 - height**2)
        return np.column_stack([ring * np.cos(angles), ring * np.sin(angles), height])
    return np.zeros((0, n))
