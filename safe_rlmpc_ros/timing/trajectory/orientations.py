"""Whether a Path's orientations are meant.

The identity quaternion is both a yaw of zero and what a planner leaves when it knows only
positions, as Nav2's NavFn does. Only the path as a whole can tell the two apart.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from safe_rlmpc_ros.arrays import Array

# Lone turned poses that are at most this share of a path are the waypoints that it was planned for.
WAYPOINT_SHARE = 0.1
# A path runs along x if it spreads sideways by at most this share of its extent along x.
SIDEWAYS_SHARE = 0.02


@dataclass(frozen=True, eq=False)
class Orientations:
    """What each of k poses has.

    Attributes:
        is_set: Whether its quaternion is not all zero, shape (k,).
        is_turned: Whether it is not the identity either, shape (k,).
    """

    is_set: Array
    is_turned: Array

    @classmethod
    def of(cls, quaternions: Array) -> Orientations:
        """Classify rows of x, y, z and w, shape (k, 4)."""
        sizes = np.abs(quaternions)
        return cls(is_set=sizes.max(axis=1) > 0, is_turned=sizes[:, :3].max(axis=1) > 0)

    def are_planned(self) -> bool:
        """Say whether every pose was plainly given an orientation, and not only the goals."""
        if not self.is_set.all():
            return False
        on_the_way = self.is_turned[:-1]
        if not len(on_the_way):
            return True
        has_neighbours = (on_the_way[:-1] & on_the_way[1:]).any()
        return bool(has_neighbours or on_the_way.mean() > WAYPOINT_SHARE)


def backs_up_along_x(points: Array, present_yaw: float, goal_yaw: float) -> bool:
    """Say whether a path of points, shape (k, 2), is a straight reverse at a yaw of zero.

    A base that faces the other way, or is to end so, drives the same points forwards.
    """
    length, width = np.ptp(points, axis=0)
    goes_back = (np.diff(points[:, 0]) < 0).any()
    faces_x = math.cos(present_yaw) > 0 and math.cos(goal_yaw) > 0
    return bool(goes_back and faces_x and width <= SIDEWAYS_SHARE * length)
