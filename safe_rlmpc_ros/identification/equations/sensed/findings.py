"""The warnings of a fit to sensors. Each function returns a list, which is empty if all is well."""

from collections.abc import Sequence

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.identification.equations.sensed.descent import Descent, Fit
from safe_rlmpc_ros.identification.equations.sensed.runs import Runs
from safe_rlmpc_ros.identification.residuals import CORRELATED, LAGS, OUTLIER
from safe_rlmpc_ros.logs.recording import Recording
from safe_rlmpc_ros.problem.schema import Problem

LATE = 0.1  # samples by which the inputs' timing may be off without a warning
UNEXPLAINED = 0.7  # a fit is in doubt if w is this large beside the change that it predicts
EXACT = 1e-3  # a sensor's error below this share of its change in a sample is the fit's own


def timing(problem: Problem, lateness: float) -> list[str]:
    """Warn if the inputs seem to act `lateness` samples later than `model.delay` says."""
    if abs(lateness) < LATE:
        return []
    delay = max(problem.delay + round(lateness), 0)
    remedy = "Check the logs' clocks, or give model.lag a range that holds the motors' lag."
    if delay != problem.delay:
        remedy = f"Set model.delay: {delay}, and identify again."
    direction = "later" if lateness > 0 else "sooner"
    return [
        f"the inputs seem to act {abs(lateness):.1f} samples {direction} than the model has it. "
        f"The unknowns allow for that, and it widens the noise set. {remedy}"
    ]


def sensors(problem: Problem, descent: Descent, fit: Fit) -> list[str]:
    """Warn of each sensor whose fitted error has a larger standard deviation than its bound."""
    if not problem.sensors:
        return []
    deviations = fit.noise.deviations[descent.kalman.sensor_terms]
    allowed = np.maximum(problem.sensor_bounds, EXACT * descent.change[problem.sensed_indices])
    return [
        f"sensors.{problem.sensed[i]}.noise was kept at {problem.sensor_bounds[i]:g}, but the "
        f"error in the logs seems to have a standard deviation of {deviations[i]:.2g}. That key is "
        "the largest error: raise it, unless an outlier is to blame."
        for i in np.flatnonzero(deviations > allowed)
    ]


def correlations(problem: Problem, innovations: Array) -> list[str]:
    """Warn of whitened innovations, shape (N, sensors), that are far from independent."""
    warnings = []
    for name, series in zip(problem.sensed, innovations.T, strict=True):
        # Where an encoder rests the innovations are tiny and alike, which says nothing.
        power = max(series @ series, len(series))
        correlation = max(abs(series[lag:] @ series[:-lag]) / power for lag in range(1, LAGS + 1))
        if correlation > max(CORRELATED, 4 / np.sqrt(len(series))):
            warnings.append(
                f"the errors in predicting {name} are far from independent: their correlation is "
                f"{correlation:.2f}. A state or a term may be missing, or the sensor is coarse."
            )
    return warnings


def outliers(
    problem: Problem, recordings: Sequence[Recording], runs: Runs, innovations: Array
) -> list[str]:
    """Name the sample of each sensor's largest whitened innovation, if that stands out."""
    warnings = []
    for name, sizes in zip(problem.sensed, np.abs(innovations).T, strict=True):
        k = int(sizes.argmax())
        if sizes[k] > OUTLIER * max(np.quantile(sizes, 0.99), 1.0):
            warnings.append(
                f"{recordings[runs.logs[k]].place(runs.samples[k])} has a {name} that is "
                f"{sizes[k]:.0f} standard deviations from its prediction. It was kept. If it is a "
                "fault, leave it out with --exclude."
            )
    return warnings


def coverage(runs: Runs, everything: Runs) -> list[str]:
    """Say so if only a part of the logs was used."""
    if len(runs) == len(everything):
        return []
    return [
        f"the unknowns come from {runs.transitions:,} of {everything.transitions:,} transitions, "
        "among the busiest. The noise set comes from all."
    ]


def noise(problem: Problem, is_kept: Array) -> list[str]:
    """Say what the noise set rests on. `is_kept` marks the states that keep the file's bound."""
    hidden = [name for name in problem.states if name not in problem.sensed]
    if not problem.sensors:
        hidden = ["the motors' outputs"]
    reason = f"the logs do not hold {', '.join(hidden)}" if hidden else "the sensors' errors hide w"
    warning = (
        f"{reason}, so the noise set is an estimate, and no bound that was observed: brief pushes "
        "can be larger. model.disturbances is neither confirmed nor narrowed."
    )
    if is_kept.any():
        warning += f" The file's wider noise bound of {_listed(problem, is_kept)} was kept."
    return [warning]


def unbounded(problem: Problem, is_unbounded: Array) -> list[str]:
    """Warn of states, marked in `is_unbounded`, whose noise the sensors do not see."""
    if not is_unbounded.any():
        return []
    return [
        f"the logs do not show the noise of {_listed(problem, is_unbounded)}, so the bound that "
        "was written means nothing. Give one in noise.min and noise.max, or record more motion."
    ]


def unexplained(problem: Problem, descent: Descent, fit: Fit, w: Array) -> list[str]:
    """Warn of states whose motion is put down to the smoothed w, shape (N, n), for a large part."""
    kalman = descent.kalman
    states = fit.track.estimates[:, : kalman.n]
    predicted = kalman.motion.step(kalman.steps)(states, descent.runs.actions, fit.z)[0] - states
    change = np.linalg.norm(predicted[:, : kalman.motion.own], axis=0)
    is_unexplained = np.linalg.norm(w, axis=0) > UNEXPLAINED * change
    # A hidden state that the equations hold still, such as a load, is meant to move by its noise.
    is_unexplained &= np.isin(problem.states, problem.sensed) | (change > 0)
    if not is_unexplained.any():
        return []
    return [
        f"the equations hardly explain the motion of {_listed(problem, is_unexplained)}: noise has "
        "to do much of it. An input, its sign, a range or a state may be wrong, or the plant "
        "hardly moves."
    ]


def _listed(problem: Problem, is_listed: Array) -> str:
    return ", ".join(problem.states[i] for i in np.flatnonzero(is_listed))
