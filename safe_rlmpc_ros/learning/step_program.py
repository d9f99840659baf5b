"""The convex program behind one learning step of the tube MPC, stated in cvxpy."""

from __future__ import annotations

import warnings
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import cvxpy as cp
import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.learning.compiled import MAX_ITERATIONS, CompiledProblem

DAMPING = 1e-3
# Compiling once for parameters pays only while the program is small.
MAX_COMPILED_ENTRIES = 20_000


@dataclass(frozen=True, eq=False)
class StepData:
    """The program's numbers, for a step d = (r, rest) in a chart.

        minimise    gradient'd + |jacobian d|² / 2 + DAMPING |d|² / 2
        subject to  |rest| <= radius < 1            Θ_L: H stays positive definite
                    rows d <= spare                 Θ_F: the tube has room; the gain margin holds
                    |root r|² + slope'd <= 0        the long-run cost does not rise
                    |r| <= 1

    Θ_D needs no row, because the chart makes m follow the evidence.
    """

    gradient: Array
    jacobian: Array
    radius: Array
    rows: Array
    spare: Array
    root: Array
    slope: Array


def best_step(data: StepData) -> Array | None:
    """Return the step, or `None`. The caller checks it against the exact constraints."""
    if data.jacobian.size + data.rows.size > MAX_COMPILED_ENTRIES:
        found = _solved_by_cvxpy(data)
    else:
        shapes = tuple((name, value.shape) for name, value in vars(data).items())
        found = _compiled(shapes).solve(list(vars(data).values()))
    return found if found is not None and np.isfinite(found).all() else None


@lru_cache(maxsize=16)
def _compiled(shapes: tuple[tuple[str, tuple[int, ...]], ...]) -> CompiledProblem:
    parameters = {name: cp.Parameter(shape) for name, shape in shapes}
    return CompiledProblem(_state(parameters)[0], list(parameters.values()))


def _solved_by_cvxpy(data: StepData) -> Array | None:
    program, step = _state(vars(data))
    with suppress(cp.SolverError), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        program.solve(solver=cp.CLARABEL, max_iter=MAX_ITERATIONS)
    return None if step.value is None else np.array(step.value)


def _state(data: dict[str, Any]) -> tuple[cp.Problem, cp.Variable]:
    step, references = cp.Variable(data["gradient"].shape), data["root"].shape[1]
    r, rest = step[:references], step[references:]
    curvature = cp.sum_squares(data["jacobian"] @ step) + DAMPING * cp.sum_squares(step)
    constraints = [
        cp.norm(rest) <= data["radius"],
        data["rows"] @ step <= data["spare"],
        cp.sum_squares(data["root"] @ r) + data["slope"] @ step <= 1e-9,
        cp.norm(r) <= 1,
    ]
    return cp.Problem(cp.Minimize(data["gradient"] @ step + curvature / 2), constraints), step
