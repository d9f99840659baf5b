"""What a fit's residuals say: the noise set, and signs of an outlier or of a missing part."""

from collections.abc import Callable, Sequence

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.logs.recording import Recording
from safe_rlmpc_ros.logs.transitions import Transitions
from safe_rlmpc_ros.problem.schema import Outline

CORRELATED = 0.3  # the autocorrelation above which residuals are called dependent
LAGS = 10  # how many lags of it are looked at
OUTLIER = 5.0  # a residual this many times the 99th percentile is pointed out
OTHER_DELAYS = 3  # how many shorter and longer delays are tried
WORTH_ANOTHER_DELAY = 0.2  # the share by which another delay must shrink the residuals
NONE_HELD_OUT = "the logs' first part does not determine a model, so none was held out."


def noise_box(residuals: Array, margin: float) -> Array:
    """Return the half-widths, shape (n,), that keep the share `margin` around the residuals."""
    # Symmetric, as in learning: friction and slopes change sign with the motion.
    return (1 + margin) * np.abs(residuals).max(axis=0)


def rounding(data: Transitions) -> Array:
    """Return the size below which a residual is only rounding error, shape (n,)."""
    return 1e-11 * np.abs(data.next_states).max(axis=0)


def extremes_of(
    recordings: Sequence[Recording], data: Transitions, residuals: Array
) -> tuple[str, ...]:
    """Return, for each state, the words that name the sample with its largest residual."""
    worst = np.abs(residuals).argmax(axis=0)
    return tuple(recordings[data.logs[i]].place(data.samples[i]) for i in worst)


def residual_warnings(
    data: Transitions, residuals: Array, extremes: Sequence[str], outline: Outline
) -> list[str]:
    """Warn of residuals, shape (N, n), that are correlated, or whose bound one sample sets."""
    power = np.maximum((residuals**2).mean(axis=0), 1e-300)
    correlations = np.zeros((LAGS, len(power)))
    for lag in range(1, LAGS + 1):
        rows = data.chained(lag)
        covariance = (residuals[rows] * residuals[rows + lag]).sum(axis=0) / len(data)
        correlations[lag - 1] = covariance / power
    warnings = []
    for index in np.flatnonzero(np.sqrt(power) > rounding(data)).tolist():
        name = outline.states[index]
        lag = int(np.abs(correlations[:, index]).argmax())
        if abs(correlations[lag, index]) > max(CORRELATED, 4 / np.sqrt(len(data))):
            warnings.append(
                f"the residuals of {name} are far from independent: their correlation at lag "
                f"{lag + 1} is {correlations[lag, index]:.2f}, so the escape bound is optimistic. "
                "A state, a delay or a nonlinearity may be missing, or the sensor is noisy."
            )
        sizes = np.abs(residuals[:, index])
        rank = int(0.99 * (len(sizes) - 1))
        usual = np.partition(sizes, rank)[rank]
        if sizes.max() > OUTLIER * usual:
            warnings.append(
                f"{extremes[index]} sets the noise bound of {name} with a residual of "
                f"{sizes.max():.3g}, while 99% are within {usual:.3g}. It was kept. If it is a "
                "fault, leave it out with --exclude."
            )
    return warnings


def delay_warnings(
    recordings: Sequence[Recording], outline: Outline, spread_of: Callable[[Transitions], Array]
) -> list[str]:
    """Warn if another delay fits the logs clearly better.

    Args:
        recordings: The logs.
        outline: Gives the delay that was assumed.
        spread_of: Fits a model to transitions, and returns the size of its residuals, shape (n,).
    """
    errors = {}
    for delay in range(max(outline.delay - OTHER_DELAYS, 0), outline.delay + OTHER_DELAYS + 1):
        data = Transitions.of(recordings, delay)
        if delay == outline.delay or len(data) > 10 * (len(outline.states) + len(outline.inputs)):
            spread = np.maximum(spread_of(data), rounding(data))
            errors[delay] = float(np.log(spread + 1e-300).mean())
    best = min(errors, key=errors.__getitem__)
    gain = 1 - np.exp(errors[best] - errors[outline.delay])
    if gain < WORTH_ANOTHER_DELAY:
        return []
    return [f"with model.delay: {best}, the residuals are {gain:.0%} smaller."]
