"""Least squares for s+ = A s + B a + offset + w, and whether the data can support it."""

from collections.abc import Sequence

import numpy as np

from safe_rlmpc_ros.arrays import Array, frozen
from safe_rlmpc_ros.identification.residuals import rounding
from safe_rlmpc_ros.logs.transitions import Transitions
from safe_rlmpc_ros.problem.model import LinearModel

# An angle has no effect on the motion if leaving it out raises no variance by more than this share.
NO_EFFECT = 0.05


def fit_model(data: Transitions, cyclic: Sequence[int] = ()) -> LinearModel:
    """Return the least-squares model. Centring and scaling make it indifferent to units.

    The states at `cyclic` have no effect on the motion: their columns of A are the identity's.
    """
    regressors, centre, scale = _standardised(data)
    n = data.states.shape[1]
    is_cyclic = np.isin(np.arange(n), cyclic)
    regressors[:, list(cyclic)] = 0.0
    scale[list(cyclic)] = np.inf
    responses = data.next_states - data.states * is_cyclic
    mean_response = responses.mean(axis=0)
    solution = np.linalg.lstsq(regressors, responses - mean_response, rcond=None)[0]
    gains = (solution / scale[:, None]).T
    A = gains[:, :n] + np.diag(is_cyclic)
    B = gains[:, n:]
    offset = mean_response - gains @ centre
    return LinearModel(frozen(A), frozen(B), frozen(offset))


def cyclic_angles(data: Transitions, angles: Sequence[int]) -> list[int]:
    """Return those of `angles` on which the motion does not depend, as far as the data tell.

    A fit would give such an angle some tiny effect, and the model would then hold for one turn.
    """

    def variances(cyclic: Sequence[int]) -> Array:
        return data.residuals(fit_model(data, cyclic)).var(axis=0) + rounding(data) ** 2

    if not angles:
        return []
    # One useless regressor takes about 1 / N of the variance by chance.
    allowed = (1 + NO_EFFECT + 10 / len(data)) * variances(())
    return [angle for angle in angles if (variances([angle]) <= allowed).all()]


def independent_share(data: Transitions) -> Array:
    """Return the share of each state's and input's spread that the others do not explain.

    It is 0 for a constant signal, or an input that is a fixed feedback of the states, and 1 for an
    independent one. The error of that signal's column of [A B] grows as its inverse.

    Returns:
        Shape (n + m,).
    """
    regressors, _, _ = _standardised(data)
    triangle = np.linalg.qr(regressors, mode="r") / np.sqrt(len(data))
    _, singular_values, Vt = np.linalg.svd(triangle)
    variance_inflation = ((Vt / np.maximum(singular_values, 1e-14)[:, None]) ** 2).sum(axis=0)
    return 1 / np.sqrt(variance_inflation)


def _standardised(data: Transitions) -> tuple[Array, Array, Array]:
    """Return the rows (s, a) with zero mean and unit variance, and the mean and scale used."""
    regressors = np.hstack([data.states, data.actions])
    centre = regressors.mean(axis=0)
    spread = regressors.std(axis=0)
    # The mean of a constant is off by rounding, which scaling would turn into a signal.
    scale = np.where(spread > 1e-11 * np.abs(centre), spread, np.inf)
    return (regressors - centre) / scale, centre, scale
