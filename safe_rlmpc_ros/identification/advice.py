"""Advice on the keys that a problem keeps through a fit, and on a fit that leaves no tube."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import ProblemError, SetError
from safe_rlmpc_ros.identification.problem_file import rounded_outwards
from safe_rlmpc_ros.mpc.family import family_of
from safe_rlmpc_ros.problem.loading import parse_problem
from safe_rlmpc_ros.problem.parsing.document import Document
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.sets.polytope import Polytope

WEIGHT_FACTORS = (3, 10, 30, 100, 1e3, 1e4)  # by which to try raising the input weight


def simulation_warnings(problem: Problem) -> list[str]:
    """Warn of each value of `simulation.unknowns` that its unknown's range leaves out."""
    unknowns = problem.equations.unknowns if problem.equations else ()
    return [
        f"simulation.unknowns.{unknown.name} was kept, but its {value:g} is outside the range of "
        f"{unknown.low:g} to {unknown.high:g}, so a simulation is not of the logged plant. "
        "--set simulation.unknowns=null simulates the fitted values."
        for unknown, value in zip(unknowns, problem.simulation.unknowns, strict=True)
        if not unknown.low <= value <= unknown.high
    ]


def floor_warnings(problem: Problem, floor: Array) -> list[str]:
    """Warn if the problem's own `noise.floor` is below the logs' largest residuals, shape (n,)."""
    shorter_side = _floor_extent(problem).min(axis=0) + 0.0  # adding zero turns -0 into 0
    is_below = shorter_side < floor
    if not is_below.any():
        return []
    states = _comparison(problem, shorter_side, floor, is_below)
    return [
        f"noise.floor was kept, but is below the largest residual of {states}, so a "
        "quiet spell can shrink W below what the logs show. --set noise.floor=null replaces it."
    ]


def floor_remedies(problem: Problem, noise: Array) -> list[str]:
    """Return a remedy if the problem's `noise.floor` is larger than the fitted |w| <= `noise`."""
    radius = np.abs(_floor_extent(problem)).max(axis=0)
    fitted = np.array(rounded_outwards(noise))
    is_above = radius > fitted
    if not is_above.any():
        return []
    states = _comparison(problem, radius, fitted, is_above)
    return [
        f"noise.floor was kept, and is above the noise bound of {states}. "
        "If it is left from an earlier fit, --set noise.floor=null replaces it."
    ]


def gentler_input_weight(document: Document) -> Any:
    """Return a larger `cost.input_weight` that leaves a tube, or None.

    A slow plant with a noisy sensor fails when the feedback chases the noise into its input limits.
    """
    weight = parse_problem(document).cost.input_weight
    if np.array_equal(weight, np.diag(weight.diagonal())):
        weight = weight.diagonal()
    for factor in WEIGHT_FACTORS:
        scaled = np.vectorize(lambda value: float(f"{value:.6g}"))(factor * weight).tolist()
        data = {**document.data, "cost": {**document.data["cost"], "input_weight": scaled}}
        with suppress(ProblemError):
            # Without its document, a refused problem does not search for remedies of its own.
            trial = replace(parse_problem(Document(data)), document=None)
            family_of(trial).build()
            return scaled
    return None


def _floor_extent(problem: Problem) -> Array:
    """Return how far `noise.floor` extends down and up, shape (2, n), or NaN if there is none."""
    floor = problem.noise.floor
    if floor is not None:
        # An empty or unbounded floor is reported later, when the completed problem is checked.
        with suppress(SetError):
            low, high = Polytope(floor.M, floor.m).bounds
            return np.array([-low, high])
    return np.full((2, len(problem.states)), np.nan)


def _comparison(problem: Problem, kept: Array, fitted: Array, is_listed: Array) -> str:
    """Return text such as `position (0.01 against 0.02)` for each listed state."""
    return ", ".join(
        f"{problem.states[i]} ({kept[i]:.4g} against {fitted[i]:.4g})"
        for i in np.flatnonzero(is_listed)
    )
