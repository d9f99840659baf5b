"""The soft-constrained MPC that steers a state back into the feasible set. It promises nothing."""

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.qp.backend import SolverOptions
from safe_rlmpc_ros.mpc.qp.program import LeastNormQp
from safe_rlmpc_ros.mpc.tube.condensed import CondensedRows

# Holding a saturated, unstable plant for long makes the condensed problem ill conditioned.
MAX_HORIZON = 30
SOFTNESS = 1e-2


class Recovery:
    """Inputs and rates keep hard limits. The tightened state limits share one slack a step."""

    def __init__(self, rows: CondensedRows, options: SolverOptions) -> None:
        system, self._rows = rows.system, rows
        horizon, limits = min(rows.horizon, MAX_HORIZON), len(system.limits.names)
        # One more step than inputs, so that the last input has a state to answer for.
        self._count = (horizon + 1) * limits
        G = rows.G.take(np.arange(self._count))[:, : horizon * system.nu]
        is_hard = np.tile(~system.limits.C[:, : system.measured].any(axis=1), horizon + 1)
        is_hard[-limits:] = False
        slack = np.kron(np.eye(horizon + 1), np.ones((limits, 1))) * ~is_hard[:, None]
        slack *= SOFTNESS * np.linalg.norm(G[~is_hard], axis=1).max() or 1.0
        self._back_offs = rows.tightening.at(horizon + 1) * ~is_hard.reshape(-1, 1, limits)
        self.program = LeastNormQp(np.block([[G, -slack], [G, slack]]), options)

    def correction(self, error: Array, reference: Array, deadline: float | None) -> Array:
        """Return v_0 for the state x_r + error, or zero if the solver fails."""
        rows, nu = self._rows, self._rows.system.nu
        lower, upper = rows.row_bounds(rows.tightening.room(reference) - self._back_offs)
        free, unbounded = rows.E[: self._count] @ error, np.full(self._count, -np.inf)
        excess = np.concatenate([free - upper, unbounded, unbounded, lower - free])
        optimum = self.program.solve(excess, deadline)
        return np.zeros(nu) if optimum is None else rows.R @ optimum.y[:nu]
