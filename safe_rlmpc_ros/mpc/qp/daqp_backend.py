"""DAQP, a dual active-set solver: exact, and quick when few limits are active."""

import daqp
import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.qp.backend import SolverOptions


class DaqpBackend:
    """A kept DAQP workspace. Every array it gets is contiguous and writable, as DAQP assumes."""

    def __init__(self, rows: Array, options: SolverOptions) -> None:
        count, size = rows.shape
        self._count = count
        self._model = daqp.Model()
        # The workspace points into these arrays, so they must outlive it.
        self._data = (np.eye(size), np.zeros(size), rows, np.ones(count), -np.ones(count))
        self._model.setup(*self._data, np.zeros(count, dtype=np.intc))
        self._model.settings = self._settings = {
            **self._model.settings,
            "primal_tol": 1e-10,
            "iter_limit": options.max_iterations or 1000 + 20 * size,
        }

    def multipliers(
        self, lower: Array, upper: Array, warm: bool, seconds: float | None
    ) -> Array | None:
        """Return the multipliers, starting from the last active set if `warm`."""
        if seconds is not None:
            self._model.settings = {**self._settings, "time_limit": seconds}
        sense = None if warm else np.zeros(self._count, dtype=np.intc)
        if self._model.update(bupper=upper, blower=lower, sense=sense) < 0:
            return None
        _, _, status, info = self._model.solve()
        return info["lam"] if status > 0 else None
