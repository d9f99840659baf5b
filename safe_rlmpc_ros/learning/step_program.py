"""The convex program behind one learning step of the tube MPC, stated in cvxpy."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from safe_rlmpc_ros.arrays import Array

DAMPING = 1e-3
# Compiling once for parameters pays only while the program is small.
MAX_COMPILED_ENTRIES = 20_000


@dataclass(frozen=True, eq=False)
class StepData:
    """The program's numbers, for a step d = (r, rest) in a chart.

        minimise    gradient'd + |jacobian d|² / 2 + DAMPING |d|² / 2
        subject to  |rest / radii| <= 1, radii < 1  Θ_L: H stays positive definite
                    rows d <= spare                 Θ_F: the terminal set stays non-empty
                    |root r|² + slope'd <= 0        the long-run cost does not rise
                    |r| <= 1

    Θ_D needs no row, because the chart makes m follow the evidence.
    """

    gradient: Array
    jacobian: Array
    inverse_radii: Array
    rows: Array
    spare: Array
    root: Array
    slope: Array


class StepProgram:
    """Solves `StepData`, compiling once for each shape."""

    def __init__(self) -> None:
        self._compiled: dict[tuple[Any, ...], tuple[cp.Problem, cp.Variable, dict[str, Any]]] = {}

    def solve(self, data: StepData) -> Array | None:
        """Return the step, or `None`. The caller checks it against the exact constraints."""
        values = vars(data)
        if data.jacobian.size + data.rows.size > MAX_COMPILED_ENTRIES:
            program, step = _state(values)
        else:
            shapes = tuple(np.shape(value) for value in values.values())
            if shapes not in self._compiled:
                parameters = {name: cp.Parameter(np.shape(value)) for name, value in values.items()}
                self._compiled[shapes] = (*_state(parameters), parameters)
            program, step, parameters = self._compiled[shapes]
            for name, parameter in parameters.items():
                parameter.save_value(values[name])
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                program.solve(solver=cp.CLARABEL, warm_start=False, max_iter=50)
        except cp.SolverError:
            return None
        found = step.value
        return np.array(found) if found is not None and np.isfinite(found).all() else None


def _state(data: dict[str, Any]) -> tuple[cp.Problem, cp.Variable]:
    step, references = cp.Variable(data["gradient"].shape), data["root"].shape[1]
    r, rest = step[:references], step[references:]
    curvature = cp.sum_squares(data["jacobian"] @ step) + DAMPING * cp.sum_squares(step)
    constraints = [
        cp.norm(cp.multiply(data["inverse_radii"], rest)) <= 1,
        data["rows"] @ step <= data["spare"],
        cp.sum_squares(data["root"] @ r) + data["slope"] @ step <= 1e-9,
        cp.norm(r) <= 1,
    ]
    return cp.Problem(cp.Minimize(data["gradient"] @ step + curvature / 2), constraints), step
