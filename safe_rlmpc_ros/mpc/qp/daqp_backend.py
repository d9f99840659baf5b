"""DAQP, a dual active-set solver: exact, and quick when few limits are active."""

import daqp
import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.qp.backend import SolverOptions

# DAQP's flags for a multiplier's sign of 0, 1 and -1: inactive, at the upper and the lower bound.
_SENSES = np.array([0, 1, 3], dtype=np.intc)


class DaqpBackend:
    """A kept DAQP workspace. Every array it gets is contiguous and writable, as DAQP assumes."""

    def __init__(self, rows: Array, options: SolverOptions) -> None:
        count, size = rows.shape
        self._model = daqp.Model()
        # The workspace points into these arrays, so they must outlive it. A linear cost of zeros
        # in place of `None` would have every update multiply it by the rows.
        self._data = (np.eye(size), None, rows, np.ones(count), -np.ones(count))
        flag, _ = self._model.setup(*self._data, np.zeros(count, dtype=np.intc))
        self._is_set_up = flag >= 0
        self._seconds: float | None = None
        self.minimiser: Array | None = None
        self._model.settings = {
            "primal_tol": 1e-10,
            # The default takes the small steps of a small y for cycling.
            "progress_tol": 1e-24,
            "iter_limit": options.max_iterations or 1000 + 20 * size,
        }

    def multipliers(
        self, lower: Array, upper: Array, start: Array | None, seconds: float | None
    ) -> Array | None:
        """Return the multipliers, starting from the active set of `start`, or else the last."""
        if not self._is_set_up:
            # DAQP would raise in mid-sample. Given no answer, a policy falls back safely.
            return None
        if seconds != self._seconds:
            self._model.settings = {"time_limit": seconds or 0.0}
            self._seconds = seconds
        sense = None if start is None else _SENSES.take(start)
        if self._model.update(bupper=upper, blower=lower, sense=sense) < 0:
            return None
        self.minimiser, _, status, info = self._model.solve()
        return info["lam"] if status > 0 else None
