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

SEARCH_ROWS = 1000  # transitions on which the search for a start runs
DRAWS = 48  # random values of the unknowns that it evaluates
STARTS = 5  # how many of those it descends from
REWEIGHTINGS = 6  # how often a descent may update the states' weights
EVALUATIONS = 50  # of the residuals, for each set of weights


@dataclass(frozen=True, eq=False)
class Fit:
    """A z without disturbances, its residuals, shape (N, n), and their rms `scale`, shape (n,)."""

    z: Array
    residuals: Array
    scale: Array

    @classmethod
    def at(cls, predictor: Predictor, data: Transitions, z: Array, negligible: Array) -> "Fit":
        """Evaluate z. No `scale` is below `negligible`, shape (n,)."""
        residuals = predictor.residuals(data, z)
        return cls(z, residuals, np.maximum(rms(residuals), negligible))

    @property
    def cost(self) -> float:
        """The negative log-likelihood of one transition, or infinity if a prediction fails."""
        return float(np.log(self.scale).sum()) if np.isfinite(self.scale).all() else np.inf


def rms(residuals: Array) -> Array:
    """Return each column's root mean square."""
    with np.errstate(over="ignore"):
        return np.sqrt((residuals**2).mean(axis=0))


def thinned(data: Transitions, count: int = SEARCH_ROWS) -> Transitions:
    """Return a random subset of at most `count` transitions. A stride could match a period."""
    if len(data) <= count:
        return data
    return data.rows(np.sort(np.random.default_rng(0).choice(len(data), count, replace=False)))


def local_fits(predictor: Predictor, data: Transitions, negligible: Array) -> list[Fit]:
    """Return the minima reached from the given values and from the best of some draws, best first.

    The list is empty if no start predicts finite states.
    """
    fitted = predictor.fitted
    points = np.tile(predictor.given, (DRAWS if len(fitted) else 0, 1))
    shares = np.random.default_rng(0).uniform(size=(len(points), len(fitted)))
    points[:, fitted] = predictor.low[fitted] + shares * predictor.width[fitted]
    draws = sorted(
        (Fit.at(predictor, data, z, negligible) for z in points), key=lambda fit: fit.cost
    )
    finite = [fit.z for fit in draws if np.isfinite(fit.cost)]
    # The best draws tend to share a valley, so the starts are spread over the better half.
    starts = [predictor.given, *finite[:: DRAWS // (2 * STARTS)][:STARTS]]
    fits = [descend(predictor, data, z, negligible) for z in starts]
    return sorted((fit for fit in fits if np.isfinite(fit.cost)), key=lambda fit: fit.cost)


def descend(predictor: Predictor, data: Transitions, start: Array, negligible: Array) -> Fit:
    """Return the local minimum below `start`, or `start` itself if its cost is not finite."""
    fit = Fit.at(predictor, data, start, negligible)
    if not len(predictor.fitted) or not np.isfinite(fit.cost):
        return fit
    for _ in range(REWEIGHTINGS):
        last = fit
        fit = Fit.at(predictor, data, _weighted_minimum(predictor, data, fit), negligible)
        if np.abs(np.log(fit.scale / last.scale)).max() < 0.05:
            break
    return fit


def _weighted_minimum(predictor: Predictor, data: Transitions, start: Fit) -> Array:
    """Return the z that minimises the residuals, with the states weighted as in `start`."""
    fitted = predictor.fitted
    low = predictor.low[fitted]
    width = predictor.width[fitted]
    # Each range becomes [1, 2], since SciPy scales its opening step by the distance from zero.
    given = 1 + (predictor.given[fitted] - low) / width
    initial = 1 + (start.z[fitted] - low) / width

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
        inside = np.clip(initial, 1 + 1e-9, 2 - 1e-9)
        found = least_squares(
            errors, inside, jac=slopes, bounds=(1, 2), ftol=1e-7, max_nfev=EVALUATIONS
        )
    return point(found.x)
