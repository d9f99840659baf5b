"""Steady states near the plant, and the plan that holds one. All is in scales."""

from contextlib import suppress

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.design import Design
from safe_rlmpc_ros.mpc.nonlinear.plan import Plan
from safe_rlmpc_ros.mpc.nonlinear.planning.trials import Trials
from safe_rlmpc_ros.mpc.recovery.law import is_outside


def steady_near(trials: Trials, design: Design, place: Array, is_anywhere: bool = False) -> Array:
    """Return the steady z nearest to an x or a z, or else one that the design knows.

    It is within the limits, unless it `is_anywhere`.
    """
    dynamics = trials.dynamics
    known = design.points[_nearest_known(design, place[: dynamics.nx])]
    guess = np.concatenate([place[: dynamics.n], known[dynamics.n :]])
    resting = trials.ending.resting_anywhere if is_anywhere else trials.ending.resting_near
    point, is_steady = resting(guess, trials.p, trials.constraints.required[:, : dynamics.nz])
    return point if is_steady else known


def holding_plan(trials: Trials, design: Design) -> Plan:
    """Return the plan that holds the plant where it is, even if that is beyond a limit.

    Feedback that pulled it back inside would heed no other limit.
    """
    dynamics = trials.dynamics
    is_anywhere = is_outside(dynamics.problem, trials.x * dynamics.scale[: dynamics.nx])
    point = steady_near(trials, design, trials.x, is_anywhere)
    with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        gain = trials.gains(point[None])[0]
        if np.isfinite(gain).all():
            return Plan.holding(point, gain, dynamics.stages)
    gain = design.gains[_nearest_known(design, point[: dynamics.nx])]
    return Plan.holding(point, gain, dynamics.stages)


def _nearest_known(design: Design, x: Array) -> int:
    """Return which of the design's steady states is nearest to x."""
    return int(np.abs(design.points[:, : len(x)] - x).sum(axis=1).argmin())
