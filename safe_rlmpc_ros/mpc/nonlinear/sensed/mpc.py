"""The MPC for one θ of a problem with `sensors` or `model.lag`."""

from functools import partial

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import ParameterError, ProblemError
from safe_rlmpc_ros.mpc.base import Solution
from safe_rlmpc_ros.mpc.nonlinear.design import Design, resting_points
from safe_rlmpc_ros.mpc.nonlinear.first import designed_with, remedy_ladders
from safe_rlmpc_ros.mpc.nonlinear.mpc import NonlinearMpc
from safe_rlmpc_ros.mpc.nonlinear.parameters import NonlinearParameters
from safe_rlmpc_ros.mpc.nonlinear.sensed.inner import Inner
from safe_rlmpc_ros.mpc.nonlinear.sensed.sensors import Sensors
from safe_rlmpc_ros.mpc.nonlinear.sensed.verifier import EstimatingVerifier
from safe_rlmpc_ros.mpc.parameters import Parameters
from safe_rlmpc_ros.mpc.refusal import built_or_refused, unsteerable
from safe_rlmpc_ros.problem.holding import holding_of
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.sets.evidence import Evidence
from safe_rlmpc_ros.sets.polytope import Polytope


class SensedMpc:
    """Stands for the inner problem's MPC, in the terms of the file.

    Its own answers take the state as exact, with the motors at rest. Only a `SensedPolicy`, which
    an observer tells what is known, gives the guarantee.

    Args:
        problem: The plant.
        parameters: θ. By default, the first ranges and the first W.

    Attributes:
        inner: The inner problem's MPC, whose tubes allow for the sensors' errors.

    Raises:
        ProblemError: If the problem file leaves no tube.
        ParameterError: If `parameters` are malformed, or leave none.
    """

    def __init__(self, problem: Problem, parameters: Parameters | None = None) -> None:
        self.problem = problem
        self._translation = problem.derived(Inner)
        _, first = problem.derived(_first_design)
        theta = _checked(problem, parameters or self._translation.outer_parameters(first))
        self.parameters = theta
        self.inner = _InnerMpc(problem, self._translation.parameters(theta, first))
        self.noise = Polytope(theta.M, theta.m)

    def solve(self, state: Array, action: Array | None = None) -> Solution:
        """Return a verified plan from `state`, shape (nx,), that starts with `action` if given."""
        solution = self.inner.solve(self.inner_state(state), action)
        return self._translation.outer_solution(solution, state)

    def admits(self, state: Array, action: Array) -> bool:
        """Say whether a verified plan starts with `action`."""
        return self.solve(state, action).feasible

    def recover(self, state: Array) -> Array:
        """Return an input that heads for rest within the limits."""
        return self.inner.recover(self.inner_state(state))

    def expected_cost(self, evidence: Evidence, state_target: Array) -> float:
        """Return the stage cost at the steady state that the plans lead to."""
        end = self.resting_point(state_target)
        nx = self.problem.system.nx
        return float(self.problem.cost.stage(end[:nx], end[nx:], state_target))

    def resting_point(self, state_target: Array) -> Array:
        """Return the (x, u) in which plans for a target end."""
        point = self.inner.resting_point(self._translation.target(state_target))
        return self._translation.without_motors(point)

    def inner_state(self, state: Array) -> Array:
        """Return the inner x for the file's, with motors that would hold the plant there."""
        problem = self.problem
        state = np.array(state, dtype=float)
        _, holding = holding_of(problem).rest(state[: len(problem.states)], self.inner.best_guess)
        return self._translation.with_motors(state, holding[: problem.derived(Sensors).motors])


class _InnerMpc(NonlinearMpc):
    def __init__(self, outer: Problem, parameters: NonlinearParameters) -> None:
        self._outer = outer
        self.verifier_type = partial(EstimatingVerifier, outer.derived(Sensors))
        super().__init__(outer.derived(Inner).problem, parameters)

    def _first_design(self) -> tuple[Design, NonlinearParameters]:
        return self._outer.derived(_first_design)


def _first_design(problem: Problem) -> tuple[Design, NonlinearParameters]:
    return built_or_refused(problem, _designed, remedy_ladders)


def _designed(problem: Problem) -> tuple[Design, NonlinearParameters]:
    sensors = problem.derived(Sensors)
    _require_detectable(problem, sensors)
    verifier_type = partial(EstimatingVerifier, sensors)
    return designed_with(sensors.dynamics.problem, verifier_type, (sensors.indices, sensors.bounds))


def _require_detectable(problem: Problem, sensors: Sensors) -> None:
    """Raise `ProblemError` if, wherever the plant rests, some state could be lost sight of."""
    dynamics = sensors.dynamics
    n = dynamics.n
    p = dynamics.scaled_unknowns(dynamics.equations.values)
    _, slopes = dynamics.tangent(dynamics.arguments(resting_points(dynamics), p))
    smooth = [slope[:n, :n] for slope in slopes if np.isfinite(slope).all()]
    unseen = [unsteerable(A.T, sensors.matrix.T, 1 - 1e-9) for A in smooth]
    if unseen and all(unseen):
        _, lost = unseen[0][0]
        names = ", ".join(dynamics.names[index] for index in lost)
        raise ProblemError(
            f"{problem.source}: sensors: at rest, no sensor shows {'a mix of ' * (len(lost) > 1)}"
            f"{names}, which does not settle by itself. Add a sensor for it."
        )


def _checked(problem: Problem, theta: Parameters) -> NonlinearParameters:
    """Check all that the translation relies on. The inner MPC checks the rest."""
    if not isinstance(theta, NonlinearParameters):
        raise ParameterError("these parameters are for another kind of MPC")
    theta.require_origin(problem)
    theta.require_tuning(problem)
    n = len(problem.states)
    theta.require_shapes(M=(np.size(theta.m), n), aim=(n,))
    return theta
