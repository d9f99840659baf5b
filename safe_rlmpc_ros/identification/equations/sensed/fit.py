"""The unknowns and a noise set from recordings of `sensors`, and what to tell the user."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import LogError
from safe_rlmpc_ros.identification.equations.estimate import (
    bound_warnings,
    range_warnings,
    with_ranges,
)
from safe_rlmpc_ros.identification.equations.sensed import findings
from safe_rlmpc_ros.identification.equations.sensed.descent import Descent, Fit
from safe_rlmpc_ros.identification.equations.sensed.estimate import estimate
from safe_rlmpc_ros.identification.equations.sensed.motion import Motion
from safe_rlmpc_ros.identification.equations.sensed.noise import sizes_of_w, unrefuted_noise
from safe_rlmpc_ros.identification.equations.sensed.runs import SHORTEST, Runs
from safe_rlmpc_ros.identification.result import Identification
from safe_rlmpc_ros.logs.recording import Recording
from safe_rlmpc_ros.problem.equations.integration import Region
from safe_rlmpc_ros.problem.equations.lagged import LaggedEquations
from safe_rlmpc_ros.problem.equations.model import EquationModel
from safe_rlmpc_ros.problem.equations.motors import region_with_motors
from safe_rlmpc_ros.problem.schema import Problem

FIT_SAMPLES = 12_000  # at most, in the fit
MIN_TRANSITIONS = 20
MIN_TRANSITIONS_EACH = 5  # on top of that, for each unknown and each state


def identify_from_sensors(
    recordings: Sequence[Recording], problem: Problem, given_noise: Array
) -> Identification:
    """Fit the unknowns of equations to what the sensors measured, and estimate a noise set.

    Args:
        recordings: The logs, in the order of `sensors`.
        problem: A problem with equations, and `sensors` or `model.lag`.
        given_noise: The half-widths of the problem file's W, shape (n,), or zeros if it has none.

    Raises:
        LogError: If the logs are too short, or no filter follows them.
    """
    model = cast(EquationModel, problem.model)
    n = len(problem.states)
    source = ", ".join(recording.source for recording in recordings)
    everything = Runs.of(recordings, problem.delay)
    needed = MIN_TRANSITIONS + MIN_TRANSITIONS_EACH * (n + len(model.unknowns))
    if everything.transitions < needed:
        raise LogError(
            f"{source}: {everything.transitions} transitions in runs of {SHORTEST} samples or more "
            f"are too few: with hidden states, this model needs {needed}"
        )
    if model.equations.has_lag:
        motion = Motion(LaggedEquations.of(model.equations), region_with_motors(problem))
    else:
        motion = Motion(model.equations, Region(*problem.limits.box, problem.cost.target, n))
    runs = everything.at_most(FIT_SAMPLES, stretches=12)
    found = estimate(motion, runs, problem)
    if found is None:
        raise LogError(
            f"{source}: no unknowns were found for which the equations follow the logs with finite "
            "states. Check the units, and give each hidden state limits that it stays near."
        )
    descent = found.descent
    fit = found.fit
    ranges = found.ranges

    smoothed, pushes = sizes_of_w(descent, fit)
    w = np.maximum(smoothed, pushes)
    innovations = fit.track.innovations
    if len(runs) < len(everything):
        w, innovations = _scanned(descent, fit, everything)
    unrefuted, is_bounded = unrefuted_noise(descent, fit)
    floor = np.maximum(w.max(axis=0), unrefuted)
    noise = (1 + problem.noise.margin) * floor
    is_hidden = np.isin(np.arange(n), descent.kalman.hidden)
    is_kept = is_hidden & (given_noise > noise)
    worst = w.argmax(axis=0)
    extremes = tuple(recordings[everything.logs[k]].place(everything.samples[k]) for k in worst)
    undetermined = [*ranges.unexcited, *(i for group in ranges.confounded for i in group)]
    warnings = [
        *bound_warnings(motion, fit.z, replace(ranges, unexcited=undetermined)),
        *range_warnings(motion, ranges, found.ambiguous),
        *findings.timing(problem, found.lateness),
        *findings.sensors(problem, descent, fit),
        *findings.correlations(problem, fit.track.innovations),
        *findings.outliers(problem, recordings, everything, innovations),
        *findings.coverage(runs, everything),
        *findings.noise(problem, is_kept),
    ]
    doubts = [
        *findings.unbounded(problem, ~is_bounded & ~is_kept),
        *findings.unexplained(problem, descent, fit, smoothed),
    ]
    return Identification(
        model=replace(model, equations=with_ranges(model.equations, fit.z, ranges)),
        noise=np.where(is_kept, given_noise, noise),
        transitions=runs.transitions,
        score=None,
        extremes=extremes,
        warnings=tuple(warnings),
        floor=floor,
        doubts=tuple(doubts),
        is_estimated=True,
    )


def _scanned(descent: Descent, fit: Fit, everything: Runs) -> tuple[Array, Array]:
    """Return |w| and the innovations for all samples, filtered a piece at a time."""
    sizes = []
    innovations = []
    for piece in everything.pieces(FIT_SAMPLES):
        local = descent.on(piece)
        first_pass = local.with_better_noise(local.at(fit.z, fit.noise.elsewhere()))
        followed = local.with_better_noise(first_pass)
        if not np.isfinite(followed.track.cost):
            raise LogError(
                "the fitted equations give no finite states on a part of the logs. Look for a "
                "sample that is far out of range, and leave it out with --exclude."
            )
        sizes.append(np.maximum(*sizes_of_w(local, followed)))
        innovations.append(followed.track.innovations)
    return np.vstack(sizes), np.vstack(innovations)
