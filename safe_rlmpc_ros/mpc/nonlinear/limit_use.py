"""How a nonlinear plan uses the limits."""

import numpy as np

from safe_rlmpc_ros.mpc.limit_use import LimitUse, limit_uses
from safe_rlmpc_ros.mpc.nonlinear.decision import NonlinearDecision
from safe_rlmpc_ros.mpc.policy import Decision


def plan_limit_uses(decision: Decision) -> list[LimitUse]:
    """Return the use of each limit by the plan behind `decision`, or nothing if it has none."""
    if not isinstance(decision, NonlinearDecision) or decision.tube is None:
        return []
    dynamics = decision.search.verifier.dynamics
    point = decision.scaled_plan.points[-1]
    general = dynamics.value(dynamics.arguments(point, decision.search.p))[dynamics.n :]
    sizes = dynamics.sizes
    end = np.append(point, general) * sizes
    extent = decision.tube.extent * sizes
    bounds = decision.search.constraints.bounds * sizes
    return limit_uses(dynamics.names, bounds, sizes, end, extent)
