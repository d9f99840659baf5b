"""Steps of the equations in which quaternions keep unit length.

No input changes a quaternion's length, so feedback could never bound a tube along it. The
controller's step therefore pulls the length back to 1. That pull is zero wherever the length is 1,
as the plant's always is, so a tube for this step holds the plant too.
"""

import casadi

from safe_rlmpc_ros.problem.attitude.quaternions import Quaternions
from safe_rlmpc_ros.problem.equations.symbolic import Symbol


def of_unit_length(state: Symbol, quaternions: Quaternions) -> Symbol:
    """Return a column of states with its quaternions normalised."""
    if not quaternions:
        return state
    entries = casadi.vertsplit(state)
    for indices in quaternions:
        length = casadi.sqrt(casadi.sumsqr(state[list(indices)]))
        for index in indices:
            entries[index] = entries[index] / length
    return casadi.vertcat(*entries)


def pulled_to_unit_length(start: Symbol, end: Symbol, quaternions: Quaternions) -> Symbol:
    """Return the end of a step that keeps each length, less the error of that length at its start.

    Unlike a division, this polynomial adds next to nothing to the step's derivatives.
    """
    if not quaternions:
        return end
    entries = casadi.vertsplit(end)
    for indices in quaternions:
        stretch = (casadi.sumsqr(start[list(indices)]) - 1) / 2
        for index in indices:
            entries[index] = entries[index] - stretch * start[index]
    return casadi.vertcat(*entries)
