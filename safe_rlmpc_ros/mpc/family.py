"""All that the roles, the nodes, the simulation and the report may ask of a kind of MPC."""

from abc import ABC, abstractmethod
from contextlib import suppress
from dataclasses import replace
from pkgutil import resolve_name
from typing import Any, Protocol

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import ParameterError
from safe_rlmpc_ros.learning.estimator import Batch, Estimator
from safe_rlmpc_ros.mpc.base import Mpc
from safe_rlmpc_ros.mpc.geometry import Geometry
from safe_rlmpc_ros.mpc.limit_use import LimitUse
from safe_rlmpc_ros.mpc.parameters import OPTIONAL, Parameters
from safe_rlmpc_ros.mpc.policy import Decision, DirectPolicy, Policy
from safe_rlmpc_ros.mpc.predictor import Predictor
from safe_rlmpc_ros.mpc.tuning import Tuning
from safe_rlmpc_ros.problem.kinds import KINDS
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.sets.evidence import Evidence
from safe_rlmpc_ros.sets.noise import noise_rules


class LearningStep(Protocol):
    """How one family learns."""

    def improve(
        self, mpc: Any, batch: Batch, evidence: Evidence
    ) -> tuple[Parameters, float | None]:
        """Return admissible parameters no worse than those of `mpc`, and any TD error."""


class Family(ABC):
    """One kind of robust MPC, for one problem. A new kind needs `build` and `parameter_type`.

    Its methods get only MPCs and parameters that its own `build` has made or accepted.

    Attributes:
        parameter_type: Its θ, which reads and writes itself.
        geometry: Its sets, for the report and for RViz.
        follows_targets: Whether its policy takes a target, a trajectory and a desired command,
            and `aimed` moves θ to a target.
        has_v_hat: Whether its plans carry a Lyapunov function.
        takes_estimator: Whether `learning_step` can follow a user's estimator.
        predictor_type: What turns its transitions into residuals.
        learns_model: Whether its steps change the model. They then answer to the transitions,
            through `require_support`, and not to a cost that the model predicts.
    """

    parameter_type: type[Parameters]
    geometry_type = Geometry
    predictor_type = Predictor
    follows_targets = has_v_hat = takes_estimator = learns_model = False

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.rules = noise_rules(problem)
        self.geometry = self.geometry_type(problem)

    @abstractmethod
    def build(self, theta: Parameters | None = None) -> Mpc:
        """Return the MPC for θ, by default the first one that the problem file describes.

        Raises:
            ParameterError: If θ is of another kind or shape, or gives no guarantee for its own W.
        """

    def policy(self, mpc: Any, evidence: Evidence, predecessor: Policy | None = None) -> Policy:
        """Return the control law for `mpc`, ready for its first sample."""
        return DirectPolicy(mpc)

    def vetted(self, theta: Parameters, evidence: Evidence) -> Mpc:
        """Return the MPC for θ, or raise `ParameterError` unless θ is in Θ_L ∩ Θ_F ∩ Θ_D."""
        mpc = self.build(theta)
        if not self.rules.allows(mpc.noise, evidence):
            raise ParameterError(
                "the noise set leaves out a residual or noise.floor, or has shrunk before "
                "noise.min_samples"
            )
        if theta.epoch < evidence.contradictions:
            raise ParameterError("a transition has contradicted these ranges of the unknowns")
        return mpc

    def holds(self, mpc: Mpc, evidence: Evidence) -> bool:
        """Say whether the model and the W of `mpc` hold all the evidence."""
        is_current = mpc.parameters.epoch >= evidence.contradictions
        return is_current and self.rules.allows(mpc.noise, evidence)

    def require_support(self, mpc: Any, parent: Any, seen: Batch | None) -> None:  # noqa: B027
        """Raise `ParameterError` if `mpc` rules out a model that `parent` and `seen` allow."""

    def require_robustness(self, mpc: Any, parent: Any) -> None:  # noqa: B027
        """Raise `ParameterError` if a learning step from `parent` to `mpc` gives up robustness."""

    def repaired(self, theta: Parameters, evidence: Evidence) -> Mpc:
        """Return the MPC for θ after enlarging W and making room for it, as far as is needed."""
        offsets = self.rules.enlarged_offsets(theta.M, theta.m, evidence)
        if offsets is not theta.m:
            theta = replace(theta, m=offsets)
        return self.build(self.with_room(theta))

    def enlarged(self, theta: Parameters, evidence: Evidence) -> Mpc:
        """Return an MPC that holds a breach, giving up what was learned or the margin if needed."""
        first = self.unlearned(theta)
        for each in (theta, first, self._without_margin(first, evidence)):
            with suppress(ParameterError):
                return self.repaired(each, evidence)
        return self.repaired(self._without_margin(theta, evidence), evidence)

    def partly_enlarged(self, mpc: Mpc, evidence: Evidence) -> Mpc | None:
        """Return an MPC that holds as many of the milder breaches as any does, or else `None`."""
        theta = mpc.parameters
        breaches = evidence.open_breaches(mpc.noise)
        held = 0
        unheld = len(breaches)
        found = None
        while unheld - held > 1:
            count = (held + unheld) // 2
            milder = replace(evidence, breaches=breaches[:count])
            try:
                found = self.repaired(theta, milder)
                held = count
            except ParameterError:
                unheld = count
        return None if found is None or found.parameters.has_policy_of(theta) else found

    def resting_point(self, mpc: Any) -> Array | None:
        """Return the steady state (x, u) that `mpc` holds if no target comes, if it has one."""
        return mpc.parameters.reference

    def aim(self, theta: Any) -> Array | None:
        """Return the state, shape (n,), that θ heads for by itself, if it names one."""
        return None if theta.reference is None else theta.reference[: len(self.problem.states)]

    def with_room(self, theta: Any) -> Parameters:
        """Return θ, changed no more than its W needs to leave a plan."""
        return theta

    def unlearned(self, theta: Any) -> Parameters:
        """Return the first parameters, aimed where θ is."""
        return self.build().parameters

    def aimed(self, theta: Any, target: Array, evidence: Evidence) -> Parameters:
        """Return θ with the reference of least cost for a state target of shape (n,)."""
        return theta

    def tuned(self, theta: Any, tuning: Tuning) -> Parameters:
        """Return θ with another tuning. It is then for `aimed` to move the reference.

        Raises:
            ParameterError: If those weights leave no tube.
        """
        return theta.with_tuning(tuning)

    def steady_moves(self, mpc: Any, point: Array) -> Array:
        """Return columns that span the moves between steady states near the point (x, u)."""
        return self.problem.system.steady_basis

    def learning_step(self, seed: int, estimator: Estimator | None) -> LearningStep | None:
        """Return the step for `learning.method`, or for `estimator`, with all that it needs built.

        A controller never calls this, so its process need not hold a learner's libraries.
        """
        return None

    def unknowns(self, theta: Any) -> dict[str, tuple[float, float]]:
        """Return the range of each of the model's unknowns, by name."""
        return {}

    def limit_responses(self, mpc: Any, steps: int) -> Array | None:
        """Return a residual's effect on each limit as it ages, shape (steps, limits, n)."""
        return None

    def limit_uses(self, decision: Decision) -> list[LimitUse]:
        """Return how the plan behind `decision` uses each limit. It solves nothing."""
        return []

    def describe(self, mpc: Any) -> list[str]:
        """Return the lines in which `check` shows the margins that `mpc` leaves."""
        return []

    def _without_margin(self, theta: Parameters, evidence: Evidence) -> Parameters:
        least = self.rules.least_offsets(theta.M, evidence)
        return replace(theta, m=np.maximum(theta.m, least))


def family_of(problem: Problem) -> Family:
    """Return the problem's family. All that share the problem share it."""
    return problem.derived(_family)


def parameters_from_dict(values: Any) -> Parameters:
    """Return θ of the family with the most names in `values`, where the problem is not known."""
    given = values if isinstance(values, dict) else {}
    types = []
    for kind in KINDS.values():
        types.append(resolve_name(kind.family).parameter_type)
        # A later family may need a library that this process should not hold.
        if given.keys() - OPTIONAL == types[-1].names().keys() - OPTIONAL:
            return types[-1].from_dict(values)
    return max(types, key=lambda each: len(given.keys() & each.names())).from_dict(values)


def _family(problem: Problem) -> Family:
    return resolve_name(KINDS[problem.mpc.kind].family)(problem)
