"""The soft-constrained MPC that steers a state back into the feasible set. It promises nothing."""

from __future__ import annotations

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.qp import LeastNormQp
from safe_rlmpc_ros.mpc.solver import SolverOptions
from safe_rlmpc_ros.mpc.tube import Tube

# Holding a saturated, unstable plant for long makes the condensed problem ill conditioned.
MAX_HORIZON = 30
SOFTNESS = 1e-2


class Recovery:
    """Input limits stay hard. The tightened state limits share one penalised slack a step."""

    def __init__(self, tube: Tube, options: SolverOptions) -> None:
        system, self._tube = tube.system, tube
        horizon, limits = min(tube.horizon, MAX_HORIZON), len(system.limits.names)
        # One more step than inputs, so that the last input has a state to answer for.
        self._rows = count = (horizon + 1) * limits
        G = tube.G[:count, : horizon * system.nu]
        is_hard = np.tile(~system.limits.C.any(axis=1), horizon + 1)
        is_hard[-limits:] = False
        slack = np.kron(np.eye(horizon + 1), np.ones((limits, 1))) * ~is_hard[:, None]
        slack *= SOFTNESS * np.linalg.norm(G[~is_hard], axis=1).max() or 1.0
        untightened = np.tile(tube.bounds[0] / system.limit_scale, horizon + 1)
        self._upper = np.where(is_hard, untightened[0], tube.upper[:count])
        self._lower = np.where(is_hard, -untightened[1], tube.lower[:count])
        self._program = LeastNormQp(np.block([[G, -slack], [G, slack]]), options)

    def correction(self, error: Array) -> Array:
        """Return v_0 for the state x_r + error, or zero if the solver fails."""
        free, unbounded = self._tube.E[: self._rows] @ error, np.full(self._rows, -np.inf)
        excess = np.concatenate([free - self._upper, unbounded, unbounded, self._lower - free])
        optimum = self._program.solve(excess)
        nu = self._tube.system.nu
        return np.zeros(nu) if optimum is None else self._tube.R @ optimum.y[:nu]
