"""What the model says about states and speeds that a trajectory's message leaves out."""

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.problem.schema import Problem

# Drag within a sample makes a position move by up to this share less than its velocity says.
TOLERANCE = 0.3


def rates_of(problem: Problem) -> dict[int, int]:
    """Return, by index, each state that is the rate of change of another, and that other."""
    limits, n = problem.limits, len(problem.states)
    scale = problem.system.scale[:n]
    # It must be so everywhere: a base's speed is the rate of x only while it faces that way.
    # The target itself is left out, since dry friction jumps at rest.
    offsets = scale * np.linspace(-0.9, 0.9, 4)[:, None]
    states = np.clip(problem.cost.state_target + offsets, limits.state_min, limits.state_max)
    actions = np.tile(limits.clip(problem.cost.input_target), (len(states), 1))
    misses = np.full((n, n), np.inf)
    with np.errstate(all="ignore"):
        after = problem.model.predict(states, actions)
        for index, step in enumerate(1e-3 * scale):
            moved = problem.model.predict(states + step * np.eye(n)[index], actions) - after
            misses[index] = np.abs(moved / (step * problem.sample_time) - 1).max(axis=0)
    np.fill_diagonal(misses, np.inf)
    best = misses.argmin(axis=0).tolist()
    return {rate: state for state, rate in enumerate(best) if misses[rate, state] < TOLERANCE}


def top_speeds(problem: Problem) -> Array:
    """Return roughly how fast each state can change, in its unit a second, shape (n,).

    That is half the range of the state that is its rate, or else what one input at its limit does.
    """
    limits, scale, n = problem.limits, problem.system.scale, len(problem.states)
    state, action = problem.cost.state_target, limits.clip(problem.cost.input_target)
    moves = 2 * np.diag(scale[-len(action) :])
    actions = limits.clip(action + np.vstack([np.zeros_like(action), moves, -moves]))
    after = problem.model.predict(np.tile(state, (len(actions), 1)), actions)
    speeds = np.nan_to_num(np.abs(after - after[0]).max(axis=0)) / problem.sample_time
    for rate, index in problem.derived(rates_of).items():
        speeds[index] = scale[rate]
    return speeds[:n]
