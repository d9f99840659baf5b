"""The nonlinear MPC as the higher layers see it."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import null_space

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.learning.estimator import Batch, Estimator
from safe_rlmpc_ros.mpc.family import Family
from safe_rlmpc_ros.mpc.interfaces.estimation import Estimation, Predictor
from safe_rlmpc_ros.mpc.interfaces.learning import LearningStep
from safe_rlmpc_ros.mpc.interfaces.steering import Steering
from safe_rlmpc_ros.mpc.limit_use import LimitUse
from safe_rlmpc_ros.mpc.noise_learning import NoiseLearning
from safe_rlmpc_ros.mpc.nonlinear.description import slowness
from safe_rlmpc_ros.mpc.nonlinear.drawing import NonlinearDrawing
from safe_rlmpc_ros.mpc.nonlinear.learning.explanation import EquationPredictor
from safe_rlmpc_ros.mpc.nonlinear.learning.step import NarrowingStep, reopened, require_refuted
from safe_rlmpc_ros.mpc.nonlinear.limit_use import plan_limit_uses
from safe_rlmpc_ros.mpc.nonlinear.mpc import NonlinearMpc
from safe_rlmpc_ros.mpc.nonlinear.parameters import NonlinearParameters
from safe_rlmpc_ros.mpc.nonlinear.policy import NonlinearPolicy
from safe_rlmpc_ros.mpc.parameters import Parameters
from safe_rlmpc_ros.mpc.policy import UNDECIDED, UNPROVED, Decision, Policy
from safe_rlmpc_ros.sets.evidence import Evidence


class NonlinearSteering(Steering):
    """θ holds the target itself, and each plan finds its own steady state."""

    @property
    def is_pulled_by_inputs(self) -> bool:
        return not self.problem.mpc.offset_free

    def aim(self, theta: NonlinearParameters) -> Array:
        return theta.aim

    def aimed(self, theta: NonlinearParameters, target: Array, evidence: Evidence) -> Parameters:
        return replace(theta, aim=target)

    def resting_point(self, mpc: NonlinearMpc) -> Array:
        return mpc.resting_point(mpc.parameters.aim)

    def limit_uses(self, decision: Decision) -> list[LimitUse]:
        return plan_limit_uses(decision)

    def steady_moves(self, mpc: NonlinearMpc, point: Array) -> Array:
        dynamics = mpc.verifier.dynamics
        at = dynamics.arguments(point / dynamics.scale, dynamics.scaled_unknowns(mpc.best_guess))
        rows = dynamics.transition(dynamics.tangent(at)[1]) - np.eye(dynamics.nx, dynamics.nz)
        if not np.isfinite(rows).all():
            return super().steady_moves(mpc, point)
        return dynamics.scale[:, None] * null_space(rows, rcond=1e-9)


class RangeLearning(NoiseLearning):
    """Steps narrow the unknowns' ranges. They answer to the transitions, and not to a cost."""

    def step(self, seed: int, estimator: Estimator | None) -> LearningStep:
        self.refuse_estimator(estimator)
        return NarrowingStep()

    def require_support(
        self, mpc: NonlinearMpc, parent: NonlinearMpc, seen: Callable[[], Batch | None]
    ) -> None:
        require_refuted(mpc.parameters, parent, seen())

    def repaired(self, theta: NonlinearParameters, evidence: Evidence) -> Parameters:
        assert self.problem.equations is not None
        if theta.epoch < evidence.contradictions:
            theta = reopened(theta, self.problem.equations, evidence.contradictions)
        return super().repaired(theta, evidence)

    def unlearned(self, theta: NonlinearParameters) -> NonlinearParameters:
        first = self.build().parameters
        # The tuning shapes only the planner's cost, so it never stands in a tube's way.
        return replace(theta, M=first.M, m=first.m, low=first.low, high=first.high, origin=None)

    def unknowns(self, theta: NonlinearParameters) -> dict[str, tuple[float, float]]:
        ranges = zip(self.problem.model.unknowns, theta.low, theta.high, strict=True)
        return {unknown.name: (float(low), float(high)) for unknown, low, high in ranges}

    def summary(self, theta: NonlinearParameters) -> dict[str, Any]:
        return {"unknowns": self.unknowns(theta), "reopenings": theta.epoch}


class NonlinearEstimation(Estimation):
    """A transition is explained by the disturbances and the unknowns first."""

    labels = (UNPROVED, UNDECIDED)

    def predictor(self) -> Predictor:
        return EquationPredictor(self.problem)


class NonlinearFamily(Family):
    """θ is vetted for ranges that the data supports, and each plan is verified as it is made."""

    parameter_type = NonlinearParameters
    steering_type = NonlinearSteering
    learning_type = RangeLearning
    estimation_type = NonlinearEstimation
    drawing_type = NonlinearDrawing

    def build(self, theta: Parameters | None = None) -> NonlinearMpc:
        return NonlinearMpc(self.problem, theta)

    def policy(
        self, mpc: NonlinearMpc, evidence: Evidence, predecessor: Policy | None = None
    ) -> Policy:
        dynamics = mpc.verifier.dynamics
        if dynamics.kernels is None:
            _warn_once(slowness(dynamics))
        return NonlinearPolicy(mpc)


@cache
def _warn_once(text: str) -> None:
    logging.getLogger(__name__).warning(text)
