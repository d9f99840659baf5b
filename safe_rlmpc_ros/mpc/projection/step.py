"""One learning step of the scalar MPC: the exact policy gradient, constrained as in section 7.1."""

from dataclasses import replace

import cvxpy as cp
import numpy as np

from safe_rlmpc_ros.errors import ParameterError
from safe_rlmpc_ros.learning.estimator import Batch
from safe_rlmpc_ros.mpc.parameters import Parameters
from safe_rlmpc_ros.mpc.projection.mpc import STABILITY_MARGIN, ProjectionMpc
from safe_rlmpc_ros.mpc.projection.settings import ProjectionSettings
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.sets.evidence import Evidence

MAX_HALVINGS = 10


class ProjectionStep:
    """min |θ - θ_p|²/2 + α ∇J'(θ - θ_p), with A - BK stable and a_s - K s safe on the region."""

    def __init__(self, problem: Problem) -> None:
        assert isinstance(problem.mpc.own, ProjectionSettings)
        A = problem.linear_model.A[0, 0]
        B = problem.linear_model.B[0, 0]
        ends = problem.mpc.own.region
        self._theta = cp.Variable(2)
        self._unconstrained = cp.Parameter(2)
        self._drift = cp.Parameter()
        K = self._theta[0]
        a_s = self._theta[1]
        self._program = cp.Problem(
            cp.Minimize(cp.sum_squares(self._theta - self._unconstrained)),
            [
                A * ends + B * (a_s - K * ends) + self._drift <= problem.limits.state_max[0],
                cp.abs(A - B * K) <= 1 - STABILITY_MARGIN,
            ],
        )
        self._settled: ProjectionMpc | None = None
        # cvxpy compiles a program at its first solve, which must not fall into a sample.
        self._unconstrained.value = np.zeros(2)
        self._drift.value = 0.0
        self._program.solve(solver=cp.CLARABEL)

    def improve(
        self, mpc: ProjectionMpc, batch: Batch, evidence: Evidence
    ) -> tuple[Parameters, float | None]:
        """Return the next iterate, or the same parameters once no step lowers J."""
        theta = mpc.parameters
        settings = mpc.problem.learning
        if mpc is self._settled:
            return theta, None
        current = np.array([theta.K, theta.a_s])
        self._unconstrained.value = current - settings.rate * mpc.cost_gradient()
        self._drift.value = mpc.drift[1]
        self._program.solve(solver=cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12)
        step = np.zeros(2) if self._theta.value is None else self._theta.value - current
        cost = mpc.expected_cost(evidence, batch.target)
        is_negligible = not np.abs(step).max() > 1e-6 * np.abs(current).max()
        # Backtrack until the step is valid and lowers the cost.
        for _ in range(0 if is_negligible else MAX_HALVINGS):
            K, a_s = current + step
            step = step / 2
            try:
                stepped = ProjectionMpc(mpc.problem, replace(theta, K=K, a_s=a_s))
            except ParameterError:
                continue
            if not settings.refuse_worse or stepped.expected_cost(evidence, batch.target) < cost:
                return stepped.parameters, None
        self._settled = mpc
        return theta, None
