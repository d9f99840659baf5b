"""A back end for some of a QP's rows, and the scaling that it needs. It only makes proposals."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.qp.backend import Backend, SolverOptions
from safe_rlmpc_ros.mpc.qp.daqp_backend import DaqpBackend
from safe_rlmpc_ros.mpc.qp.rows import Rows


@dataclass(eq=False, slots=True)
class Optimum:
    """A minimiser, with what proves that it is one.

    Attributes:
        y: The minimiser, shape (variables,).
        square: |y|².
        sides: The active sides, as indices into the excess: see `LeastNormQp`.
        multipliers: Their multipliers, which are positive.
    """

    y: Array
    square: float
    sides: Array
    multipliers: Array

    @property
    def is_full(self) -> bool:
        """Whether the active sides fix most of y. Such a set takes long to build up again."""
        return 2 * len(self.sides) > len(self.y)


class Solver:
    """A back end for the `rows` of G, an ascending list, in the variables that they involve.

    Solvers drop or misjudge short rows, so the back end gets each at length one.

    Attributes:
        rows: The indices of the given rows that y can move.
    """

    def __init__(self, G: Rows, rows: Array, options: SolverOptions) -> None:
        self.rows = rows[G.lengths[rows] > 0]
        self._count = G.shape[0]
        # One scale for y makes the longest row of length one.
        size = float(G.lengths.max()) or 1.0
        lengths = G.lengths[self.rows]
        self._sides = np.concatenate([self.rows, self.rows + self._count])
        self._side_factors = np.concatenate([-size / lengths, size / lengths])
        self._multiplier_factors = self._side_factors / -(size**2)
        self._row_of_side = np.tile(np.arange(len(self.rows)), 2)
        unit_rows = G.take(self.rows) / lengths[:, None]
        self._multipliers_to_y = unit_rows / -size
        # `propose` overwrites the bounds in place. The upper and lower ones are views of them.
        self._bounds = np.empty(len(self._sides))
        self._upper, self._lower = self._bounds.reshape(2, -1)
        self._backend: Backend | None = None
        self._is_involved = np.asarray(unit_rows.any(axis=0))
        self._size = size
        if len(self.rows):
            involved = np.ascontiguousarray(unit_rows[:, self._is_involved])
            self._backend = backend_class(options.name)(involved, options)

    def propose(self, excess: Array, start: Array | None, deadline: float | None) -> Optimum | None:
        """Return the back end's answer, or `None` if it has none in time.

        Args:
            excess: Over every side of G, at y = 0.
            start: The sides to start from as active, or `None` for those of the last call.
            deadline: A reading of `time.perf_counter`.
        """
        if self._backend is None:
            return self.point(np.zeros(0))
        seconds = None if deadline is None else deadline - time.perf_counter()
        if seconds is not None and seconds <= 0:
            return None
        np.multiply(excess[self._sides], self._side_factors, out=self._bounds)
        signs = None if start is None else self._signs(start)
        signed = self._backend.multipliers(self._lower, self._upper, signs, seconds)
        return None if signed is None else self.point(signed)

    def point(self, signed: Array) -> Optimum:
        """Return the point that is stationary for a back end's signed multipliers."""
        by_side = signed[self._row_of_side] * self._multiplier_factors
        (places,) = (by_side > 0.0).nonzero()
        y = signed.dot(self._multipliers_to_y)
        return Optimum(y, float(y.dot(y)), self._sides[places], by_side[places])

    def own_minimiser(self) -> Array | None:
        """Return the back end's own y for the last proposal, if it has one."""
        if self._backend is None or self._backend.minimiser is None:
            return None
        y = np.zeros(len(self._is_involved))
        y[self._is_involved] = self._backend.minimiser / self._size
        return y

    def _signs(self, sides: Array) -> Array:
        """Return 1, -1 or 0 for each row: its upper side is in `sides`, its lower, or neither."""
        is_active = np.zeros(2 * self._count, dtype=np.int8)
        is_active[sides] = 1
        upper, lower = is_active[self._sides].reshape(2, -1)
        return upper - lower


def backend_class(name: str) -> Callable[[Array, SolverOptions], Backend]:
    """Return the back end that `mpc.solver` names."""
    if name == "osqp":
        from safe_rlmpc_ros.mpc.qp.osqp_backend import OsqpBackend

        return OsqpBackend
    return DaqpBackend
