"""Steady states (x, u) of the model."""

from functools import cached_property

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import ParameterError
from safe_rlmpc_ros.problem.system import System


def steady_error(system: System, reference: Array) -> float:
    """Return |(A - I) x_r + B u_r + offset| as a share of the terms that make it up."""
    error = system.steady_rows.dot(reference) + system.tangent.offset
    size = system.scale[: system.nx] + 1e-4 * abs(system.steady_rows).dot(abs(reference))
    return float(max(map(abs, (error / size).tolist())))


class SteadyProjection:
    """Takes a point (x, u) to the nearest steady state. Stiffer entries move less."""

    def __init__(self, system: System, stiffness: Array | float = 1.0) -> None:
        self._system = system
        self._unit = system.scale / stiffness
        self._rounding = 1e-15 * system.scale[: system.nx]

    def __call__(self, point: Array) -> Array:
        """Return that steady state, or raise `ParameterError` if the model has none."""
        system = self._system
        for _ in range(2):
            error = system.steady_rows.dot(point) + system.tangent.offset
            if max((np.abs(error) - self._rounding).tolist()) <= 0:
                return point
            point = point - self._correction.dot(error)
        if steady_error(system, point) > 1e-10:
            raise ParameterError("no input balances the model's offset, so it has no steady state")
        return point

    @cached_property
    def _correction(self) -> Array:
        rows = self._system.scale[: self._system.nx]
        matrix = self._system.steady_rows * self._unit / rows[:, None]
        return self._unit[:, None] * np.linalg.pinv(matrix, 1e-13) / rows


def nearest_steady_state(system: System, point: Array, stiffness: Array | float = 1.0) -> Array:
    """Return the steady state (x, u) nearest to `point`. Stiffer entries move less."""
    return SteadyProjection(system, stiffness)(point)


def steady_state_at(system: System, state: Array) -> Array:
    """Return the steady state (x, u) nearest to the plant's `state`, whatever input that takes."""
    stiffness = np.where(np.arange(len(system.scale)) < system.measured, 1e5, 1.0)
    return nearest_steady_state(system, system.target(state), stiffness)
