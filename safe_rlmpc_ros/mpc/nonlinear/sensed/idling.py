"""A vehicle that has arrived gets the input that stops it, and does not chase its sensors' noise.

A plant that only feedback can hold has no such input. All is in scales.
"""

from dataclasses import replace

import numpy as np

from safe_rlmpc_ros.mpc.nonlinear.planning.objective import Objective
from safe_rlmpc_ros.mpc.nonlinear.planning.search import PlanSearch
from safe_rlmpc_ros.mpc.nonlinear.planning.trials import Verified
from safe_rlmpc_ros.mpc.nonlinear.sensed.sensors import Sensors

# A sensor with less noise than this still does not tell two such ends apart.
LEAST_NOISE = 1e-3


def idling_instead(
    found: Verified, search: PlanSearch, objective: Objective, sensors: Sensors
) -> Verified:
    """Return a verified plan that only stops, if no sensor could tell its end from that of `found`.

    Otherwise return `found`. A state that the cost does not weigh may end anywhere.
    """
    targets = np.atleast_2d(objective.target)
    has_one_target = objective.desired is None and (targets == targets[0]).all()
    if not has_one_target or not sensors.bounds.any() or search.constraints.is_relaxed:
        return found
    idle = search.stopped(found.plan, search.fixed)
    if idle is None:
        return found
    gaps = np.abs(idle.points[-1] - found.plan.points[-1])[sensors.indices]
    is_told_apart = gaps > np.maximum(sensors.bounds, LEAST_NOISE)
    is_weighed = np.diag(search.dynamics.problem.cost.state_weight)[sensors.indices] > 0
    if (is_told_apart & is_weighed).any():
        return found
    # A copy, so that the planner keeps the room that a plan which moves needs.
    return replace(search).verified(idle) or found
