"""Random changes of the command, from which the learner sees what other inputs would do."""

import numpy as np

from safe_rlmpc_ros.mpc.policy import Decision, Mode, Policy


def explored(
    policy: Policy, decision: Decision, generator: np.random.Generator, deadline: float | None
) -> Decision:
    """Return `decision` with a command up to `learning.exploration` away, if that is safe."""
    if decision.mode is not Mode.OPTIMAL:
        return decision
    problem = policy.mpc.problem
    m = len(decision.action)
    size = problem.learning.exploration * problem.system.scale[-m:]
    perturbed = decision.action + size * generator.uniform(-1, 1, m)
    return policy.perturbed(decision, problem.limits.clip(perturbed), deadline)
