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

    def within(self, centres: Array, radii: Array) -> tuple[Array, Array]:
        """Return each pair of a ball and a point in it, as two arrays of indices."""
        members = self.tree.query_ball_point(centres, radii, return_sorted=False)
        balls = np.repeat(np.arange(len(centres)), [len(each) for each in members])
        return balls, np.concatenate(members).astype(int)
