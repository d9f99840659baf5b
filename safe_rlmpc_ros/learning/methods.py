"""The one place that turns `learning.method` into a step."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from safe_rlmpc_ros.errors import ProblemError
from safe_rlmpc_ros.learning.estimator import Batch, Estimator
from safe_rlmpc_ros.learning.policy_gradient import PolicyGradient
from safe_rlmpc_ros.learning.policy_search import PolicySearch
from safe_rlmpc_ros.learning.q_learning import QLearning
from safe_rlmpc_ros.mpc.base import Mpc
from safe_rlmpc_ros.mpc.parameters import Parameters
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.sets.evidence import Evidence


class Step(Protocol):
    """How one MPC family learns."""

    def improve(
        self, mpc: Mpc, batch: Batch, evidence: Evidence
    ) -> tuple[Parameters, float | None]:
        """Return admissible parameters that are no worse, and the batch's TD error if any."""


def step_for(problem: Problem, seed: int, estimator: Estimator | None = None) -> Step | None:
    """Return the problem's learning step, or `None` if it does not learn."""
    method, generator = problem.learning.method, np.random.default_rng([seed, 1])
    if estimator is not None and problem.mpc.kind != "tube":
        raise ProblemError(f"{problem.source}: mpc.kind: an estimator needs kind: tube")
    if estimator is None and method == "none":
        return None
    # These import cvxpy, which takes a second and much memory, so only a learner pays for it.
    if problem.mpc.kind == "projection":
        from safe_rlmpc_ros.learning.projection_step import ProjectionStep

        return ProjectionStep(problem)
    from safe_rlmpc_ros.learning.tube_step import TubeStep

    built_in: dict[str, Estimator] = {
        "q_learning": QLearning(generator),
        "policy_gradient": PolicyGradient(),
        "policy_search": PolicySearch(generator),
    }
    # A user's estimator may keep a critic of its own, so it sees every batch.
    return TubeStep(estimator or built_in[method], may_rest=estimator is None)
