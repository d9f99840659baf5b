"""The one place that turns `learning.method` into a step."""

import numpy as np

from safe_rlmpc_ros.learning.estimator import Estimator
from safe_rlmpc_ros.mpc.interfaces.learning import LearningStep
from safe_rlmpc_ros.mpc.tube.fitted_plant import prepare_fitting
from safe_rlmpc_ros.mpc.tube.learning.policy_gradient import PolicyGradient
from safe_rlmpc_ros.mpc.tube.learning.policy_iteration import PolicyIteration
from safe_rlmpc_ros.mpc.tube.learning.policy_search import PolicySearch
from safe_rlmpc_ros.mpc.tube.learning.q_learning import QLearning
from safe_rlmpc_ros.mpc.tube.learning.schedule import RestSchedule
from safe_rlmpc_ros.mpc.tube.learning.step import TubeStep
from safe_rlmpc_ros.mpc.tube.robustness.bandwidth import prepare_bandwidth
from safe_rlmpc_ros.problem.schema import Problem


def step_for(problem: Problem, seed: int, estimator: Estimator | None) -> LearningStep:
    """Return the step that follows `estimator`, or else the built-in one that `method` names."""
    prepare_bandwidth(problem)
    prepare_fitting(problem)
    if not problem.cost.is_quadratic:
        # The estimators minimise the quadratic cost. With another, trials find H and the aim.
        return RestSchedule(TubeStep(estimator=None))
    if estimator is not None:
        # A user's estimator may keep a critic of its own, so it sees every batch.
        return TubeStep(estimator)
    generator = np.random.default_rng([seed, 1])
    built_in: dict[str, Estimator] = {
        "q_learning": QLearning(generator),
        "policy_gradient": PolicyGradient(),
        "policy_search": PolicySearch(generator),
    }
    method = PolicyIteration(built_in[problem.learning.method])
    return RestSchedule(TubeStep(method, gets_thinned_batches=True))
