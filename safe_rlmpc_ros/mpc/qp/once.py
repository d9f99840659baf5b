"""The least-norm QP for a G that serves only once, so that setting it up must be quick."""

import time

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.qp.backend import SolverOptions
from safe_rlmpc_ros.mpc.qp.solver import backend_class


def solve_once(
    G: Array, excess: Array, options: SolverOptions, tolerance: float, deadline: float | None
) -> Array | None:
    """Return a short y with excess[0] + G y and excess[1] - G y at most `tolerance`, or `None`.

    That y keeps the rows is checked, and that it is the shortest is not.

    Args:
        G: The rows, shape (rows, variables).
        excess: By how much y = 0 exceeds each row's upper and lower side, shape (2, rows).
        options: The back end's options.
        tolerance: By how much a side may be exceeded, in the rows' units.
        deadline: When to give up, as a reading of `time.perf_counter`.
    """
    found = solve_from(None, G, excess, options, tolerance, deadline)
    return None if found is None else found[0]


def solve_from(
    start: Array | None,
    G: Array,
    excess: Array,
    options: SolverOptions,
    tolerance: float,
    deadline: float | None,
) -> tuple[Array, Array] | None:
    """Do as `solve_once` does, from a guess at the sides that bind, and return y with those.

    Both have an integer for each row: 1 for its upper side, -1 for its lower one, and else 0.
    """
    seconds = None if deadline is None else deadline - time.perf_counter()
    if seconds is not None and seconds <= 0:
        return None
    lengths = np.sqrt(np.einsum("ij,ij->i", G, G))
    size = lengths.item(lengths.argmax())
    # A back end gets rows of length one, and none that is zero but for rounding.
    (movable,) = (lengths > 1e-13 * size).nonzero()
    if not len(movable):
        return None
    lengths = lengths[movable]
    rows = G[movable] / lengths[:, None]
    bounds = excess.take(movable, axis=1) * (size / lengths)
    backend = backend_class(options.name)(rows, options)
    guess = None if start is None else start[movable]
    multipliers = backend.multipliers(bounds[1], -bounds[0], start=guess, seconds=seconds)
    if multipliers is None:
        return None
    y = multipliers.dot(rows) / -size
    moved = G.dot(y)
    violations = np.maximum(excess[0] + moved, excess[1] - moved)
    if not violations.item(violations.argmax()) <= tolerance:
        return None
    sides = np.zeros(len(G), dtype=int)
    sides[movable] = np.sign(multipliers)
    return y, sides
