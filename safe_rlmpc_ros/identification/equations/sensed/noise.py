"""An estimate of W from logs that do not show w itself.

A sensor's error hides a small w, and a hidden state shows only its sum over several samples. So W
holds three things: the smoothed w, any single push that stands out, and a white noise as large as
the logs cannot rule out.
"""

from dataclasses import replace

import numpy as np
from scipy.ndimage import maximum_filter1d

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.identification.equations.sensed.descent import Descent, Fit
from safe_rlmpc_ros.identification.equations.sensed.kalman import Adjoint, Filter

PEAK = 4.0  # the half-width of W, in standard deviations of that white noise
REJECTED = 4.5  # the loss of log-likelihood at which a noise is ruled out: three standard errors
BISECTIONS = 6
WIDEST = 0.25  # a noise is not searched beyond this share of half the state's range

STANDS_OUT = 6.0  # standard errors at which a single push counts as seen
ONE_EVENT = 41  # samples within which only the best explanations of an outlier count


def sizes_of_w(descent: Descent, fit: Fit) -> tuple[Array, Array]:
    """Return the smoothed |w| from each sample on, and that of single pushes. Shapes (N, n)."""
    kalman = descent.kalman
    adjoint = kalman.adjoint(descent.runs, fit.track, fit.track.innovations)
    slopes = fit.track.slopes.reshape(len(descent.runs), kalman.size, kalman.size)
    effects = slopes[:, kalman.n :, : kalman.n]
    smoothed = _smoothed_w(descent, fit, adjoint, effects)
    declared = np.einsum(
        "kji,j->ki", np.abs(effects), kalman.motion.width[kalman.motion.varying] / 2
    )
    pushes = _single_pushes(adjoint, kalman)[:, kalman.w_terms] - declared
    own = kalman.motion.own
    return np.abs(smoothed[:, :own]), np.maximum(pushes[:, :own], 0.0)


def _single_pushes(adjoint: Adjoint, kalman: Filter) -> Array:
    """Return the size of each random term, if it alone caused an outlier. Shape (N, terms).

    The smoother would spread such a push over several samples, and so make it too small.
    """
    information = np.maximum(adjoint.information, 1e-100)
    scores = np.abs(adjoint.slopes) / np.sqrt(information)
    # While a body sticks, a push on it has next to no effect, and any size would fit.
    scores[information < 0.25 * information.mean(axis=0)] = 0.0
    scores[:, kalman.motor_terms] = 0.0
    best = maximum_filter1d(scores.max(axis=1), ONE_EVENT)[:, None]
    is_seen = (scores > STANDS_OUT) & (scores > 0.98 * best)
    return np.where(is_seen, np.abs(adjoint.slopes) / information, 0.0)


def _smoothed_w(descent: Descent, fit: Fit, adjoint: Adjoint, effects: Array) -> Array:
    """Return the likeliest w from each sample on, shape (N, n).

    It includes whatever the disturbances would have to do beyond their declared ranges.
    `effects` is the next state's slope in each of them, shape (N, varying, n).
    """
    kalman = descent.kalman
    motion = kalman.motion
    runs = descent.runs
    terms = adjoint.slopes * fit.noise.by_sample(kalman) ** 2
    w = terms[:, kalman.w_terms]
    if not len(motion.varying):
        return w
    slow = (adjoint.start * kalman.first_deviations**2)[:, kalman.n :]
    steps = terms[:, kalman.slow_terms]
    for k in np.flatnonzero(~runs.is_first):
        slow[k] = kalman.memory * slow[k - 1] + steps[k - 1]
    values = fit.z[motion.varying] + slow + terms[:, kalman.white_terms]
    excess = values - np.clip(values, motion.low[motion.varying], motion.high[motion.varying])
    return w + np.einsum("kji,kj->ki", effects, excess) * ~runs.is_last[:, None]


def unrefuted_noise(descent: Descent, fit: Fit) -> tuple[Array, Array]:
    """Return the half-widths of the largest white w that the runs allow, one state at a time.

    Returns:
        The half-widths, shape (n,), and whether the runs bound each at all. Where they do not,
        the half-width is zero.
    """
    kalman = descent.kalman
    first = kalman.w_terms.start
    widest = WIDEST * kalman.motion.region.half_range

    def is_rejected(state: int, deviation: float) -> bool:
        deviations = fit.noise.deviations.copy()
        deviations[first + state] = deviation
        track = descent.at(fit.z, replace(fit.noise, deviations=deviations), fit.starts).track
        return track.cost > fit.track.cost + REJECTED

    bounds = np.zeros(kalman.motion.own)
    for state in range(len(bounds)):
        low = fit.noise.deviations[first + state]
        high = max(widest[state], 10 * low)
        if not is_rejected(state, high):
            continue
        for _ in range(BISECTIONS):
            middle = np.sqrt(low * high)
            if is_rejected(state, middle):
                high = middle
            else:
                low = middle
        bounds[state] = PEAK * high
    return bounds, bounds > 0
