"""The lag and the largest error of each servo, for an arm with position or velocity commands."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.signal import lfilter

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import LogError
from safe_rlmpc_ros.identification.arm.findings import Findings, is_given, rounded
from safe_rlmpc_ros.logs.recording import Recording
from safe_rlmpc_ros.problem.parsing.document import Document
from safe_rlmpc_ros.problem.robot.description import POSITION
from safe_rlmpc_ros.problem.schema import Problem

# The shares of a mean delay that are tried as dead time. The rest is one first-order lag.
DEAD_SHARES = (0.0, 0.2, 0.4, 0.6, 0.8, 1.0)
# Lags are searched up to this many times the file's greatest.
SEARCH_FACTOR = 2.0
# A servo's start is unknown, so this many of the file's greatest lags are left out of each stretch.
FORGETTING_LAGS = 8
# Speeds are compared as means over this many seconds.
SPEED_WINDOW = 0.2
# A joint says nothing of its lag unless it moves this many times more than its error.
LEAST_MOTION = 10.0


def identify_servos(
    recordings: Sequence[Recording], problem: Problem, document: Document
) -> Findings:
    """Fit the logs, and return `servo.error` and any new range of the lag."""
    robot = problem.robot
    assert robot is not None
    longest = max(float(robot.lag.high.max()), problem.sample_time)
    skipped = math.ceil(FORGETTING_LAGS * longest / problem.sample_time) + problem.delay
    least = skipped + 2 * _speed_samples(problem)
    stretches = [
        (recording.actions[run], recording.states[run])
        for recording in recordings
        for run in np.split(np.arange(len(recording.times)), np.flatnonzero(~recording.follows))
        if len(run) > least
    ]
    if not stretches:
        raise LogError(
            f"the logs are too short, or too often broken: these servos need an unbroken stretch "
            f"of over {least * problem.sample_time:.3g} s. Record the arm in motion for a minute."
        )
    fits = [_fit(stretches, joint, skipped, longest, problem) for joint in range(len(robot.joints))]
    lags, largest, motion = np.array(fits).T

    count = sum(len(commands) - skipped for commands, _ in stretches)
    findings = Findings(lines=[f"least squares on {count:,} samples"])
    errors = (1 + problem.noise.margin) * largest
    is_still = motion <= LEAST_MOTION * largest
    if is_still.any():
        names = ", ".join(np.array(robot.joints)[is_still])
        findings.doubts.append(f"{names} hardly followed any command. Move every joint.")
        errors[is_still] = np.maximum(errors, robot.servo_error)[is_still]
        lags[is_still] = (robot.lag.low + robot.lag.high)[is_still] / 2
    keeps_range = is_given(document, "servo.lag") or is_still.any()
    given = robot.lag if keeps_range else None
    findings.set_range("servo.lag", lags, given, slack=problem.sample_time)
    findings.keys["servo.error"] = rounded(errors)
    findings.columns = {"lag": lags, "largest residual": largest, "error": errors}
    return findings


def _fit(
    stretches: list[tuple[Array, Array]], joint: int, skipped: int, longest: float, problem: Problem
) -> tuple[float, float, float]:
    """Return a joint's lag, its largest residual, and how far its commands range."""

    def residuals(lag: float, dead_share: float) -> Array:
        parts = [
            _misses(
                _response(commands[:, joint], lag, dead_share, problem), states[:, joint], problem
            )
            for commands, states in stretches
        ]
        return np.concatenate([part[skipped:] for part in parts])

    def misfit(lag: float, dead_share: float) -> float:
        return float(np.mean(residuals(lag, dead_share) ** 2))

    bounds = (0.0, SEARCH_FACTOR * longest)
    fits = {
        share: minimize_scalar(misfit, bounds=bounds, args=(share,), method="bounded")
        for share in DEAD_SHARES
    }
    share = min(fits, key=lambda each: fits[each].fun)
    lag = float(fits[share].x)
    motion = max(np.ptp(commands[:, joint]) for commands, _ in stretches)
    return lag, float(np.abs(residuals(lag, share)).max()), float(motion)


def _response(commands: Array, lag: float, dead_share: float, problem: Problem) -> Array:
    """Return the output at each sample of a dead time and a first-order lag, for held commands."""
    period = problem.sample_time
    samples = np.arange(len(commands))
    delayed = np.interp(samples - problem.delay - dead_share * lag / period, samples, commands)
    decay = math.exp(-period / max((1 - dead_share) * lag, 1e-9))
    return commands[0] + lfilter([0.0, 1 - decay], [1.0, -decay], delayed - commands[0])


def _misses(response: Array, positions: Array, problem: Problem) -> Array:
    """Return what the joint did beyond the response, in the unit of a command."""
    assert problem.robot is not None
    if problem.robot.command == POSITION:
        return positions - response
    period = problem.sample_time
    travel = period * (np.cumsum(response) - response / 2)
    drift = positions - travel
    width = _speed_samples(problem)
    return (drift[width:] - drift[:-width]) / (width * period)


def _speed_samples(problem: Problem) -> int:
    return max(round(SPEED_WINDOW / problem.sample_time), 1)
