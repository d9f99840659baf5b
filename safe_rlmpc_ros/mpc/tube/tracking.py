"""The tube MPC with its reference as data: MPC for tracking (Limon et al. 2008).

Every plan ends in a steady state that leaves room for the tube. The last plan, shifted, therefore
stays feasible whatever the goal does, and the guarantee does not depend on the goal.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import ParameterError
from safe_rlmpc_ros.mpc.base import Solution, no_plan
from safe_rlmpc_ros.mpc.qp.program import PRIMAL_TOLERANCE, LeastNormQp
from safe_rlmpc_ros.mpc.tube.condensed import CondensedRows
from safe_rlmpc_ros.mpc.tube.constraints import MAX_TERMINAL_STEPS
from safe_rlmpc_ros.mpc.tube.mpc import TubeMpc
from safe_rlmpc_ros.mpc.tube.reference import LEAST_CLEARANCE, AdmissibleReferences
from safe_rlmpc_ros.mpc.tube.tail import Tail

# A plan's corrections y, and the steady state that it ends in.
_Found = tuple[Array | None, Array] | None


class TrackingMpc:
    """Plans with the feedback and the W of `mpc`, to any steady state (x_r, u_r).

    A `deadline` is a reading of `time.perf_counter` after which no solver runs, or `None`.
    """

    def __init__(self, mpc: TubeMpc) -> None:
        self.mpc, self.problem, self.noise = mpc, mpc.problem, mpc.noise
        self.tightening, self.feedback = mpc.tube.tightening, mpc.feedback
        self._nx, self._nu = mpc.problem.system.nx, mpc.problem.system.nu
        self._programs = _Programs(mpc.tube, mpc)

    @cached_property
    def references(self) -> AdmissibleReferences:
        """The steady states that leave room for this tube, ranked by the stage cost."""
        return AdmissibleReferences(self.tightening, self.problem.system.weight)

    def prepare(self) -> None:
        """Set every solver up now, so that no sample has to."""
        self.mpc.prepare()
        for program in (self._programs.joint, self.mpc.recovery.program):
            program.prepare()
        _ = self.references, self._programs.tail

    def solve(
        self, state: Array, reference: Array, deadline: float | None, action: Array | None = None
    ) -> Solution:
        """Return the best plan that ends in `reference`, from `action` if given."""
        if reference is self.mpc.parameters.reference:
            return self.mpc.solve(state, action, deadline=deadline)

        def search(programs: _Programs) -> _Found:
            excess = programs.excess(state, reference)
            if action is None:
                if excess.item(excess.argmax()) <= 0.0:
                    return None, reference
                optimum = programs.fixed.solve(excess, deadline)
                return None if optimum is None else (optimum.y, reference)
            first = programs.rows.whiten.dot(action - self._feedback_input(state, reference))
            excess += programs.rows.first_gain @ first
            optimum = programs.after_first.solve(excess, deadline)
            return None if optimum is None else (np.append(first, optimum.y), reference)

        return self._verified(state, search)

    def solve_towards(self, state: Array, goal: Array, deadline: float | None) -> Solution:
        """Return the plan and its steady state r that minimise |y|² + |r - goal|²_(P, S)."""

        def search(programs: _Programs) -> _Found:
            has_room = (programs.room(goal) > self.tightening.width).all()
            if has_room and programs.excess(state, goal).max() <= 0.0:
                return None, goal
            optimum = programs.joint.solve(programs.joint_excess(state, goal), deadline)
            if optimum is None:
                return None
            y, offset = np.split(optimum.y, [programs.rows.G.shape[1]])
            return y, goal + programs.offsets.dot(offset)

        return self._verified(state, search)

    def shifted(self, plan: Solution, state: Array) -> Solution:
        """Return last sample's plan moved on by one step, checked in `state` without a solver."""
        reference, y = plan.reference, self.mpc.tube.shifted(plan.y)
        assert reference is not None
        if reference is self.mpc.parameters.reference:
            return self.mpc.shifted(plan, state)

        def search(programs: _Programs) -> _Found:
            moved = programs.rows.G @ y
            excess = programs.excess(state, reference) + np.concatenate([moved, -moved])
            return (y, reference) if excess.max() <= PRIMAL_TOLERANCE else None

        return self._verified(state, search)

    def _feedback_input(self, state: Array, reference: Array) -> Array:
        return reference[self._nx :] - self.feedback.K.dot(state - reference[: self._nx])

    def _verified(self, state: Array, search: Callable[[_Programs], _Found]) -> Solution:
        """Search with more and more rows, until the plan keeps those that were left out too."""
        programs = self._programs
        with suppress(ParameterError):
            while found := search(programs):
                y, reference = found
                room = programs.room(reference)
                if programs.tail.holds(state - reference[: self._nx], y, room):
                    self._programs = programs
                    return self._solution(state, reference, y)
                rows = programs.rows
                terminal = 2 * (rows.steps - rows.horizon)
                if terminal > 2 * MAX_TERMINAL_STEPS or (room <= self.tightening.width).any():
                    break
                longer = CondensedRows(self.tightening, rows.horizon + terminal)
                programs = _Programs(longer, self.mpc)
        return no_plan(self.problem, state)

    def _solution(self, state: Array, reference: Array, y: Array | None) -> Solution:
        action, square = self._feedback_input(state, reference), 0.0
        if y is not None:
            action, square = action + self.mpc.tube.R.dot(y[: self._nu]), float(y.dot(y))
        error = state - reference[: self._nx]
        value = float(error.dot(self.feedback.P).dot(error)) + square
        action = self.problem.limits.clip(action)
        return Solution(True, action, value, state, y, square, None, reference)


class _Programs:
    """The QPs on one set of rows. Each is made when it is first needed."""

    def __init__(self, rows: CondensedRows, mpc: TubeMpc) -> None:
        self.rows, self._mpc, self._options = rows, mpc, mpc.options
        self._reference: Array | None = None

    @cached_property
    def tail(self) -> Tail:
        return Tail(self.rows)

    @cached_property
    def fixed(self) -> LeastNormQp:
        is_shared = self.rows is self._mpc.tube
        return self._mpc.program if is_shared else LeastNormQp(self.rows.G, self._options)

    @cached_property
    def after_first(self) -> LeastNormQp:
        return LeastNormQp(self.rows.G[:, self.rows.system.nu :], self._options)

    @cached_property
    def offsets(self) -> Array:
        """Columns that span the moves between steady states, each of length one in (P, S)."""
        basis, feedback = self.rows.system.steady_basis, self.rows.feedback
        curvature = basis.T @ block_diag(feedback.P, feedback.S) @ basis
        curvature += 1e-9 * np.trace(curvature) * np.eye(len(curvature))
        return basis @ np.linalg.inv(np.linalg.cholesky(curvature)).T

    @cached_property
    def joint(self) -> LeastNormQp:
        """In y and the steady state's offset from the goal. Its last rows leave the tube room."""
        rows, system = self.rows, self.rows.system
        settled = (system.limit_rows / system.limit_scale[:, None]) @ self.offsets
        along = np.tile(settled, (rows.steps, 1)) - rows.E @ self.offsets[: system.nx]
        # No choice of a steady state moves the present state.
        along[: len(settled)][~system.limits.D.any(axis=1)] = 0.0
        still = np.zeros((len(settled), rows.G.shape[1]))
        return LeastNormQp(np.block([[rows.G, along], [still, settled]]), self._options)

    def room(self, reference: Array) -> Array:
        if reference is not self._reference:
            self._reference, self._room = reference, self.rows.tightening.room(reference)
            self._lower, self._upper = self.rows.row_bounds(self._room - self._back_offs)
        return self._room

    def excess(self, state: Array, reference: Array) -> Array:
        self.room(reference)
        values = self.rows.E.dot(state - reference[: len(state)])
        return np.concatenate([values - self._upper, self._lower - values])

    def joint_excess(self, state: Array, goal: Array) -> Array:
        tightening = self.rows.tightening
        needed = tightening.width + LEAST_CLEARANCE / 2 * tightening.clearance
        settled = (needed - self.room(goal)) / self.rows.system.limit_scale
        return np.hstack([self.excess(state, goal).reshape(2, -1), settled]).ravel()

    @cached_property
    def _back_offs(self) -> Array:
        return self.rows.tightening.at(self.rows.steps)
