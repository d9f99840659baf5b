"""Least squares for s+ = A s + B a + offset + w, and whether the data can support it."""

import numpy as np

from safe_rlmpc_ros.arrays import Array, frozen
from safe_rlmpc_ros.logs.transitions import Transitions
from safe_rlmpc_ros.problem.system import Model


def fit_model(data: Transitions) -> Model:
    """Return the least-squares model. Centring and scaling make it indifferent to units."""
    regressors, centre, scale = _standardised(data)
    target = data.next_states.mean(axis=0)
    solution = np.linalg.lstsq(regressors, data.next_states - target, rcond=None)[0]
    gains = (solution / scale[:, None]).T
    n = len(target)
    return Model(frozen(gains[:, :n]), frozen(gains[:, n:]), frozen(target - gains @ centre))


def own_variation(data: Transitions) -> Array:
    """Return the share of each state's and input's spread that the others do not explain.

    It is 0 for a constant signal, or an input that is a fixed feedback of the states, and 1 for an
    independent one. The error of that signal's column of [A B] grows as its inverse.

    Returns:
        Shape (n + m,).
    """
    regressors = _standardised(data)[0]
    _, sizes, axes = np.linalg.svd(np.linalg.qr(regressors, mode="r") / np.sqrt(len(data)))
    return 1 / np.sqrt(((axes / np.maximum(sizes, 1e-14)[:, None]) ** 2).sum(axis=0))


def _standardised(data: Transitions) -> tuple[Array, Array, Array]:
    regressors = np.hstack([data.states, data.actions])
    centre, spread = regressors.mean(axis=0), regressors.std(axis=0)
    # The mean of a constant is off by rounding, which scaling would turn into a signal.
    scale = np.where(spread > 1e-11 * np.abs(centre), spread, np.inf)
    return (regressors - centre) / scale, centre, scale
