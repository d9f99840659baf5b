"""The torque balance over windows of a run, as linear bounds on the unknowns.

The mean of τ = Y(q, v, a) π + friction + disturbance over a window is linear in the unknowns. In
that mean, the noise of a differenced speed cancels but for the window's two ends.
"""

import zlib
from dataclasses import dataclass

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.arm.learning.runs import Run
from safe_rlmpc_ros.mpc.arm.mpc import Arm
from safe_rlmpc_ros.mpc.arm.tracking.feedback import speed_noise
from safe_rlmpc_ros.mpc.arm.tracking.loads import Loads

# In seconds: a window's length, and the mean time between the starts of two.
WINDOW_TIME = 0.3
SPACING = 0.08
# In rad/s or m/s. Below this speed, dry friction may be anything within its bound.
STICKING_SPEED = 0.1
# The encoders' effect on a window is linearised at this many of its samples, and then widened.
PROBES = 4
NOISE_MARGIN = 1.5


@dataclass(frozen=True, eq=False)
class Strips:
    """|rows θ - values| <= tolerances, for the unknowns θ."""

    rows: Array
    values: Array
    tolerances: Array


def strips_of(arm: Arm, run: Run, least: Array, most: Array) -> list[Strips]:
    """Return one set of n strips for each window of a run, given the ranges so far."""
    robot = arm.robot
    dynamics = arm.model.dynamics
    n = len(robot.joints)
    period = arm.grid.sample_time
    length = max(round(WINDOW_TIME / period), 2)
    starts = _window_starts(run, length, max(round(SPACING / period), 1))
    if not starts:
        return []
    loads = Loads(robot, least, most)
    positions = run.states[:, :n]
    velocities = run.states[:, n : 2 * n]
    if robot.velocity_error is None:
        velocities = np.gradient(positions, period, axis=0)
    # With a delay, the oldest pending command acts.
    torques = run.states[:-1, 2 * n : 3 * n] if run.states.shape[1] > 2 * n else run.commands
    middles = (positions[:-1] + positions[1:]) / 2
    speeds = (velocities[:-1] + velocities[1:]) / 2
    accelerations = np.diff(velocities, axis=0) / period
    regressors = dynamics.regressors(middles, speeds, accelerations)
    known = regressors @ dynamics.parameters(np.append(np.zeros(4), loads.payload[4:]))
    payload = regressors @ dynamics.payload_map
    noise = speed_noise(robot, period)
    is_sliding = np.minimum(velocities[:-1], velocities[1:]) > STICKING_SPEED + noise
    is_sliding |= np.maximum(velocities[:-1], velocities[1:]) < -STICKING_SPEED - noise

    strips = []
    for start in starts:
        window = slice(start, start + length)
        slopes = payload[window].mean(axis=0)
        directions = (np.sign(speeds[window]) * is_sliding[window]).mean(axis=0)
        sticking = (~is_sliding[window]).mean(axis=0) * most[4 : 4 + n]
        probes = np.linspace(start, start + length - 1, PROBES).astype(int)
        motion = np.array([middles[probes], speeds[probes], accelerations[probes]])
        tolerances = robot.disturbance + sticking + noise * most[4 + n :]
        tolerances += np.abs(slopes[:, 4:]) @ loads.payload_doubt[4:]
        tolerances += _noise_effect(arm, loads, motion, length * period)
        rows = np.hstack([slopes[:, :4], np.diag(directions), np.diag(speeds[window].mean(axis=0))])
        strips.append(Strips(rows, (torques[window] - known[window]).mean(axis=0), tolerances))
    return strips


def _window_starts(run: Run, length: int, spacing: int) -> list[int]:
    """Choose windows by their content, so that the supervisor finds the learner's among its own.

    The run's first and last transitions are left out, since a speed there may be one-sided.
    """
    starts = range(1, len(run.commands) - length)
    content = np.hstack([run.states[:-1], run.commands])
    return [start for start in starts if zlib.crc32(content[start].tobytes()) % spacing == 0]


def _noise_effect(arm: Arm, loads: Loads, motion: Array, duration: float) -> Array:
    """Return how far the encoders' errors can move a window's mean torque, shape (n,).

    `motion` holds the positions, speeds and accelerations at the probes, shape (3, probes, n).
    """
    robot = arm.robot
    dynamics = arm.model.dynamics
    n = len(robot.joints)
    noise = speed_noise(robot, arm.grid.sample_time)
    errors = np.concatenate([robot.position_error, noise, noise / duration])
    probes = motion.swapaxes(0, 1).reshape(PROBES, 1, 3 * n)
    moved = (probes + np.vstack([np.diag(errors), np.zeros(3 * n)])).reshape(-1, 3 * n)
    regressors = dynamics.regressors(*np.split(moved, 3, axis=1)).reshape(PROBES, 3 * n + 1, n, -1)
    changes = regressors[:, :-1] - regressors[:, -1:]
    effects = changes @ dynamics.parameters(loads.payload)
    sizes = np.abs(effects) + loads.reach(changes @ dynamics.payload_map)
    direct = sizes[:, : 2 * n].sum(axis=1).mean(axis=0)
    # Summed by parts, a speed's error counts at both ends, and as far as the inertia changes.
    ends = (sizes[0, 2 * n :] + sizes[-1, 2 * n :]).sum(axis=0)
    between = np.abs(np.diff(effects[:, 2 * n :], axis=0)).sum(axis=(0, 1))
    return ends + NOISE_MARGIN * (direct + between)
