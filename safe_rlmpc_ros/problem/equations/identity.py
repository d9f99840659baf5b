"""Text that tells one function from another by what it computes, however it was written."""

import numpy as np

from safe_rlmpc_ros.arrays import Array, frozen
from safe_rlmpc_ros.problem.equations.symbolic import Batched

# The sizes of the points at which two functions are compared.
PROBE_SIZES = (1e-4, 1e-3, 1e-2, 0.1, 1.0, 10.0, 300.0, 1e4)


def identity_of(function: Batched) -> str:
    """Return a function's values at fixed points. They enter the fingerprint of stored files."""
    # Few enough digits that another machine's sine and exponential give the same.
    return " ".join(f"{value + 0.0:.6e}" for value in _probed(function).flat)


def _probed(function: Batched) -> Array:
    """Return a function's values at fixed points of many sizes, which no setting moves."""
    sizes = [function.function.nnz_in(index) for index in range(function.function.n_in())]
    # Not a generator's numbers, which numpy may change between releases.
    counts = np.arange(1, 1 + 8 * len(PROBE_SIZES) * sum(sizes)).reshape(8, len(PROBE_SIZES), -1)
    # Evenly spaced ones would leave only rounding error of a - 2 b + c.
    shares = np.sqrt(counts) * 618.0339887498949 % 1 + 0.1
    signs = np.where(counts**2 * 0.7548776662466927 % 1 < 0.5, 1.0, -1.0)
    # Roots and logarithms need some points that are positive throughout.
    signs[:2] = 1.0
    scales = np.broadcast_to(np.array(PROBE_SIZES)[:, None], counts.shape).copy()
    # A term in one small signal shows only beside others of ordinary size.
    scales[1::2][counts[1::2] ** 2 * 0.5698402909980532 % 1 < 0.5] = 1.0
    points = (shares * signs * scales).reshape(-1, sum(sizes))
    return frozen(function(*np.split(points, np.cumsum(sizes)[:-1], axis=1))[0])
