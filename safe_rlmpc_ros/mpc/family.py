"""A family of robust MPC, as the roles, the nodes, the simulation and the report see it."""

from abc import ABC, abstractmethod
from pkgutil import resolve_name
from typing import Any

from safe_rlmpc_ros.errors import MessageError
from safe_rlmpc_ros.mpc.base import Mpc
from safe_rlmpc_ros.mpc.interfaces.drawing import Drawing, Stability
from safe_rlmpc_ros.mpc.interfaces.estimation import Estimation
from safe_rlmpc_ros.mpc.interfaces.learning import Learning
from safe_rlmpc_ros.mpc.interfaces.steering import Steering
from safe_rlmpc_ros.mpc.parameters import Parameters
from safe_rlmpc_ros.mpc.policy import DirectPolicy, Policy
from safe_rlmpc_ros.problem.kinds import KINDS
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.sets.evidence import Evidence


class Family(ABC):
    """One kind of robust MPC, for one problem.

    A family builds the MPC for a θ, and the control law around it. It names its own type for each
    of the parts below that applies to it. They get only MPCs and parameters that its own `build`
    has made or accepted.

    Attributes:
        parameter_type: Its θ, which reads and writes itself.
        steering: How it is led to targets, or `None` if it has no reference to move.
        learning: How θ improves, and what a step must keep.
        estimation: What it makes of measurements and transitions.
        drawing: What `check`, the report and RViz show of it.
        stability: Its invariant sets, or `None` if only each plan has a tube.
    """

    parameter_type: type[Parameters]
    steering_type: type[Steering] | None = None
    learning_type = Learning
    estimation_type = Estimation
    drawing_type = Drawing
    stability_type: type[Stability] | None = None

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.steering = None if self.steering_type is None else self.steering_type(problem)
        self.learning = self.learning_type(problem, self.build)
        self.estimation = self.estimation_type(problem)
        self.drawing = self.drawing_type(problem)
        self.stability = None if self.stability_type is None else self.stability_type(problem)

    @abstractmethod
    def build(self, theta: Parameters | None = None) -> Mpc:
        """Return the MPC for θ, by default the first one that the problem file describes.

        Raises:
            ParameterError: If θ is of another kind or shape, or is outside Θ_L ∩ Θ_F, so that it
                gives no guarantee even for its own W.
        """

    def policy(self, mpc: Any, evidence: Evidence, predecessor: Policy | None = None) -> Policy:
        """Return the control law for `mpc`, ready for its first sample."""
        return DirectPolicy(mpc)


def family_of(problem: Problem) -> Family:
    """Return the problem's family. All that share the problem share it."""
    return problem.derived(_family)


def steering_of(problem: Problem) -> Steering:
    """Return how the problem's MPC is led to targets.

    Raises:
        MessageError: If it cannot be.
    """
    steering = family_of(problem).steering
    if steering is None:
        raise MessageError("this kind of MPC has no reference to move")
    return steering


def require_steering(problem: Problem) -> None:
    """Raise `MessageError` unless the problem's MPC can be led to targets and round obstacles."""
    steering_of(problem)


def parameters_from_dict(values: Any) -> Parameters:
    """Return θ of the family with the most names in `values`, where the problem is not known."""
    given = set(values) if isinstance(values, dict) else set()
    types: list[type[Parameters]] = []
    for kind in KINDS.values():
        parameter_type = resolve_name(kind.family).parameter_type
        # A later family may need a library that this process should not hold, so stop early.
        if (
            given - parameter_type.optional
            == parameter_type.names().keys() - parameter_type.optional
        ):
            return parameter_type.from_dict(values)
        types.append(parameter_type)
    likeliest = max(types, key=lambda each: len(given & each.names().keys()))
    return likeliest.from_dict(values)


def _family(problem: Problem) -> Family:
    kind = KINDS[problem.mpc.kind]
    has_lag = problem.equations is not None and problem.equations.has_lag
    if kind.sensed_family is not None and (problem.sensors or has_lag):
        return resolve_name(kind.sensed_family)(problem)
    return resolve_name(kind.family)(problem)
