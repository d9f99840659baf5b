"""Limits that are expressions in two states alone, and so can be drawn as a map."""

from collections.abc import Sequence

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.problem.system import System

PROBES = 32  # random points at which an expression's dependence is tested


def obstacle_plane(system: System) -> list[int] | None:
    """Return the states of the first expression that depends on two of them, and on no input."""
    for row in _dependence(system):
        if row[: system.measured].sum() == row.sum() == 2:
            return np.flatnonzero(row).tolist()
    return None


def is_in_plane(system: System, plane: Sequence[int]) -> Array:
    """Say of each expression whether it depends on nothing but those two states."""
    on_others: Array = np.delete(_dependence(system), plane, axis=1)
    return np.count_nonzero(on_others, axis=1) == 0


def margins_in_plane(system: System, plane: Sequence[int], points: Array) -> Array:
    """Return the margins of the expressions that lie in a plane, each as a share of its scale.

    Args:
        system: A plant that has expressions.
        plane: Two states.
        points: Their values, shape (..., 2).

    Returns:
        Shape (..., expressions in the plane).
    """
    assert system.limits.expressions is not None
    pairs = np.tile(system.operating_point, (*points.shape[:-1], 1))
    pairs[..., plane] = points
    states = pairs[..., : system.measured]
    actions = pairs[..., system.nx :]
    margins = system.limits.expressions.margins(states, actions) / system.expression_scale
    return margins[..., is_in_plane(system, plane)]


def _dependence(system: System) -> Array:
    """Say whether each expression changes with each of (s, a), shape (expressions, n + m)."""
    n = system.measured
    size = system.measured + system.nu
    expressions = system.limits.expressions
    if expressions is None:
        return np.zeros((0, size), dtype=bool)
    entries = [*range(n), *range(system.nx, system.nx + system.nu)]
    shares = np.random.default_rng(0).uniform(-1, 1, (2, PROBES, size))
    points, others = system.operating_point[entries] + shares * system.scale[entries]
    # One entry moves at a time, since the effects of two may cancel.
    moved = np.where(np.eye(size, dtype=bool)[:, None], others, points)
    before = expressions.margins(points[..., :n], points[..., n:])
    after = expressions.margins(moved[..., :n], moved[..., n:])
    return (after != before).any(axis=1).T
