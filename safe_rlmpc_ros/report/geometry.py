"""The sets that one θ implies, in the forms that a plot or a distance needs."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import SetError
from safe_rlmpc_ros.mpc.feedback import feedback_for
from safe_rlmpc_ros.mpc.parameters import Parameters, TubeParameters
from safe_rlmpc_ros.mpc.projection import ProjectionMpc
from safe_rlmpc_ros.mpc.qp import LeastNormQp
from safe_rlmpc_ros.mpc.solver import SolverOptions
from safe_rlmpc_ros.mpc.tube_mpc import TubeMpc
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.sets.invariant import MinimalSet, minimal_invariant_set
from safe_rlmpc_ros.sets.outline import outline
from safe_rlmpc_ros.sets.polytope import MAX_ENUMERATED_BASES, Polytope

# Both in units of each state's scale.
MINIMAL_SET_ERROR = 1e-4
FAR = 1e3
MAX_TERMS = 2**17
Plane = tuple[int, int]


def minimal_set(problem: Problem, theta: Parameters) -> MinimalSet:
    """Return the set that the state tends to under θ, in the plant's own coordinates.

    Raises:
        SetError: If it cannot be computed, with the reason.
    """
    system, noise = problem.system, Polytope(theta.M, theta.m)
    error = MINIMAL_SET_ERROR * system.scale[: system.nx]
    if math.comb(*theta.M.shape) > MAX_ENUMERATED_BASES:
        # Every term would be a linear program. The box around W gives an outer set at once.
        noise = Polytope.box(*noise.bounds)
    if isinstance(theta, TubeParameters):
        found = minimal_invariant_set(feedback_for(system, theta.H).A_K, noise, error, MAX_TERMS)
        return replace(found, centre=found.centre + theta.x_r)
    mpc = ProjectionMpc(problem, theta)
    K, a_s = mpc.parameters.K, mpc.parameters.a_s
    pole = mpc.A - mpc.B * K
    found = minimal_invariant_set([[pole]], noise, error, MAX_TERMS)
    found = replace(found, centre=found.centre + (mpc.B * a_s + system.model.offset) / (1 - pole))
    low, high = found.bounds
    for state in (low + error, high - error):
        if not math.sqrt(mpc.solve(state).value) * abs(mpc.B) <= error[0]:
            raise SetError("the input is projected there, so the loop is not linear")
    return found


def tube_sets(mpc: TubeMpc) -> dict[str, Callable[[Array], Array]]:
    """Return the `maximal` and the `terminal` set, each as the function that `outline` takes.

    The maximal invariant set is where the feedback alone keeps every row of the tube, and the
    terminal set is where it keeps the rows from the horizon on.
    """
    tube = mpc.tube
    past = tube.horizon * len(mpc.problem.system.limit_scale)
    return {
        "maximal": partial(_furthest, mpc, tube.E, tube.lower, tube.upper),
        "terminal": partial(_furthest, mpc, tube.E[:-past], tube.lower[past:], tube.upper[past:]),
    }


def tube_outlines(mpc: TubeMpc, plane: Plane) -> dict[str, Array]:
    """Return the corners of the projections of `tube_sets`."""
    nx = mpc.problem.system.nx
    return {name: outline(furthest, nx, plane) for name, furthest in tube_sets(mpc).items()}


def polytope_outline(polytope: Polytope, plane: Plane) -> Array:
    """Return the corners of a polytope's projection."""
    return outline(lambda rays: polytope.maximise(rays).point, polytope.dimension, plane)


def hull(points: Array) -> Array:
    """Return the corners of the convex hull of points of shape (count, 2), even collinear ones."""
    return outline(lambda rays: points[[(points @ ray).argmax() for ray in rays]], 2, (0, 1), 1e-6)


def _furthest(mpc: TubeMpc, rows: Array, lower: Array, upper: Array, directions: Array) -> Array:
    """Return the points of lower <= rows (x - x_r) <= upper that are nearest to far points.

    These tend to the maximisers as FAR grows. Unlike a linear program, that takes a fraction of a
    millisecond, and has an answer where the set is unbounded. They are always points of the set,
    so an outline can only be too small: it lacks what is hundreds of scales away in any state.
    """
    scale = mpc.problem.system.scale[: rows.shape[1]]
    rows = rows * scale
    program = LeastNormQp(rows, SolverOptions())
    points = []
    for direction in directions * scale:
        # A nearer point is the fallback where rounding defeats the solver's own check.
        for distance in (FAR, FAR / 10):
            far = distance * direction / np.linalg.norm(direction)
            values = rows @ far
            if found := program.solve(np.concatenate([values - upper, lower - values])):
                points.append(far + found.y)
                break
        else:
            raise SetError("the solver could not find the set's outline")
    return mpc.parameters.x_r + np.array(points) * scale
