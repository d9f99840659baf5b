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
        G: Shape (rows, variables).
        excess: Shape (2, rows).
        options: Of the back end.
        tolerance: In the rows' units.
        deadline: A reading of `time.perf_counter`.
    """
    seconds = None if deadline is None else deadline - time.perf_counter()
    if seconds is not None and seconds <= 0:
        return None
    lengths = np.sqrt(np.einsum("ij,ij->i", G, G))
    size = lengths.item(lengths.argmax())
    # A back end gets rows of length one, and none that is mere rounding dust.
    (movable,) = (lengths > 1e-13 * size).nonzero()
    if not len(movable):
        return None
    lengths = lengths[movable]
    rows = G[movable] / lengths[:, None]
    bounds = excess.take(movable, axis=1) * (size / lengths)
    multipliers = backend_class(options.name)(rows, options).multipliers(
        bounds[1], -bounds[0], None, seconds
    )
    if multipliers is None:
        return None
    moved = G.dot(y := multipliers.dot(rows) / -size)
    left = np.maximum(excess[0] + moved, excess[1] - moved)
    return y if left.item(left.argmax()) <= tolerance else None
