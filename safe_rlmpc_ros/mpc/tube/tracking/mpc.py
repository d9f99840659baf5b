"""The tube MPC with its reference as data: MPC for tracking (Limon et al. 2008).

Every plan ends in a steady state that leaves room for the tube. The last plan, shifted, therefore
stays feasible whatever the goal does, and the guarantee does not depend on the goal.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import ParameterError
from safe_rlmpc_ros.mpc.base import Solution, no_plan
from safe_rlmpc_ros.mpc.qp.program import PRIMAL_TOLERANCE, LeastNormQp
from safe_rlmpc_ros.mpc.tube.design.condensed import CondensedRows
from safe_rlmpc_ros.mpc.tube.design.reference import AdmissibleReferences
from safe_rlmpc_ros.mpc.tube.design.terminal import MAX_TERMINAL_STEPS
from safe_rlmpc_ros.mpc.tube.mpc import TubeMpc
from safe_rlmpc_ros.mpc.tube.tracking.cuts import Cuts
from safe_rlmpc_ros.mpc.tube.tracking.load import LoadResponse
from safe_rlmpc_ros.mpc.tube.tracking.programs import Programs

# A plan's corrections y, and the steady state that it ends in.
_Found = tuple[Array | None, Array] | None


class TrackingMpc:
    """Plans with the feedback and the W of `mpc`, to any steady state (x_r, u_r).

    A `deadline` is a reading of `time.perf_counter` after which no solver runs, or `None`.
    `cuts` are further rows for one solve.
    """

    def __init__(self, mpc: TubeMpc) -> None:
        self.mpc = mpc
        self.problem = mpc.problem
        self.noise = mpc.noise
        self.tightening = mpc.tube.tightening
        self.feedback = mpc.feedback
        self._nx = mpc.problem.system.nx
        self._nu = mpc.problem.system.nu
        self._programs = Programs(mpc.tube, mpc)

    @cached_property
    def references(self) -> AdmissibleReferences:
        """The steady states that leave room for this tube, ranked by the stage cost."""
        shift = self.load.shift if self.problem.mpc.offset_free else None
        return AdmissibleReferences(self.tightening, self.problem.system.weight, shift)

    @cached_property
    def load(self) -> LoadResponse:
        """This tube's answer to a steady load."""
        return LoadResponse(self.tightening)

    def prepare(self) -> None:
        """Set every solver up now, so that no sample has to."""
        self.mpc.prepare()
        _ = self.mpc.recovery
        self._programs.prepare()
        self.references.prepare()
        if self.problem.signals.trajectory:
            self._programs.following.prepare()
        if self.problem.signals.desired:
            self._programs.filtering.prepare()

    def solve(
        self, state: Array, reference: Array, deadline: float | None, action: Array | None = None
    ) -> Solution:
        """Return the best plan that ends in `reference`, from `action` if given."""
        if reference is self.mpc.parameters.reference:
            return self.mpc.solve(state, action, deadline=deadline)
        unconstrained = self._programs.feedback_alone(state, reference) if action is None else None
        if unconstrained is not None:
            feedback_input, value = unconstrained
            first = self.problem.limits.clip(feedback_input)
            return Solution(True, first, value, state, reference=reference)

        def search(programs: Programs) -> _Found:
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

    def solve_towards(
        self, state: Array, goal: Array, deadline: float | None, cuts: Cuts | None = None
    ) -> Solution:
        """Return the plan and its steady state r that minimise |y|² + |r - goal|²_(P, S)."""

        def search(programs: Programs) -> _Found:
            rows, excess = programs.with_cuts(state, goal, cuts)
            # The joint rows ask for clearance too, which the goal itself can do without.
            along = excess.reshape(2, -1)[:, programs.joint_rows.stage :]
            if along.max() <= 0.0 and (self.tightening.room(goal) > self.tightening.width).all():
                return None, goal
            program = programs.joint if rows is None else LeastNormQp(rows, self.mpc.options)
            optimum = program.solve(excess, deadline)
            return None if optimum is None else programs.split(goal, optimum.y)

        return self._verified(state, search)

    def solve_along(
        self,
        state: Array,
        goal: Array,
        preview: Array,
        bias: Array,
        deadline: float | None,
        cuts: Cuts | None = None,
    ) -> Solution:
        """Return the plan of least stage cost along `preview`, if w has the mean `bias`.

        Of the steady states that it could end in, it prefers those near `goal`.
        """
        wanted = np.tile(self.problem.system.target(preview[0]), (len(preview), 1))
        wanted[:, : preview.shape[1]] = preview
        if self.problem.mpc.offset_free:
            wanted += self.load.displacement.dot(bias)

        def search(programs: Programs) -> _Found:
            rows, excess = programs.with_cuts(state, goal, cuts)
            found = programs.following.solve(excess, state, goal, wanted, bias, deadline, rows)
            return None if found is None else programs.split(goal, found)

        return self._verified(state, search)

    def solve_near(
        self,
        state: Array,
        goal: Array,
        desired: Array,
        deadline: float | None,
        cuts: Cuts | None = None,
    ) -> Solution:
        """Return a plan whose first input is nearest to `desired`, and which ends near `goal`."""
        change = desired - self._feedback_input(state, goal)
        allowed = change + (self.problem.system.clip(state, desired) - desired)

        def search(programs: Programs) -> _Found:
            rows, excess = programs.with_cuts(state, goal, cuts)
            found = programs.filtering.solve(excess, change, allowed, deadline, rows)
            return None if found is None else programs.split(goal, found)

        return self._verified(state, search)

    def shifted(self, plan: Solution, state: Array) -> Solution:
        """Return last sample's plan moved on by one step, checked in `state` without a solver."""
        reference = plan.reference
        assert reference is not None
        if reference is self.mpc.parameters.reference:
            return self.mpc.shifted(plan, state)
        return self._checked(state, reference, self.mpc.tube.shifted(plan.y))

    def blended(self, start: Solution, end: Solution, share: float) -> Solution:
        """Return the plan a `share` of the way between two from one state, checked likewise."""
        assert start.reference is not None and end.reference is not None
        y = np.zeros(self.mpc.tube.horizon * self._nu)
        for plan, weight in ((start, 1 - share), (end, share)):
            if plan.y is not None:
                y += weight * plan.y
        reference = start.reference + share * (end.reference - start.reference)
        return self._checked(start.state, reference, y)

    def _checked(self, state: Array, reference: Array, y: Array) -> Solution:
        def search(programs: Programs) -> _Found:
            moved = programs.rows.G.dot(y)
            excess = programs.excess(state, reference) + np.concatenate([moved, -moved])
            return (y, reference) if excess.max() <= PRIMAL_TOLERANCE else None

        return self._verified(state, search)

    def _feedback_input(self, state: Array, reference: Array) -> Array:
        return reference[self._nx :] - self.feedback.K.dot(state - reference[: self._nx])

    def _verified(self, state: Array, search: Callable[[Programs], _Found]) -> Solution:
        """Search with more and more rows, until the plan keeps those that were left out too."""
        programs = self._programs
        with suppress(ParameterError):
            while True:
                found = search(programs)
                if found is None:
                    break
                y, reference = found
                room = self.tightening.room(reference)
                if programs.tail.holds(state - reference[: self._nx], y, room):
                    self._programs = programs
                    return self._solution(state, reference, y)
                rows = programs.rows
                terminal = 2 * (rows.steps - rows.horizon)
                if terminal > 2 * MAX_TERMINAL_STEPS or (room <= self.tightening.width).any():
                    break
                longer = CondensedRows(self.tightening, rows.horizon + terminal)
                programs = Programs(longer, self.mpc)
        return no_plan(self.problem, state)

    def _solution(self, state: Array, reference: Array, y: Array | None) -> Solution:
        action = self._feedback_input(state, reference)
        square = 0.0
        if y is not None:
            action = action + self.mpc.tube.R.dot(y[: self._nu])
            square = float(y.dot(y))
        error = state - reference[: self._nx]
        value = float(error.dot(self.feedback.P).dot(error)) + square
        action = self.problem.limits.clip(action)
        return Solution(True, action, value, state, y=y, lyapunov=square, reference=reference)
