"""The quadratic programs of a tracking MPC. They share their rows, and differ in their cost."""

from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.qp.program import LeastNormQp
from safe_rlmpc_ros.mpc.tube.condensed import CondensedRows
from safe_rlmpc_ros.mpc.tube.mpc import TubeMpc
from safe_rlmpc_ros.mpc.tube.reference import LEAST_CLEARANCE
from safe_rlmpc_ros.mpc.tube.tail import Tail
from safe_rlmpc_ros.mpc.tube.tasks import Filtering, Following


class Programs:
    """The QPs on one set of rows. Each is made when it is first needed.

    A joint program's variables are y, then the steady state's offset σ: r = goal + offsets σ.
    """

    def __init__(self, rows: CondensedRows, mpc: TubeMpc) -> None:
        self.rows, self._mpc, self._options = rows, mpc, mpc.options
        self._reference: Array | None = None

    @cached_property
    def tail(self) -> Tail:
        """Checks the rows that are left out."""
        return Tail(self.rows)

    @cached_property
    def fixed(self) -> LeastNormQp:
        """In y, for a given steady state."""
        is_shared = self.rows is self._mpc.tube
        return self._mpc.program if is_shared else LeastNormQp(self.rows.G, self._options)

    @cached_property
    def after_first(self) -> LeastNormQp:
        """The same, with the first input given too."""
        return LeastNormQp(self.rows.G[:, self.rows.system.nu :], self._options)

    @cached_property
    def offsets(self) -> Array:
        """Columns that span the moves between steady states, each of length one in (P, S)."""
        basis, feedback = self.rows.system.steady_basis, self.rows.feedback
        curvature = basis.T @ block_diag(feedback.P, feedback.S) @ basis
        curvature += 1e-9 * np.trace(curvature) * np.eye(len(curvature))
        return basis @ np.linalg.inv(np.linalg.cholesky(curvature)).T

    @cached_property
    def joint_rows(self) -> Array:
        """The effect of (y, σ) on each row. The last rows leave the tube room."""
        rows, system = self.rows, self.rows.system
        settled = (system.limit_rows / system.limit_scale[:, None]) @ self.offsets
        along = np.tile(settled, (rows.steps, 1)) - rows.E @ self.offsets[: system.nx]
        # No choice of a steady state moves the present state.
        along[: len(settled)][~system.limits.D.any(axis=1)] = 0.0
        still = np.zeros((len(settled), rows.G.shape[1]))
        return np.block([[rows.G, along], [still, settled]])

    @cached_property
    def joint(self) -> LeastNormQp:
        """For the least |y|² + |σ|²."""
        return LeastNormQp(self.joint_rows, self._options)

    @cached_property
    def following(self) -> Following:
        """For a trajectory."""
        weight = self.rows.system.reweighted(self._mpc.parameters.weight_factors)
        return Following(self.rows, self.joint_rows, self.offsets, weight, self._options)

    @cached_property
    def filtering(self) -> Filtering:
        """For a desired command."""
        return Filtering(self.rows, self.joint_rows, self.offsets, self._options)

    def split(self, goal: Array, variables: Array) -> tuple[Array, Array]:
        """Return y and r from a joint program's variables."""
        count = self.rows.G.shape[1]
        return variables[:count], goal + self.offsets.dot(variables[count:])

    def room(self, reference: Array) -> Array:
        """Return each side's distance from a steady state, shape (2, limits)."""
        if reference is not self._reference:
            self._reference, self._room = reference, self.rows.tightening.room(reference)
            self._lower, self._upper = self.rows.row_bounds(self._room - self._back_offs)
        return self._room

    def excess(self, state: Array, reference: Array) -> Array:
        """Return the excess over each side for y = 0."""
        self.room(reference)
        values = self.rows.E.dot(state - reference[: len(state)])
        return np.concatenate([values - self._upper, self._lower - values])

    def joint_excess(self, state: Array, goal: Array) -> Array:
        """Return the same for the joint rows, for y = 0 and σ = 0."""
        tightening = self.rows.tightening
        needed = tightening.width + LEAST_CLEARANCE / 2 * tightening.clearance
        settled = (needed - self.room(goal)) / self.rows.system.limit_scale
        return np.hstack([self.excess(state, goal).reshape(2, -1), settled]).ravel()

    @cached_property
    def _back_offs(self) -> Array:
        return self.rows.tightening.at(self.rows.steps)
