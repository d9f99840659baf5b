"""The choice of a QP back end, and the scaling that it needs. Its answers are only proposals."""

import time
from collections.abc import Callable, Iterator

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.qp.backend import Backend, SolverOptions


class Solver:
    """A back end for G, given its rows' `lengths`, which are zero for those to leave out.

    Solvers drop or misjudge short rows, so the back end gets each at length one.
    """

    def __init__(self, G: Array, lengths: Array, options: SolverOptions) -> None:
        # One scale for y makes the longest row of length one.
        size = float(lengths.max()) or 1.0
        movable = np.flatnonzero(lengths)
        stretch = size / lengths[movable]
        self._sides = np.concatenate([movable, movable + len(G)])
        self._side_factors = np.concatenate([-stretch, stretch])
        self._multiplier_factors = -self._side_factors / size**2
        rows = G[movable] / lengths[movable, None]
        self.backend = _backend_class(options.name)(rows, options) if len(movable) else None

    def proposals(self, excess: Array, deadline: float | None) -> Iterator[tuple[Array, Array]]:
        """Yield active sides and their multipliers: from a warm start, then from a cold one."""
        if self.backend is None:
            yield self._sides, np.zeros(0)
            return
        bounds, count = excess[self._sides], len(self._sides) // 2
        bounds *= self._side_factors
        for warm in (True, False):
            seconds = None if deadline is None else deadline - time.perf_counter()
            if seconds is not None and seconds <= 0:
                return
            signed = self.backend.multipliers(bounds[count:], bounds[:count], warm, seconds)
            if signed is not None:
                by_side = np.concatenate([signed, signed]) * self._multiplier_factors
                (places,) = (by_side > 0.0).nonzero()
                yield self._sides[places], by_side[places]


def _backend_class(name: str) -> Callable[[Array, SolverOptions], Backend]:
    if name == "osqp":
        from safe_rlmpc_ros.mpc.qp.osqp_backend import OsqpBackend

        return OsqpBackend
    from safe_rlmpc_ros.mpc.qp.daqp_backend import DaqpBackend

    return DaqpBackend
