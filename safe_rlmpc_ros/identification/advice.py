"""Where the keys that a problem keeps disagree with a fit, and what to try if no tube is left."""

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
    shorter_side = _own_floor_reach(problem).min(axis=0) + 0.0
    below = _listed(problem, shorter_side, floor, shorter_side < floor)
    warning = (
        f"noise.floor was kept, but is below the largest residual of {below}, so a "
        "quiet spell can shrink W below what the logs show. --set noise.floor=null replaces it."
    )
    return [warning] if below else []


def floor_remedies(problem: Problem, noise: Array) -> list[str]:
    """Say so if the problem's own `noise.floor` makes W larger than the fit, |w| <= `noise`."""
    radius = np.abs(_own_floor_reach(problem)).max(axis=0)
    fitted = rounded_outwards(noise)
    above = _listed(problem, radius, np.array(fitted), radius > fitted)
    remedy = (
        f"noise.floor was kept, and is above the noise bound of {above}. "
        "If it is left from an earlier fit, --set noise.floor=null replaces it."
    )
    return [remedy] if above else []


def gentler_input_weight(document: Document) -> Any:
    """Return a larger `cost.input_weight` that leaves a tube, or None.

    A slow plant with a noisy sensor fails when the feedback chases the noise into its input limits.
    """
    weight = parse_problem(document).cost.input_weight
    if np.array_equal(weight, np.diag(weight.diagonal())):
        weight = weight.diagonal()
    for factor in (3, 10, 30, 100, 1e3, 1e4):
        scaled = np.vectorize(lambda value: float(f"{value:.6g}"))(factor * weight).tolist()
        data = {**document.data, "cost": {**document.data["cost"], "input_weight": scaled}}
        with suppress(ProblemError):
            # Without its document, a problem that is refused tries no changes of its own.
            family_of(replace(parse_problem(Document(data)), document=None)).build()
            return scaled
    return None


def _own_floor_reach(problem: Problem) -> Array:
    """Return how far `noise.floor` reaches down and up, shape (2, n), or NaN without one."""
    # The check of the completed problem says what is wrong with an unusable one.
    with suppress(SetError):
        floor = problem.noise.floor
        if floor is not None:
            return np.array(Polytope(floor.M, floor.m).bounds) * [[-1], [1]]
    return np.full((2, len(problem.states)), np.nan)


def _listed(problem: Problem, kept: Array, other: Array, chosen: Array) -> str:
    rows = np.flatnonzero(chosen)
    return ", ".join(f"{problem.states[i]} ({kept[i]:.4g} against {other[i]:.4g})" for i in rows)
