"""The nonlinear MPC for one θ."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import ParameterError, ProblemError, SetError
from safe_rlmpc_ros.mpc.base import Solution, no_plan
from safe_rlmpc_ros.mpc.nonlinear.cells import Cells
from safe_rlmpc_ros.mpc.nonlinear.design import Design, Search, resting_points
from safe_rlmpc_ros.mpc.nonlinear.dynamics import Dynamics
from safe_rlmpc_ros.mpc.nonlinear.parameters import NonlinearParameters
from safe_rlmpc_ros.mpc.nonlinear.policy import NonlinearDecision, NonlinearPolicy
from safe_rlmpc_ros.mpc.nonlinear.verifier import Tube, Verifier
from safe_rlmpc_ros.mpc.parameters import Parameters
from safe_rlmpc_ros.mpc.policy import Situation
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.sets.evidence import Evidence
from safe_rlmpc_ros.sets.noise import noise_rules
from safe_rlmpc_ros.sets.polytope import Polytope

# How many times a plan is improved in place, to see where it comes to rest.
SETTLING_ROUNDS = 25


@dataclass(frozen=True, eq=False)
class _Shared:
    """What all of a problem's MPCs have in common."""

    design: Design
    first: NonlinearParameters


class NonlinearMpc:
    """Plan, then verify.

    Args:
        problem: The plant.
        parameters: θ. By default, the first ranges and the first W.

    Raises:
        ProblemError: If the problem file leaves no tube.
        ParameterError: If `parameters` are malformed, or leave none.
    """

    def __init__(self, problem: Problem, parameters: Parameters | None = None) -> None:
        shared, self._dynamics = problem.derived(_shared), problem.derived(Dynamics)
        self.problem, self.design = problem, shared.design
        self.parameters = theta = _checked(self._dynamics, parameters or shared.first)
        try:
            self.noise = Polytope(theta.M, theta.m)
            self._radius = self.noise.radius / self._dynamics.scale[: self._dynamics.n]
        except SetError as error:
            raise ParameterError(f"the noise set is unusable: {error}") from None
        self.verifier = self._verifier(theta.low, theta.high)
        is_first_noise = (
            np.array_equal(theta.M, shared.first.M) and (theta.m <= shared.first.m).all()
        )
        if not is_first_noise and (
            cause := _lack_of_room(self._dynamics, self.design, self.resting_tube)
        ):
            raise ParameterError(cause)

    @cached_property
    def open_verifier(self) -> Verifier:
        """The verifier for the first ranges."""
        return self._verifier(self._dynamics.equations.low, self._dynamics.equations.high)

    @cached_property
    def best_guess(self) -> Array:
        """The file's estimate of each unknown while its range is the first, and else the middle."""
        theta, equations = self.parameters, self._dynamics.equations
        is_first = (theta.low == equations.low) & (theta.high == equations.high)
        return np.where(is_first, equations.values, (theta.low + theta.high) / 2)

    @cached_property
    def resting_tube(self) -> Tube | None:
        """The lasting tubes at the design's steady states."""
        return self.verifier.at_rest(self.design.points, self.design.gains)

    def solve(self, state: Array, action: Array | None = None) -> Solution:
        """Return a verified plan from `state`, shape (nx,), that starts with `action` if given."""
        policy, decision = NonlinearPolicy(self), self.decision(state)
        if action is not None and decision.plan is not None:
            if (changed := policy.perturbed(decision, action, None)) is decision:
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
        decision = NonlinearPolicy(self).decide(state, Situation(target, 0, 0 * state), None)
        assert isinstance(decision, NonlinearDecision)
        return decision

    def expected_cost(self, evidence: Evidence, state_target: Array) -> float:
        """Return the stage cost at the steady state that the plans lead to."""
        end, nx = self.resting_point(state_target), self._dynamics.nx
        return float(self.problem.cost.stage(end[:nx], end[nx:], state_target))

    def resting_point(self, state_target: Array) -> Array:
        """Return the (x, u) in which plans for a target end, starting each where the last ended."""
        scale, nx = self._dynamics.scale, self._dynamics.nx
        end = self.design.points[self.nearest_held(state_target)] * scale
        for _ in range(SETTLING_ROUNDS):
            plan = self.decision(end[:nx], state_target).plan
            if plan is None or plan.reference is None:
                break
            moved, end = np.abs((plan.reference - end) / scale).max(), plan.reference
            if moved < 1e-3:
                break
        return end

    def nearest_held(self, state_target: Array) -> int:
        """Return which of the design's steady states costs least, among those with a tube."""
        states, inputs = np.split(self.design.points * self._dynamics.scale, [self._dynamics.nx], 1)
        costs = self.problem.cost.stage(states, inputs, state_target)
        is_bounded = self.resting_tube is not None and self.resting_tube.is_bounded
        return int(np.where(is_bounded, costs, np.inf).argmin())

    def _verifier(self, low: Array, high: Array) -> Verifier:
        cells = Cells.covering(self._dynamics, low, high, self.design.counts)
        return Verifier(self._dynamics, cells, self._radius)


def _shared(problem: Problem) -> _Shared:
    dynamics, rules = problem.derived(Dynamics), noise_rules(problem)
    equations, noise = dynamics.equations, Polytope(rules.first.M, rules.first_offsets())
    if not len(points := resting_points(dynamics)):
        raise ProblemError(
            f"{problem.source}: model.equations: no steady state was found within the limits, and "
            "each plan must end in one. Check that the inputs can hold the plant still."
        )
    radius = noise.radius / dynamics.scale[: dynamics.n]
    design = Search(dynamics, points, radius).run()
    cells = Cells.covering(dynamics, equations.low, equations.high, design.counts)
    tube = Verifier(dynamics, cells, radius).at_rest(design.points, design.gains)
    if cause := _lack_of_room(dynamics, design, tube):
        wide = [unknown.name for unknown in equations.unknowns if unknown.changes]
        ranges = (
            f"the range of {', '.join(wide)}, which changes" if wide else "the unknowns' ranges"
        )
        raise ProblemError(
            f"{problem.source}: model: {cause}\nNarrow {ranges}, reduce the disturbances or the "
            "noise, shorten sample_time, or widen the limits."
        )
    aim = problem.cost.state_target
    if problem.mpc.state_reference is not None:
        aim = problem.mpc.state_reference
    return _Shared(
        design, NonlinearParameters(noise.M, noise.m, equations.low, equations.high, 0, aim)
    )


def _lack_of_room(dynamics: Dynamics, design: Design, tube: Tube | None) -> str | None:
    """Say why the plant cannot be held safely at any of the design's steady states, if so."""
    if tube is None or not tube.is_bounded.any():
        return (
            "no feedback was found that keeps the tube bounded, so no safe plan exists. Either the "
            "model is too uncertain, or the inputs do not reach a state that does not decay."
        )
    width, room = np.subtract(*tube.extent), np.subtract(*dynamics.bounds)
    taken = np.where(tube.is_bounded[:, None], width / room, np.inf)
    point = int(taken.max(axis=1).argmin())
    if taken[point, row := int(taken[point].argmax())] < 1:
        return None
    return (
        f"the tube needs {width[point, row] * dynamics.sizes[row]:.3g} of {dynamics.names[row]}'s "
        f"range of {room[row] * dynamics.sizes[row]:.3g}, so no safe plan exists."
    )


def _checked(dynamics: Dynamics, theta: Parameters) -> NonlinearParameters:
    if not isinstance(theta, NonlinearParameters):
        raise ParameterError("these parameters are for another kind of MPC")
    theta.require_origin(dynamics.problem)
    n, count = dynamics.n, dynamics.np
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
