"""The nonlinear MPC for one θ."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import ParameterError, SetError
from safe_rlmpc_ros.mpc.base import Solution, no_plan
from safe_rlmpc_ros.mpc.nonlinear.decision import NonlinearDecision
from safe_rlmpc_ros.mpc.nonlinear.design import Design
from safe_rlmpc_ros.mpc.nonlinear.first import first_design
from safe_rlmpc_ros.mpc.nonlinear.model.cells import Cells
from safe_rlmpc_ros.mpc.nonlinear.model.dynamics import Dynamics
from safe_rlmpc_ros.mpc.nonlinear.parameters import NonlinearParameters
from safe_rlmpc_ros.mpc.nonlinear.policy import NonlinearPolicy
from safe_rlmpc_ros.mpc.nonlinear.room import Room, roomiest
from safe_rlmpc_ros.mpc.nonlinear.verification.extent import Extent
from safe_rlmpc_ros.mpc.nonlinear.verification.verifier import Verifier
from safe_rlmpc_ros.mpc.parameters import Parameters
from safe_rlmpc_ros.mpc.policy import Situation
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.sets.evidence import Evidence
from safe_rlmpc_ros.sets.polytope import Polytope

# How many times a plan is improved in place, to see where it comes to rest.
SETTLING_ROUNDS = 25
# For how many of the latest sets of ranges and W the tubes at rest are remembered.
KEPT_ROOMS = 4


class NonlinearMpc:
    """Plan, then verify.

    It claims no stability, so the paper's Θ_L has no counterpart here. Nor is there a terminal set
    to fix beforehand: in place of Θ_F, the verifier bounds each plan's tube for all time.

    Args:
        problem: The plant.
        parameters: θ. By default, the first ranges and the first W.

    Raises:
        ProblemError: If the problem file leaves no tube.
        ParameterError: If `parameters` are malformed, or leave none.
    """

    verifier_type: Callable[..., Verifier] = Verifier

    def __init__(self, problem: Problem, parameters: Parameters | None = None) -> None:
        self.problem = problem
        self._dynamics = problem.derived(Dynamics)
        self.design, first = self._first_design()
        theta = _checked(self._dynamics, parameters or first)
        self.parameters = theta
        try:
            self.noise = Polytope(theta.M, theta.m)
            self._radius = self.noise.radius / self._dynamics.scale[: self._dynamics.n]
        except SetError as error:
            raise ParameterError(f"the noise set is unusable: {error}") from None
        self._room = self._room_for(theta.low, theta.high)
        self.verifier = self._room.verifier
        # Narrower ranges leave a smaller tube, so only a larger W can leave none.
        is_within_first = np.array_equal(theta.M, first.M) and (theta.m <= first.m).all()
        if not is_within_first and self._room.lack:
            raise ParameterError(self._room.lack)

    @cached_property
    def open_verifier(self) -> Verifier:
        """The verifier for the first ranges."""
        equations = self._dynamics.equations
        return self._room_for(equations.low, equations.high).verifier

    @cached_property
    def best_guess(self) -> Array:
        """The file's estimate of each unknown while its range is the first, and else the middle."""
        theta = self.parameters
        equations = self._dynamics.equations
        is_first = (theta.low == equations.low) & (theta.high == equations.high)
        return np.where(is_first, equations.values, (theta.low + theta.high) / 2)

    @property
    def resting_tube(self) -> Extent | None:
        """The lasting tubes at the design's steady states."""
        return self._room.tube

    def solve(self, state: Array, action: Array | None = None) -> Solution:
        """Return a verified plan from `state`, shape (nx,), that starts with `action` if given."""
        policy = NonlinearPolicy(self)
        decision = self.decision(state)
        if action is not None and decision.plan is not None:
            changed = policy.perturbed(decision, action, None)
            if changed is decision:
                return no_plan(self.problem, state)
            return changed.plan or no_plan(self.problem, state)
        return decision.plan or no_plan(self.problem, state)

    def admits(self, state: Array, action: Array) -> bool:
        """Say whether a verified plan starts with `action`."""
        return self.solve(state, action).feasible

    def recover(self, state: Array) -> Array:
        """Return an input that heads for rest within the limits."""
        return self.decision(state).action

    def decision(self, state: Array, target: Array | None = None) -> NonlinearDecision:
        """Return the decision in `state` with no earlier plan to go by."""
        state = np.array(state, dtype=float)
        decision = NonlinearPolicy(self).decide(
            state, Situation(target, revision=0, bias=0 * state), None
        )
        assert isinstance(decision, NonlinearDecision)
        return decision

    def expected_cost(self, evidence: Evidence, state_target: Array) -> float:
        """Return the stage cost at the steady state that the plans lead to."""
        end = self.resting_point(state_target)
        nx = self._dynamics.nx
        return float(self.problem.cost.stage(end[:nx], end[nx:], state_target))

    def resting_point(self, state_target: Array) -> Array:
        """Return the (x, u) in which plans for a target end, starting each where the last ended."""
        scale = self._dynamics.scale
        nx = self._dynamics.nx
        end = self.design.points[self.nearest_held(state_target)] * scale
        for _ in range(SETTLING_ROUNDS):
            plan = self.decision(end[:nx], state_target).plan
            if plan is None or plan.reference is None:
                break
            moved = np.abs((plan.reference - end) / scale).max()
            end = plan.reference
            if moved < 1e-3:
                break
        return end

    def nearest_held(self, state_target: Array) -> int:
        """Return which of the design's steady states costs least, among those with a tube."""
        states, inputs = np.split(self.design.points * self._dynamics.scale, [self._dynamics.nx], 1)
        costs = self.problem.cost.quadratic(states, inputs, state_target)
        is_bounded = self.resting_tube is not None and self.resting_tube.is_bounded
        return int(np.where(is_bounded, costs, np.inf).argmin())

    def _first_design(self) -> tuple[Design, NonlinearParameters]:
        return self.problem.derived(first_design)

    def _room_for(self, low: Array, high: Array) -> Room:
        """Return the room for some ranges. A θ that differs only in its target shares it."""
        recent = self.problem.derived(_recent_rooms)
        key = (type(self), low.tobytes(), high.tobytes(), self._radius.tobytes())
        room = recent.get(key)
        if room is None:
            dynamics = self._dynamics
            cells = Cells.covering(dynamics, low, high, self.design.counts)
            room = roomiest(dynamics, self.design, cells, self._radius, self.verifier_type)
            recent[key] = room
            for old in list(recent)[:-KEPT_ROOMS]:
                recent.pop(old, None)
        return room


def _recent_rooms(problem: Problem) -> dict[tuple, Room]:
    return {}


def _checked(dynamics: Dynamics, theta: Parameters) -> NonlinearParameters:
    if not isinstance(theta, NonlinearParameters):
        raise ParameterError("these parameters are for another kind of MPC")
    theta.require_origin(dynamics.problem)
    theta.require_tuning(dynamics.problem)
    n = dynamics.n
    count = dynamics.n_unknowns
    theta.require_shapes(
        M=(np.size(theta.m), n), low=(count,), high=(count,), reopenings=(), aim=(n,)
    )
    if not (0 <= theta.reopenings < 2**48 and theta.reopenings == theta.epoch):
        raise ParameterError("reopenings is not a whole number")
    for unknown, low, high in zip(dynamics.equations.unknowns, theta.low, theta.high, strict=True):
        is_first = (low, high) == (unknown.low, unknown.high)
        if not (is_first if unknown.changes else unknown.low <= low <= high <= unknown.high):
            relation = "since it changes, must be" if unknown.changes else "must lie within"
            raise ParameterError(
                f"{unknown.name}'s range is {low:g} to {high:g}, and {relation} the problem's, "
                f"{unknown.low:g} to {unknown.high:g}"
            )
    return theta
