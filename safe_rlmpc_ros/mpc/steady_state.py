"""Steady states (x, u) of the model."""

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import ParameterError
from safe_rlmpc_ros.problem.system import System


def steady_error(system: System, reference: Array) -> float:
    """Return |(A - I) x_r + B u_r + offset| as a share of the terms that make it up."""
    error = system.steady_rows.dot(reference) + system.model.offset
    size = system.scale[: system.nx] + 1e-4 * abs(system.steady_rows).dot(abs(reference))
    return float(max(map(abs, (error / size).tolist())))


def nearest_steady_state(system: System, point: Array, stiffness: Array | float = 1.0) -> Array:
    """Return the steady state (x, u) nearest to `point`. Stiffer entries move less."""
    unit, rows = system.scale / stiffness, system.scale[: system.nx]
    matrix = system.steady_rows * unit / rows[:, None]
    for _ in range(2):
        error = system.steady_rows @ point + system.model.offset
        if (np.abs(error) <= 1e-15 * rows).all():
            return point
        point = point - unit * np.linalg.lstsq(matrix, error / rows, rcond=1e-13)[0]
    if steady_error(system, point) > 1e-10:
        raise ParameterError("no input balances the model's offset, so it has no steady state")
    return point


def steady_state_at(system: System, state: Array) -> Array:
    """Return the steady state (x, u) nearest to the plant's `state`, whatever input that takes."""
    stiffness = np.where(np.arange(len(system.scale)) < system.measured, 1e5, 1.0)
    return nearest_steady_state(system, system.target(state), stiffness)
