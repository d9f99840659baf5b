"""The choice of a QP back end, and the scaling that it needs. Its answers are only proposals."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from safe_rlmpc_ros.arrays import Array


@dataclass(frozen=True)
class SolverOptions:
    """Which back end, and how long it may take. `time_limit` is in seconds."""

    name: str = "daqp"
    max_iterations: int | None = None
    time_limit: float | None = None


class Backend(Protocol):
    """A solver for rows of length one. It is not trusted: it only proposes multipliers."""

    def multipliers(
        self, lower: Array, upper: Array, warm: bool, seconds: float | None
    ) -> Array | None:
        """Return μ with y = -G'μ, positive at upper bounds, or `None` if it found none in time."""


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
        from safe_rlmpc_ros.mpc.osqp_backend import OsqpBackend

        return OsqpBackend
    from safe_rlmpc_ros.mpc.daqp_backend import DaqpBackend

    return DaqpBackend
