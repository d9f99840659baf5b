"""Bounded nonlinear least squares on the residuals one sample ahead.

Each state is weighted by its own residuals' size, so the cost is the sum over the states of
log rms(residual): the likelihood of Gaussian noise of unknown sizes. No unit matters.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.identification.equations.prediction import Predictor
from safe_rlmpc_ros.logs.transitions import Transitions

SEARCH_ROWS = 1000
DRAWS = 48
STARTS = 5
REWEIGHTINGS = 6
EVALUATIONS = 50


@dataclass(frozen=True, eq=False)
class Fit:
    """A z without disturbances, its residuals, shape (N, n), and their rms `scale`, shape (n,)."""

    z: Array
    residuals: Array
    scale: Array

    @classmethod
    def at(cls, predictor: Predictor, data: Transitions, z: Array, least: Array) -> "Fit":
        """Evaluate z. No `scale` is below `least`, shape (n,)."""
        residuals = predictor.residuals(data, z)
        return cls(z, residuals, np.maximum(rms(residuals), least))

    @property
    def cost(self) -> float:
        """The negative log-likelihood of one transition. Infinite unless every prediction is."""
        return float(np.log(self.scale).sum()) if np.isfinite(self.scale).all() else np.inf


def rms(residuals: Array) -> Array:
    """Return each column's root mean square."""
    with np.errstate(over="ignore"):
        return np.sqrt((residuals**2).mean(axis=0))


def thinned(data: Transitions, count: int = SEARCH_ROWS) -> Transitions:
    """Return at most `count` transitions. They are drawn, since a stride can match a period."""
    if len(data) <= count:
        return data
    return data.rows(np.sort(np.random.default_rng(0).choice(len(data), count, replace=False)))


def local_fits(predictor: Predictor, data: Transitions, least: Array) -> list[Fit]:
    """Return the minima reached from the given values and from the best of some draws, best first.

    The list is empty if no start predicts finite states.
    """
    fitted = predictor.fitted
    points = np.tile(predictor.given, (DRAWS if len(fitted) else 0, 1))
    shares = np.random.default_rng(0).uniform(size=(len(points), len(fitted)))
    points[:, fitted] = predictor.low[fitted] + shares * predictor.width[fitted]
    draws = sorted((Fit.at(predictor, data, z, least) for z in points), key=lambda fit: fit.cost)
    finite = [fit.z for fit in draws if np.isfinite(fit.cost)]
    # The best draws tend to share a valley, so the starts are spread over the better half.
    starts = [predictor.given, *finite[:: DRAWS // (2 * STARTS)][:STARTS]]
    fits = [descend(predictor, data, z, least) for z in starts]
    return sorted((fit for fit in fits if np.isfinite(fit.cost)), key=lambda fit: fit.cost)


def descend(predictor: Predictor, data: Transitions, start: Array, least: Array) -> Fit:
    """Return the local minimum below `start`, or `start` itself if its cost is not finite."""
    fit = Fit.at(predictor, data, start, least)
    for _ in range(REWEIGHTINGS if len(predictor.fitted) and np.isfinite(fit.cost) else 0):
        last = fit
        fit = Fit.at(predictor, data, _weighted_minimum(predictor, data, fit), least)
        if np.abs(np.log(fit.scale / last.scale)).max() < 0.05:
            break
    return fit


def _weighted_minimum(predictor: Predictor, data: Transitions, start: Fit) -> Array:
    fitted = predictor.fitted
    low = predictor.low[fitted]
    width = predictor.width[fitted]
    # Each range becomes [1, 2], since SciPy sizes its first step by the distance from zero.
    given, first = (1 + (z[fitted] - low) / width for z in (predictor.given, start.z))

    def point(x: Array) -> Array:
        z = start.z.copy()
        z[fitted] = low + (x - 1) * width
        return z

    def errors(x: Array) -> Array:
        weighted = predictor.residuals(data, point(x)) / start.scale
        # A weak pull to the given values decides whatever the logs leave open.
        return np.append(weighted, x - given)

    def slopes(x: Array) -> Array:
        weighted = predictor.slopes(data, point(x), fitted) / start.scale[:, None]
        return np.vstack([-weighted.reshape(-1, len(x)), np.eye(len(x))])

    with np.errstate(all="ignore"):
        inside = np.clip(first, 1 + 1e-9, 2 - 1e-9)
        found = least_squares(errors, inside, slopes, (1, 2), ftol=1e-7, max_nfev=EVALUATIONS)
    return point(found.x)
