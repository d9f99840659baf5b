"""How far the true unknowns can be from a fit to sensors, and which the logs do not determine.

The innovations take the place of the residuals in `equations.ranges`. But they also depend on what
the filter assumes: its gains, each run's first state, and the timing of the inputs. Whatever a
change of those can imitate is no evidence on the unknowns, and is projected out first. Otherwise
the scale of a hidden state, which no log shows, would seem to follow from the assumed noise.
"""

from dataclasses import replace

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.identification.equations.ranges import (
    SIGMAS,
    STRETCHES,
    Ranges,
    confounded_columns,
    variance_of_sum,
)
from safe_rlmpc_ros.identification.equations.sensed.descent import Fit
from safe_rlmpc_ros.identification.equations.sensed.kalman import Filter
from safe_rlmpc_ros.identification.equations.sensed.runs import Runs

NUDGE = 1e-5  # the relative step of the finite differences
# No range is narrower than this share of the value, each way: an error of the equations that an
# unknown can absorb leaves no trace in the innovations.
LEAST_DOUBT = 0.005


def ranges_around(kalman: Filter, runs: Runs, fit: Fit) -> Ranges:
    """Return the range of each constant unknown, within its first one."""
    motion = kalman.motion
    low = motion.low.copy()
    high = motion.high.copy()
    innovations = fit.track.innovations
    columns = [_unknown_slope(kalman, runs, fit, index) for index in motion.fitted.tolist()]
    columns += [*_gain_slopes(kalman, runs, fit), _timing_slope(kalman, runs, fit)]
    slopes = _without_starts(kalman, runs, fit, np.stack(columns, axis=-1))
    slopes = slopes.reshape(innovations.size, -1)

    # The mean of an unknown that changes is fitted, but gets no range.
    is_constant = np.zeros(slopes.shape[1], dtype=bool)
    is_constant[: len(motion.fitted)] = np.isin(motion.fitted, motion.constant)
    J = _outside(slopes[:, ~is_constant], slopes[:, is_constant])
    norms = np.linalg.norm(J, axis=0)
    is_excited = norms > SIGMAS
    excited = motion.constant[is_excited]
    unexcited = motion.constant[~is_excited].tolist()
    if not len(excited):
        return Ranges(low, high, unexcited=unexcited, confounded=[])
    norms = norms[is_excited]
    _, singular_values, Vt = np.linalg.svd(J[:, is_excited] / norms, full_matrices=False)
    is_confounded, groups = confounded_columns(singular_values, Vt, norms)

    # The first ranges, which are of unit width here, bound what the logs leave open.
    _, singular_values, Vt = np.linalg.svd(J, full_matrices=False)
    covariance = (Vt.T / (singular_values**2 + 1)) @ Vt
    gains = -(J @ covariance).reshape(*innovations.shape, -1)
    finer = Filter(motion, kalman.sensed, 2 * kalman.steps)
    integration_error = finer.replay(runs, fit.starts, fit.z, fit.track) - innovations
    for i in np.flatnonzero(is_excited)[~is_confounded]:
        index = motion.constant[i]
        gain = gains[..., i]
        terms = (gain * innovations).sum(axis=1)
        variance = max(covariance[i, i], variance_of_sum(terms[:, None])[0])
        bias = max(_worst_bias(kalman, runs, fit, gain), _memory_bias(runs, innovations, gain))
        bias += np.abs(covariance[i]).sum() + 2 * abs(np.vdot(gain, integration_error))
        bias = max(bias, LEAST_DOUBT * abs(fit.z[index]) / motion.width[index])
        # The direction in which the other unknowns best hide a change of this one.
        valley = np.zeros(len(low))
        valley[motion.constant] = covariance[i] / covariance[i, i] * motion.width[motion.constant]
        for side, ends in ((-1, low), (1, high)):
            distance = bias + SIGMAS * np.sqrt(variance) + max(side * terms.sum(), 0.0)
            # J holds only near the fit, so go on until the filter itself confirms that distance.
            # If it never does, the given end of the range stays.
            for stretch in STRETCHES:
                z = np.clip(fit.z + side * stretch * distance * valley, motion.low, motion.high)
                if z[index] == ends[index]:
                    break
                moved = kalman.replay(runs, fit.starts, z, fit.track)
                if side * np.vdot(gain, innovations - moved) >= distance:
                    ends[index] = z[index]
                    break
    confounded = [excited[group].tolist() for group in groups]
    return Ranges(low, high, unexcited=unexcited, confounded=confounded)


def lateness_of(kalman: Filter, runs: Runs, fit: Fit) -> float:
    """Return by how many samples the inputs seem to act later, or zero if that is not clear."""
    columns = [_unknown_slope(kalman, runs, fit, index) for index in kalman.motion.fitted.tolist()]
    columns.append(_timing_slope(kalman, runs, fit))
    slopes = np.stack(columns, axis=-1).reshape(-1, len(columns))
    timing = _outside(slopes[:, :-1], slopes[:, -1])
    terms = timing * fit.track.innovations.ravel()
    variance = max(timing @ timing, variance_of_sum(terms[:, None])[0])
    if terms.sum() ** 2 <= 9 * variance:
        return 0.0
    return float(-terms.sum() / (timing @ timing))


def _difference(above: Array, below: Array, step: float) -> Array:
    """Return a difference quotient. A sample at which it is not finite says nothing."""
    return np.nan_to_num((above - below) / step, posinf=0.0, neginf=0.0)


def _unknown_slope(kalman: Filter, runs: Runs, fit: Fit, index: int) -> Array:
    """Return the innovations' slope in one unknown, in units of its first range."""
    width = kalman.motion.width[index]
    nudge = np.zeros(len(fit.z))
    nudge[index] = NUDGE * np.clip(abs(fit.z[index]), 1e-3 * width, width)
    above = kalman.replay(runs, fit.starts, fit.z + nudge, fit.track)
    below = kalman.replay(runs, fit.starts, fit.z - nudge, fit.track)
    return _difference(above, below, 2 * nudge[index] / width)


def _gain_slopes(kalman: Filter, runs: Runs, fit: Fit) -> list[Array]:
    """Return the slopes in the gains that a change of a hidden state's coordinate would move."""
    gains = fit.track.gains.reshape(len(runs), len(kalman.sensed), kalman.size)
    sizes = np.maximum(np.abs(gains).mean(axis=(0, 1)), 1e-100)
    slopes = []
    for target in range(kalman.n):
        for source in [*kalman.sensed, target] if target in kalman.hidden else [target]:
            changed = gains.copy()
            changed[..., target] += NUDGE * sizes[target] / sizes[source] * gains[..., source]
            track = replace(fit.track, gains=changed.reshape(len(runs), -1))
            moved = kalman.replay(runs, fit.starts, fit.z, track)
            slopes.append(_difference(moved, fit.track.innovations, NUDGE))
    return slopes


def _timing_slope(kalman: Filter, runs: Runs, fit: Fit) -> Array:
    """Return the slope in a further delay of the inputs, in samples."""
    moved = kalman.replay(runs.delayed(NUDGE), fit.starts, fit.z, fit.track)
    return _difference(moved, fit.track.innovations, NUDGE)


def _without_starts(kalman: Filter, runs: Runs, fit: Fit, slopes: Array) -> Array:
    """Remove from `slopes`, shape (N, sensors, columns), what other first states can imitate."""
    if not kalman.hidden:
        return slopes
    columns = []
    for index in kalman.hidden:
        starts = fit.starts.copy()
        starts[:, index] += NUDGE * kalman.first_deviations[index]
        moved = kalman.replay(runs, starts, fit.z, fit.track)
        columns.append(_difference(moved, fit.track.innovations, NUDGE))
    cuts = np.flatnonzero(runs.is_first)[1:]
    parts = []
    for own, part in zip(
        np.split(np.stack(columns, axis=-1), cuts), np.split(slopes, cuts), strict=True
    ):
        rest = _outside(own.reshape(-1, len(columns)), part.reshape(-1, part.shape[-1]))
        parts.append(rest.reshape(part.shape))
    return np.concatenate(parts)


def _outside(basis: Array, columns: Array) -> Array:
    """Return the part of each of `columns` that is orthogonal to those of `basis`."""
    unit = basis / np.maximum(np.linalg.norm(basis, axis=0), 1e-100)
    return columns - unit @ np.linalg.lstsq(unit, columns, rcond=1e-6)[0]


def _worst_bias(kalman: Filter, runs: Runs, fit: Fit, gain: Array) -> float:
    """Return how far the disturbances and the unknowns that change can move an estimate."""
    motion = kalman.motion
    if not len(motion.varying):
        return 0.0
    farthest = np.maximum(motion.high - fit.z, fit.z - motion.low)[motion.varying]
    slopes = kalman.adjoint(runs, fit.track, gain).slopes[:, kalman.white_terms]
    return float(np.abs(slopes).sum(axis=0) @ farthest)


def _memory_bias(runs: Runs, innovations: Array, gain: Array) -> float:
    """Return how far the part of each innovation that earlier ones predict can move an estimate.

    Such a part shows an error of the model, which does not average out.
    """
    bias = 0.0
    for window in (1, 4, 16):
        totals = np.cumsum(np.pad(innovations, ((window + 1, 0), (0, 0))), axis=0)
        earlier = (totals[window:-1] - totals[: -window - 1]) * ~runs.is_first[:, None]
        power = np.maximum((earlier**2).sum(axis=0), 1e-100)
        predicted = (earlier * innovations).sum(axis=0) / power * earlier
        bias = max(bias, float(np.abs((gain * predicted).sum(axis=1)).sum()))
    return bias
