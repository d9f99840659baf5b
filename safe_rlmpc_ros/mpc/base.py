"""What the gate and the update rules need from an MPC, whichever family it belongs to."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Protocol

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import ParameterError, SetError
from safe_rlmpc_ros.mpc.parameters import Parameters
from safe_rlmpc_ros.mpc.qp.solver import Optimum
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.sets.evidence import Evidence
from safe_rlmpc_ros.sets.polytope import Polytope


# Not frozen, because that would take a third of the time of a solve.
@dataclass(eq=False, slots=True)
class Solution:
    """An MPC's answer in one state.

    Attributes:
        feasible: Whether a plan was found and passed our own check.
        action: The plan's first input, shape (nu,). If there is no plan, the idle command.
        value: V(s), or Q(s, a) if the first input was fixed. Infinite if there is no plan.
        state: The state that the plan starts in, shape (nx,).
        y: The plan's departure from the feedback, as `Tube` defines it, shape (horizon · nu,);
            `None` if there is none.
        lyapunov: V-hat, the plan's cost above the unconstrained one: |y|².
        optimum: The QP's answer; `None` if no limit is active, or the reference was not θ's.
        reference: The steady state (x_r, u_r) that the plan ends in, if it has one.
    """

    feasible: bool
    action: Array
    value: float
    state: Array
    y: Array | None = None
    lyapunov: float = 0.0
    optimum: Optimum | None = None
    reference: Array | None = None

    @property
    def decrease(self) -> float:
        """The least that V-hat falls by the next sample, |y_0|²."""
        if self.y is None:
            return 0.0
        first = self.y[: len(self.action)]
        return float(first.dot(first))


def no_plan(problem: Problem, state: Array) -> Solution:
    """Return the answer in a state that is not feasible."""
    return Solution(
        feasible=False, action=problem.safety.idle_command.copy(), value=math.inf, state=state
    )


class Mpc(Protocol):
    """A robust MPC with fixed, admissible parameters. Building one from others raises an error."""

    @property
    def problem(self) -> Problem:
        """The plant and its limits."""

    @property
    def parameters(self) -> Parameters:
        """θ."""

    @property
    def noise(self) -> Polytope:
        """W, the residuals under which the limits are guaranteed."""

    def solve(self, state: Array, action: Array | None = None) -> Solution:
        """Return the best plan that keeps the limits for all of W, from `action` if given."""

    def admits(self, state: Array, action: Array) -> bool:
        """Say whether the MPC is feasible in every state that `action` and W can lead to."""

    def recover(self, state: Array) -> Array:
        """Return an input that leads back towards the feasible set. It promises nothing."""

    def expected_cost(self, evidence: Evidence, state_target: Array) -> float:
        """Return J, the closed-loop cost that the model and the evidence predict."""


class BaseMpc(ABC):
    """What a small MPC would otherwise write for itself. It is optional: `Mpc` is the interface.

    Raises:
        ParameterError: If θ comes from a file for another plant, or its W is unusable.
    """

    def __init__(self, problem: Problem, theta: Any) -> None:
        theta.require_origin(problem)
        self.problem = problem
        self.parameters = theta
        try:
            self.noise: Polytope = theta.noise_set(problem)
        except SetError as error:
            raise ParameterError(f"the noise set is unusable: {error}") from None

    @abstractmethod
    def solve(self, state: Array, action: Array | None = None) -> Solution:
        """Return the best plan that keeps the limits for all of W, from `action` if given."""

    def admits(self, state: Array, action: Array) -> bool:
        """Say whether a safe plan starts with `action`."""
        return self.solve(state, action).feasible
