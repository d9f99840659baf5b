"""How far the true unknowns can be from a fit, and which of them the logs do not determine.

Near the fit, residual_k = J_k (p - fit) + G_k d_k + w_k. With K the pseudo-inverse of J,

    p - fit = Σ K_k residual_k - Σ K_k G_k d_k - Σ K_k w_k.

The first sum is known. The second is bounded for the worst disturbances. The third is taken to be
within `SIGMAS` standard errors. Here states are in units of the fit's scale, and unknowns in units
of their first ranges.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.identification.equations.prediction import Predictor
from safe_rlmpc_ros.identification.equations.regression import Fit
from safe_rlmpc_ros.logs.transitions import Transitions

SIGMAS = 5.0
SINGULAR = 1e-8  # a singular value of J with unit columns counts as zero below this
MIN_INDEPENDENT_SHARE = 0.3  # how much of a column of J the other columns must leave unexplained
RELATED = 0.3  # the correlation above which two confounded estimates are in one group
STRETCHES = 1.05 * 1.25 ** np.arange(8)  # multiples of the linearised bound that are tried in turn


@dataclass(frozen=True, eq=False)
class Ranges:
    """Where the true z can be, and which unknowns keep their given range for want of data.

    Attributes:
        low: The lower end for each entry of z.
        high: The upper end.
        unexcited: Unknowns whose whole range moves the predictions by less than the noise does.
        confounded: Groups of unknowns whose effects the logs cannot tell apart.
    """

    low: Array
    high: Array
    unexcited: list[int]
    confounded: list[list[int]]


def ranges_around(predictor: Predictor, data: Transitions, fit: Fit) -> Ranges:
    """Return the range of each constant unknown, within its first one."""
    low = predictor.low.copy()
    high = predictor.high.copy()
    constant = predictor.constant
    if not len(constant):
        return Ranges(low, high, unexcited=[], confounded=[])
    slopes = predictor.slopes(data, fit.z, constant) / fit.scale[:, None]
    norms = np.sqrt((slopes**2).sum(axis=(0, 1)))
    is_excited = norms > SIGMAS
    excited = constant[is_excited]
    unexcited = constant[~is_excited]
    norms = norms[is_excited]
    if not len(excited):
        return Ranges(low, high, unexcited=unexcited.tolist(), confounded=[])

    columns = slopes[..., is_excited].reshape(-1, len(excited)) / norms
    U, singular_values, Vt = np.linalg.svd(columns, full_matrices=False)
    is_confounded, groups = confounded_columns(singular_values, Vt, norms)
    reciprocals = 1 / np.maximum(singular_values, SINGULAR)
    inverse = Vt.T * np.where(singular_values > SINGULAR, reciprocals, 0.0)
    inverse /= norms[:, None]
    covariance = inverse @ inverse.T
    # K, for residuals in the states' own units: shape (N, n, excited).
    gain = (U @ inverse.T).reshape(len(data), -1, len(excited)) / fit.scale[:, None]

    terms = np.einsum("kni,kn->ki", gain, fit.residuals)
    # An unknown that one sample decides leaves no residual there, so `terms` alone will not do.
    error = np.sqrt(np.maximum(np.diag(covariance), variance_of_sum(terms)))
    centre = predictor.rough(data, fit.z)
    bias = _worst_bias(predictor, data, fit.z, centre, gain, unexcited)
    # The residuals include the disturbances, so the two bounds overlap.
    bias = np.maximum(bias, _memory_bias(data, fit, gain))
    for i in np.flatnonzero(~is_confounded):
        # The direction in which the other unknowns best hide a change of this one.
        valley = np.zeros(len(low))
        valley[excited] = covariance[i] / covariance[i, i] * predictor.width[excited]
        for side, ends in ((-1, low), (1, high)):
            distance = bias[i] + SIGMAS * error[i] + max(side * terms[:, i].sum(), 0.0)
            # J holds only near the fit, so go on until the equations themselves confirm that
            # distance. If they never do, the given end of the range stays.
            for stretch in STRETCHES:
                z = fit.z + side * stretch * distance * valley
                z = np.clip(z, predictor.low, predictor.high)
                if z[excited[i]] == ends[excited[i]]:
                    break
                if side * np.vdot(gain[..., i], predictor.rough(data, z) - centre) >= distance:
                    ends[excited[i]] = z[excited[i]]
                    break
    confounded = [excited[group].tolist() for group in groups]
    return Ranges(low, high, unexcited=unexcited.tolist(), confounded=confounded)


def confounded_columns(
    singular_values: Array, Vt: Array, norms: Array
) -> tuple[Array, list[Array]]:
    """From the SVD of J / `norms`, return which columns the others hide, and in which groups."""
    inverse = Vt.T / np.maximum(singular_values, 1e-4 * SINGULAR)
    inflation = np.linalg.norm(inverse, axis=1)
    is_confounded = (SIGMAS * inflation / norms > 0.5) & (1 / inflation < MIN_INDEPENDENT_SHARE)
    correlation = np.abs(inverse @ inverse.T) / np.outer(inflation, inflation)
    np.fill_diagonal(correlation, 0.0)
    links = (correlation > RELATED) & np.outer(is_confounded, is_confounded)
    # One with a narrow range can be hidden by another that is still narrowed itself.
    alone = np.flatnonzero(is_confounded & ~links.any(axis=1))
    links[alone, correlation[alone].argmax(axis=1)] = True
    labels = connected_components(links, directed=False)[1]
    groups = [np.flatnonzero(labels == label) for label in np.unique(labels[is_confounded])]
    return is_confounded, groups


def variance_of_sum(terms: Array) -> Array:
    """Estimate the variance of the sum of each column of correlated terms, shape (N, columns).

    This is the largest of the Newey-West estimates over windows of 1, 2, 4, ... N / 4 samples.
    """
    count = len(terms)
    variance = np.zeros(terms.shape[1])
    totals = np.cumsum(terms - terms.mean(axis=0), axis=0)
    for window in (2**power for power in range(max(count // 4, 1).bit_length())):
        padded = np.pad(totals, ((window, window), (0, 0)))
        sums = padded[window:] - padded[:-window]
        # The fit has taken the terms' mean out, and with it a share of each window's sum.
        variance = np.maximum(variance, (sums**2).sum(axis=0) / window / (1 - window / count))
    return variance


def _memory_bias(data: Transitions, fit: Fit, gain: Array) -> Array:
    """Return how far the part of each residual that the last one predicts can move each estimate.

    The last residual has moved the state, and so J. That part therefore never averages out.
    """
    rows = data.chained(1)
    last = fit.residuals[rows]
    following = fit.residuals[rows + 1]
    correlation = (last * following).sum(axis=0) / len(data) / fit.scale**2
    return np.abs(np.einsum("kni,kn->ki", gain[rows + 1], correlation * last)).sum(axis=0)


def _worst_bias(
    predictor: Predictor, data: Transitions, z: Array, centre: Array, gain: Array, unexcited: Array
) -> Array:
    """Return how far the entries of z that are not in J can move each estimate, at worst."""
    bias = np.zeros(gain.shape[2])
    for index in (*predictor.varying, *unexcited):
        effects = []
        # Its ends, and not its slope: a load that changes may well be in a denominator.
        for end in (predictor.low, predictor.high):
            moved = np.where(np.arange(len(z)) == index, end, z)
            effects.append(np.einsum("kni,kn->ki", gain, predictor.rough(data, moved) - centre))
        at_low, at_high = np.abs(effects)
        bias += np.nansum(np.fmax(at_low, at_high), axis=0)
    return bias
