"""The tube MPC of Gros and Zanon, section 7.2."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from safe_rlmpc_ros.arrays import Array, as_vector
from safe_rlmpc_ros.errors import ParameterError, StateError
from safe_rlmpc_ros.mpc.base import Solution, no_plan
from safe_rlmpc_ros.mpc.parameters import Parameters
from safe_rlmpc_ros.mpc.qp.backend import SolverOptions
from safe_rlmpc_ros.mpc.qp.program import PRIMAL_TOLERANCE, LeastNormQp
from safe_rlmpc_ros.mpc.qp.solver import Optimum
from safe_rlmpc_ros.mpc.steady_state import nearest_steady_state
from safe_rlmpc_ros.mpc.tube.design.admissible import admissible_tube, has_steady_reference
from safe_rlmpc_ros.mpc.tube.design.reference import with_room
from safe_rlmpc_ros.mpc.tube.first import first_tube_parameters
from safe_rlmpc_ros.mpc.tube.long_run import Fluctuation, cost_at_mean, noise_mean
from safe_rlmpc_ros.mpc.tube.parameters import TubeParameters
from safe_rlmpc_ros.mpc.tube.recovery import LinearRecovery
from safe_rlmpc_ros.mpc.tube.tracking.regions import Regions
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.sets.evidence import Evidence


class TubeMpc:
    """A robust MPC that keeps the limits for every noise in W.

        V(s) = min  |s - x_r|²_P + Σ v_k' S v_k + s'Λs + λ's + l   over the tube's constraints

    The plan's inputs are u_k = u_r - K (x_k - x_r) + v_k, so the corrections v are its variables.
    With `model.delay`, a state is the plant's followed by the pending inputs, oldest first.

    Args:
        problem: The plant.
        parameters: θ. By default, the first parameters that the problem file describes.

    Raises:
        ParameterError: If θ does not fit the problem, or is not in Θ_L ∩ Θ_F.
    """

    def __init__(self, problem: Problem, parameters: Parameters | None = None) -> None:
        self.problem = problem
        theta = _fitting(problem, parameters)
        tube = admissible_tube(problem, theta)
        self.parameters = theta
        self.tube = tube
        self.feedback = tube.feedback
        self.noise = tube.tightening.noise
        settings = problem.mpc
        self.options = SolverOptions(settings.solver, settings.max_iterations, settings.time_limit)
        self._nx = problem.system.nx
        self._nu = problem.system.nu
        self.regions = Regions(tube)

        # With e = s - x_r, one product gives each row's excess, the input, and the value's slope.
        partial_slope = theta.lambda_ + theta.Lambda.dot(theta.x_r)
        slope = partial_slope + theta.x_r.dot(theta.Lambda)
        self._sides = 2 * len(tube.E)
        gains = (tube.E, -tube.E, -self.feedback.K, self.feedback.P + theta.Lambda)
        self._gains = np.asfortranarray(np.concatenate(gains))
        self._offsets = np.concatenate([-tube.upper, tube.lower, theta.u_r, slope])
        self._value_at_reference = float(theta.x_r.dot(partial_slope)) + theta.l

    def prepare(self, sibling: TubeMpc | None = None) -> None:
        """Set the solver up now, or share that of a `sibling` that solves on the same thread."""
        if sibling is not None:
            self.share_solvers(sibling)
        self.program.prepare()

    def share_solvers(self, sibling: TubeMpc) -> None:
        """Use those of an MPC that solves on the same thread, if it has the same tube."""
        if sibling.tube is self.tube:
            self.program = sibling.program
            self.regions = sibling.regions
            if "after_first" in vars(sibling):
                self.after_first = sibling.after_first

    def solve(
        self, state: ArrayLike, action: ArrayLike | None = None, *, deadline: float | None = None
    ) -> Solution:
        """Return V(s) and its plan, or Q(s, a) if `action` fixes the first input.

        A `deadline` is a reading of `time.perf_counter` that replaces `mpc.time_limit`.

        Raises:
            StateError: If an argument has the wrong size, or is not finite.
        """
        x = as_vector(state, self._nx, "state")
        error = x - self.parameters.x_r
        reference = self.parameters.reference
        excess, feedback_input, value = self._unconstrained(error)
        if action is not None:
            first = as_vector(action, self._nu, "action")
            return self._solve_from(x, first, excess, feedback_input, value, deadline)

        # The feedback alone is optimal wherever it keeps every row. These quick answers are built
        # by position, since keywords would slow them.
        if excess.item(excess.argmax()) <= 0.0:
            self.regions.demand -= 1
            return Solution(True, feedback_input.copy(), value, x, None, 0.0, None, reference)

        # An active set that was seen before gives the optimum without a solver.
        found = self.regions.find(error, excess)
        if found:
            known, correction = found
            first = self.problem.limits.clip(feedback_input + correction)
            value += known.square
            return Solution(True, first, value, x, known.y, known.square, known, reference)

        optimum = self.program.solve(excess, deadline)
        if optimum is None:
            return no_plan(self.problem, x)
        self.regions.add(excess, optimum)
        return self._solution(x, feedback_input, value, optimum.y, optimum.square, optimum)

    def catch_up(self) -> None:
        """Do the work that the last solve put off, so that none of it delays a later one."""
        self.regions.catch_up()

    def solve_each(self, states: Array, actions: Array | None = None) -> list[Solution]:
        """Return `solve` of each row, in one product for all those that meet no limit."""
        errors = states - self.parameters.x_r
        sides = self._sides
        outputs = errors.dot(self._gains.T)
        outputs += self._offsets
        excess = outputs[:, :sides]
        inputs = outputs[:, sides : -self._nx].copy()
        values = (errors * outputs[:, -self._nx :]).sum(axis=1) + self._value_at_reference
        ys: Any = [None] * len(states)
        squares = np.zeros(len(states))
        if actions is not None:
            ys = np.zeros((len(states), self.tube.horizon * self._nu))
            first = (actions - inputs).dot(self.tube.whiten.T)
            ys[:, : self._nu] = first
            excess += first.dot(self.tube.first_gain.T)
            inputs = actions
            squares = (first * first).sum(axis=1)
        are_free = (excess.max(axis=1) <= 0).tolist()
        totals = (values + squares).tolist()
        reference = self.parameters.reference
        solutions = []
        rows = zip(are_free, states, inputs, ys, totals, squares.tolist(), strict=True)
        for is_free, state, action, y, value, square in rows:
            if is_free:
                solutions.append(Solution(True, action, value, state, y, square, None, reference))
            else:
                solutions.append(self.solve(state, None if actions is None else action))
        return solutions

    def shifted(self, plan: Solution, state: Array) -> Solution:
        """Return last sample's plan moved on by one step, checked in `state` without a solver."""
        excess, feedback_input, value = self._unconstrained(state - self.parameters.x_r)
        y = self.tube.shifted(plan.y)
        moved = self.tube.G.dot(y)
        if not (excess + np.concatenate([moved, -moved])).max() <= PRIMAL_TOLERANCE:
            return no_plan(self.problem, state)
        return self._solution(state, feedback_input, value, y, float(y @ y))

    def recover(
        self, state: Array, reference: Array | None = None, deadline: float | None = None
    ) -> Array:
        """Return recovery's input, which heads for `reference` as far as the limits allow.

        By default that is θ's own. Its few programs are small, and run whatever the `deadline`.
        """
        reference = self.parameters.reference if reference is None else reference
        return self.recovery.command(state, reference)[0]

    def admits(self, state: Array, action: Array) -> bool:
        """Say whether the MPC is feasible in `state` with `action` as its first input."""
        return self.solve(state, action).feasible

    def expected_cost(self, evidence: Evidence, state_target: Array) -> float:
        """Return the long-run mean stage cost that the model and the evidence predict."""
        tightening = self.tube.tightening
        reference = self.parameters.reference
        settled = cost_at_mean(
            self.feedback, reference, state_target, noise_mean(tightening, evidence)
        )
        return settled + Fluctuation(tightening, evidence).cost

    def trajectory(self, solution: Solution) -> tuple[Array, Array]:
        """Return a plan's nominal states and inputs, shapes (horizon + 1, nx) and (horizon, nu)."""
        reference = self.parameters.reference if solution.reference is None else solution.reference
        return self.tube.trajectory(solution.state, reference, solution.y)

    @cached_property
    def recovery(self) -> LinearRecovery:
        """What acts in a state that has no plan."""
        return LinearRecovery(self.tube.tightening, self.options)

    @cached_property
    def program(self) -> LeastNormQp:
        """The QP in the corrections, which is the same for any reference."""
        return LeastNormQp(self.tube.G, self.options)

    @cached_property
    def after_first(self) -> LeastNormQp:
        """The QP in the corrections after the first, for a given first input."""
        return LeastNormQp(self.tube.G.without_first(self._nu), self.options)

    def _unconstrained(self, error: Array) -> tuple[Array, Array, float]:
        """Return the excess over each side, the input and the value, for x_r + error and v = 0."""
        if not math.hypot(*error.tolist()) < 1e100:
            raise StateError(f"the state {(error + self.parameters.x_r).tolist()} is not finite")
        outputs = self._gains.dot(error)
        outputs += self._offsets
        value = float(error.dot(outputs[-self._nx :])) + self._value_at_reference
        return outputs[: self._sides], outputs[self._sides : -self._nx], value

    def _solve_from(
        self,
        state: Array,
        action: Array,
        excess: Array,
        feedback_input: Array,
        value: float,
        deadline: float | None,
    ) -> Solution:
        """Return Q(s, a) and its plan. The arguments after `action` are from `_unconstrained`."""
        if not math.hypot(*action.tolist()) < 1e100:
            raise StateError(f"the action {action.tolist()} is not finite")
        y = np.zeros(self.tube.horizon * self._nu)
        optimum = None
        first = self.tube.whiten.dot(action - feedback_input)
        y[: self._nu] = first
        excess += self.tube.first_gain.dot(first)
        if excess.item(excess.argmax()) > 0.0:
            optimum = self.after_first.solve(excess, deadline)
            if optimum is None:
                return no_plan(self.problem, state)
            y[self._nu :] = optimum.y
        return self._solution(state, feedback_input, value, y, float(y.dot(y)), optimum)

    def _solution(
        self,
        state: Array,
        feedback_input: Array,
        value: float,
        y: Array,
        square: float,
        optimum: Optimum | None = None,
    ) -> Solution:
        action = self.problem.limits.clip(feedback_input + self.tube.R.dot(y[: self._nu]))
        return Solution(
            feasible=True,
            action=action,
            value=value + square,
            state=state,
            y=y,
            lyapunov=square,
            optimum=optimum,
            reference=self.parameters.reference,
        )


def _fitting(problem: Problem, theta: Parameters | None) -> TubeParameters:
    """Return θ, or the first parameters, once it is seen to be made for this problem."""
    if problem.mpc.kind != "tube":
        raise ParameterError(f"{problem.source}: mpc.kind: TubeMpc needs kind: tube")
    if theta is None:
        return problem.derived(first_tube_parameters)
    if not isinstance(theta, TubeParameters):
        raise ParameterError("these parameters are not those of a tube MPC")
    theta.require_origin(problem)
    theta.require_tuning(problem)
    system = problem.system
    facets = max(np.size(theta.m), 1)
    nx = system.nx
    nu = system.nu
    theta.require_shapes(Lambda=(nx, nx), lambda_=(nx,), l=(), H=(nx + nu, nx + nu))
    theta.require_shapes(x_r=(nx,), u_r=(nu,), M=(facets, system.measured), m=(facets,))
    is_stored = theta.origin is not None
    if is_stored and system.has_far_range and not has_steady_reference(problem, theta):
        # Release 0.1.0 stored references that were steady only to a share of the far range.
        steady = nearest_steady_state(system, theta.reference)
        return with_room(problem, theta.with_reference(steady))
    return theta
