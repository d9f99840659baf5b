"""Where in a table's rows a signal's number is."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.logs.streams import UNUSABLE
from safe_rlmpc_ros.problem.signals.quaternions import EULER_ANGLES, euler_angles
from safe_rlmpc_ros.problem.signals.world_frame import WORLD_AXES, world_vector


@dataclass(frozen=True)
class Source:
    """One column, several that make one number, or the entry of an array that a name picks.

    Attributes:
        columns: The columns to convert: one, or a quaternion's x, y, z and w, or a
            vector's x, y and z and then those four.
        angle: For a quaternion, one of `EULER_ANGLES`.
        axis: For a vector, one of `WORLD_AXES`.
        joint: The name that picks the entry. It may change its place from row to row.
        entries: For each place in the array, the columns of its name and of its value.
    """

    columns: tuple[int, ...]
    angle: str | None = None
    axis: str | None = None
    joint: str | None = None
    entries: tuple[tuple[int, int], ...] = ()

    def joint_cell(self, row: Sequence[str]) -> str:
        """Return the joint's cell, or an empty one if the row does not name it."""
        for name, value in self.entries:
            if row[name].strip() == self.joint:
                return row[value]
        return ""

    def values(self, numbers: Array) -> Array:
        """Return shape (rows,) from the numbers of `columns`, shape (rows, len(columns))."""
        if self.axis is not None:
            return np.array([_along(row, WORLD_AXES.index(self.axis)) for row in numbers.tolist()])
        if self.angle is None:
            return numbers[:, 0]
        index = EULER_ANGLES.index(self.angle)
        return np.array([_angle(quaternion, index) for quaternion in numbers.tolist()])

    def describe(self, header: Sequence[str]) -> str:
        """Return words that complete "the signal is"."""
        first = header[self.columns[0]]
        if self.angle is not None:
            return f"the {self.angle} of the quaternion that starts at {first}"
        if self.axis is not None:
            return f"the {self.axis} of the vector that starts at {first}"
        if self.joint is not None:
            return f"{first}, or whichever entry a row names {self.joint}"
        return first


def _angle(quaternion: list[float], index: int) -> float:
    """Return NaN for empty cells, and `UNUSABLE` for any others that are no rotation."""
    if all(map(math.isnan, quaternion)):
        return math.nan
    x, y, z, w = quaternion
    try:
        return euler_angles(SimpleNamespace(x=x, y=y, z=z, w=w))[index]
    except LookupError:
        return UNUSABLE


def _along(numbers: list[float], index: int) -> float:
    """Return an entry of a vector in the world's frame, with NaN and `UNUSABLE` as `_angle` has."""
    if all(map(math.isnan, numbers[:3])):
        return math.nan
    vector = SimpleNamespace(**dict(zip("xyz", numbers[:3], strict=True)))
    quaternion = SimpleNamespace(**dict(zip("xyzw", numbers[3:], strict=True)))
    try:
        return world_vector(vector, quaternion)[index]
    except LookupError:
        return UNUSABLE
