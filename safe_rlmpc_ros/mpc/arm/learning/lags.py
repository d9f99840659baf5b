"""Keeps the lags for which a servo's measured positions are within the bounds of `Lag`."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.arm.learning.runs import Run
from safe_rlmpc_ros.mpc.arm.mpc import Arm
from safe_rlmpc_ros.mpc.arm.tracking.lag import Lag
from safe_rlmpc_ros.problem.robot.defaults import LAGS_REMEMBERED
from safe_rlmpc_ros.problem.robot.description import VELOCITY

CELLS = 32
# In seconds. With velocity commands, the travel over this long is compared, so drift stays small.
TRAVEL_TIME = 0.3


def narrowed_lags(
    arm: Arm, runs: Sequence[Run], least: Array, most: Array
) -> tuple[Array, Array] | None:
    """Return the ranges, shapes (n,), without what the runs refute, or `None` if that is all."""
    edges = np.linspace(least, most, CELLS + 1).T
    is_kept = np.ones((len(least), CELLS), dtype=bool)
    for run in runs:
        commands, positions, tolerance = _signals(arm, run)
        for joint, ends in enumerate(edges):
            lag = arm.lag(ends[:-1], ends[1:])
            is_kept[joint] &= _fit(
                arm, lag, commands[:, joint], positions[:, joint], tolerance[joint], joint
            )
    if not is_kept.any(axis=1).all():
        return None
    joints = np.arange(len(least))
    last = CELLS - is_kept[:, ::-1].argmax(axis=1)
    return edges[joints, is_kept.argmax(axis=1)], edges[joints, last]


def _signals(arm: Arm, run: Run) -> tuple[Array, Array, Array]:
    """Return what the servos were told and what they did, and how far the two may differ."""
    robot = arm.robot
    period = arm.grid.sample_time
    positions = run.states[:-1, : len(robot.joints)]
    tolerance = robot.servo_error + robot.position_error
    if robot.command != VELOCITY:
        return run.commands, positions, tolerance
    commanded = period * (run.commands.cumsum(axis=0) - run.commands)
    span = math.ceil(TRAVEL_TIME / period)
    return (
        commanded[span:] - commanded[:-span],
        positions[span:] - positions[:-span],
        2 * tolerance + robot.servo_error * span * period,
    )


def _fit(
    arm: Arm, lag: Lag, commands: Array, positions: Array, tolerance: float, joint: int
) -> Array:
    """Say for each cell of `lag` whether it explains every sample that has a whole history."""
    period = arm.grid.sample_time
    memory = math.ceil((lag.dead_time + LAGS_REMEMBERED * lag.most[-1]) / period) + 2
    if len(commands) <= memory:
        return np.ones(CELLS, dtype=bool)
    # Column i holds the command of i samples before. Between samples, a straight line stands in.
    history = sliding_window_view(commands, memory + 1)[:, ::-1]
    slopes = (history[:, :-1] - history[:, 1:]) / period
    kinks = slopes[:, :-1] - slopes[:, 1:]
    kernel = lag.kernel(period * np.arange(1, memory)[:, None])
    whole, since = np.divmod(lag.centre, period)
    column = whole.astype(int)
    error = positions[memory:, None] - (history[:, column] - since * slopes[:, column])
    oldest = np.array(memory * period)
    robot = arm.robot
    span = min(robot.position.high[joint] - robot.position.low[joint], 2 * math.tau)
    forgotten = span * lag.share_older(oldest) + np.abs(slopes[:, -1:]) * lag.overdue(oldest)
    either_way = tolerance + lag.spread * np.abs(slopes[:, column]) + forgotten
    is_low = error < np.minimum(kinks, 0.0) @ kernel - either_way
    is_high = error > np.maximum(kinks, 0.0) @ kernel + either_way
    return ~(is_low | is_high).any(axis=0)
