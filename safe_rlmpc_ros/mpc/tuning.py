"""The part of θ that fits the MPC's quadratic to a true cost. Safety never rests on it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import ParameterError
from safe_rlmpc_ros.problem.limits import Limits

MAX_FACTOR = 1e6


@dataclass(frozen=True, eq=False)
class Tuning:
    """Where the MPC aims, and what it weighs.

    Attributes:
        aim_offset: What is added to each target, shape (n,), in the states' units.
        weight_factors: What the weight of each state and input is multiplied by, shape (n + m,).
    """

    aim_offset: Array
    weight_factors: Array

    @classmethod
    def neutral(cls, states: int, signals: int) -> Tuning:
        """Return the tuning that leaves the problem file's cost as it is."""
        return cls(np.zeros(states), np.ones(signals))

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Tuning)
            and self.aim_offset.tolist() == other.aim_offset.tolist()
            and self.weight_factors.tolist() == other.weight_factors.tolist()
        )


def require_factors(weight_factors: Array) -> None:
    """Raise `ParameterError` unless each is within `MAX_FACTOR` of one."""
    if not 1 / MAX_FACTOR <= weight_factors.min() <= weight_factors.max() <= MAX_FACTOR:
        raise ParameterError(
            f"weight_factors must lie between {1 / MAX_FACTOR:g} and {MAX_FACTOR:g}"
        )


def offset_target(target: Array, aim_offset: Array, limits: Limits) -> Array:
    """Return the aim for targets of shape (..., n). An offset counts from within the limits."""
    if not aim_offset.any():
        return target
    within = np.clip(target, limits.state_min, limits.state_max)
    return np.where(aim_offset == 0, target, within + aim_offset)
