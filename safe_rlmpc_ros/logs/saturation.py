"""Values that rest on a limit, and pass it only by the rounding of single precision."""

from dataclasses import replace

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.logs.recording import Recording
from safe_rlmpc_ros.problem.schema import Problem

ROUNDING = float(np.finfo(np.float32).eps)


def on_limits(recording: Recording, problem: Problem) -> Recording:
    """Return the recording with values that only rounding puts past a limit moved onto it.

    For example, float32 stores 0.6 as 0.60000002.
    """
    limits = problem.limits
    sensed = list(problem.sensed_indices)
    return replace(
        recording,
        states=_snapped(recording.states, limits.state_min[sensed], limits.state_max[sensed]),
        actions=_snapped(recording.actions, limits.input_min, limits.input_max),
    )


def _snapped(values: Array, lower: Array, upper: Array) -> Array:
    within = np.clip(values, lower, upper)
    return np.where(np.abs(values - within) <= ROUNDING * np.abs(within), within, values)
