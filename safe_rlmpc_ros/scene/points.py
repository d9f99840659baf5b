"""Still points to keep clear of, such as a lidar's."""

from functools import cached_property
from typing import Any

import numpy as np

from safe_rlmpc_ros.arrays import Array


class Points:
    """Points, with a tree for finding those that are near.

    Args:
        places: Finite, shape (k, d), with k at least one.
        margin: How far each may be from where it is given, in metres.
    """

    def __init__(self, places: Array, margin: float = 0.0) -> None:
        self.places = places
        self.margin = margin

    @cached_property
    def tree(self) -> Any:
        """A k-d tree. Each scan needs a new one, so it is built for speed and not for balance."""
        # Imported late, since launch files read problems in a Python that has only ROS.
        from scipy.spatial import cKDTree

        return cKDTree(self.places, leafsize=32, balanced_tree=False, compact_nodes=False)

    def around(self, centres: Array, radii: Array) -> Array:
        """Return the points, shape (k, d), in the box around some balls."""
        is_inside = np.ones(len(self.places), dtype=bool)
        for coordinate, centre in zip(self.places.T, centres.T, strict=True):
            is_inside &= coordinate >= (centre - radii).min()
            is_inside &= coordinate <= (centre + radii).max()
        return self.places[is_inside]
