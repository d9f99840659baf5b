"""What the model says about states and speeds that a trajectory's message leaves out."""

from itertools import combinations_with_replacement

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.problem.signals.trajectory_fields import POSE_FIELDS

# Drag within a sample makes a position move by up to this share less than its velocity says.
TOLERANCE = 0.3
# A speed below this share of the top one is no motion.
ROUNDING = 1e-6


def rates_of(problem: Problem) -> dict[int, int]:
    """Map the index of each state that is another's rate of change to that other's index."""
    limits = problem.limits
    n = len(problem.states)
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
    """Return how fast each state can change, in its unit a second, shape (n,).

    That depends on the inputs and on the limits of speeds, and not on the size of the room.
    """
    _, velocities = problem.derived(full_effort)
    speeds = np.abs(velocities).max(axis=0)
    half_ranges = (problem.limits.state_max - problem.limits.state_min) / 2
    for rate, state in problem.derived(rates_of).items():
        speeds[state] = min(speeds[state], half_ranges[rate])
    return speeds


def top_speed(problem: Problem, states: list[int]) -> float:
    """Return how fast the plant can move along those states together, in their unit a second."""
    if set(states) <= set(problem.derived(rates_of).values()):
        # Each has a speed of its own, and a path may run along the slowest.
        return float(problem.derived(top_speeds)[states].min())
    _, velocities = problem.derived(full_effort)
    return float(np.linalg.norm(velocities[:, states], axis=1).max())


def top_reverse_speed(problem: Problem, x: int, y: int | None, yaw: int) -> float:
    """Return how fast a base with these states can back up, in m/s. It is zero if it cannot."""
    states, velocities = problem.derived(full_effort)
    ahead = velocities[:, x] * np.cos(states[:, yaw])
    if y is not None:
        ahead += velocities[:, y] * np.sin(states[:, yaw])
    reverse = float(-ahead.min())
    return reverse if reverse > ROUNDING * np.abs(ahead).max() else 0.0


def full_effort(problem: Problem) -> tuple[Array, Array]:
    """Return the states that the model passes under full inputs, and their rates of change.

    Each input, and each pair of inputs, is held at a limit for one horizon, from the file's target.
    It is eased where another limit would break, but the room has no walls. Both results have shape
    (samples, n).
    """
    limits = problem.limits
    predict = problem.model.predict
    low, high = _limits_without_walls(problem)
    rest = limits.clip(problem.cost.input_target)
    goals = _extreme_inputs(rest, limits.input_min, limits.input_max)
    resting = np.tile(rest, (len(goals), 1))
    actions = resting
    states = np.tile(np.clip(problem.cost.state_target, low, high), (len(goals), 1))
    passed = []
    changes = []
    with np.errstate(all="ignore"):
        for _ in range(problem.mpc.horizon):
            actions = np.clip(goals, actions - limits.input_step, actions + limits.input_step)
            coasting = predict(states, resting)
            push = predict(states, actions) - coasting
            room = np.where(push > 0, high, low) - coasting
            shares = np.where(push != 0, room / push, 1.0).min(axis=1, keepdims=True)
            after = np.clip(coasting + np.clip(shares, 0.0, 1.0) * push, low, high)
            after = np.where(np.isfinite(after), after, states)
            passed.append(states)
            changes.append(after - states)
            states = after
    return np.vstack(passed), np.vstack(changes) / problem.sample_time


def _limits_without_walls(problem: Problem) -> tuple[Array, Array]:
    """Return the states' lower and upper limits, but none for those that are a Path's position."""
    assert problem.signals.trajectory is not None
    is_position = [field in POSE_FIELDS[:3] for field in problem.signals.trajectory.fields]
    low = np.where(is_position, -np.inf, problem.limits.state_min)
    high = np.where(is_position, np.inf, problem.limits.state_max)
    return low, high


def _extreme_inputs(rest: Array, low: Array, high: Array) -> Array:
    """Return `rest` with one or two inputs at a limit, in every way. Shape (ways, m).

    Pairs are needed where one input only steers what another drives.
    """
    ends = [(index, limit[index]) for index in range(len(rest)) for limit in (low, high)]
    rows = []
    for (first, first_value), (second, second_value) in combinations_with_replacement(ends, 2):
        row = rest.copy()
        row[first] = first_value
        row[second] = second_value
        rows.append(row)
    return np.unique(rows, axis=0)
