"""How a plan of the tube MPC uses the limits."""

import numpy as np

from safe_rlmpc_ros.mpc.limit_use import LimitUse, limit_uses
from safe_rlmpc_ros.mpc.policy import Decision
from safe_rlmpc_ros.mpc.tube.tracking.decision import TubeDecision


def plan_limit_uses(decision: Decision) -> list[LimitUse]:
    """Return the use of each limit at the start and at the end of the plan behind `decision`.

    The stages in between are left out, since it takes a pass over the horizon to find them.
    """
    plan = decision.plan
    if not isinstance(decision, TubeDecision) or plan is None or plan.reference is None:
        return []
    system = decision.tracker.problem.system
    limits = system.limits
    tightening = decision.tracker.tightening
    now = system.limit_rows @ np.append(plan.state, decision.action)
    end = system.limit_rows @ plan.reference
    above, below = tightening.width
    extent = np.array([[now, end + above], [now, end - below]])
    bounds = np.array([limits.upper, limits.lower])
    return limit_uses(limits.names, bounds, system.limit_scale, end, extent)
