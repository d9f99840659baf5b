"""The cost of an episode as a Gaussian process in its parameters z and its context c.

    k = a k(z, z') (1 + b l) + d (1 + l) + noise,    l = k(c, c') + t't

The second term is what a context costs whatever the parameters. So a repeated task is compared
move by move, and a varied one along its trends t.
"""

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from safe_rlmpc_ros.arrays import Array

# The logarithms of a, z's length, the noise, b, d and c's length, for costs of deviation one:
# the mean and the deviation of their prior.
PRIOR = np.log([1.0, 5.0, 0.03, 0.3, 1.0, 1.5]), np.array([2.5, 0.8, 3.0, 1.5, 2.5, 1.0])
JITTER = 1e-6


class GaussianProcess:
    """Predicts the mean cost over some contexts. Its hyperparameters are the most probable ones.

    Args:
        points: Each episode's z, shape (count, size), in units of a first probe.
        contexts: Each one's c and t, both of shape (count, any).
        costs: With `errors`, their standard errors, shape (count,).
        shares: The weight of each one's context in what is predicted. They sum to 1.

    Attributes:
        noise: The deviation of one episode's cost.
    """

    def __init__(
        self,
        points: Array,
        contexts: tuple[Array, Array],
        costs: Array,
        errors: Array,
        shares: Array,
    ) -> None:
        self._points = points
        self._unit = float(costs.std()) or 1.0
        places, trends = contexts
        self._distances = cdist(points, points), cdist(places, places)
        trends = (trends - shares @ trends) / np.maximum(np.abs(trends).mean(axis=0), 1e-300)
        self._trend = trends @ trends.T
        self._values = (costs - costs.mean()) / self._unit
        self._variances = (errors / self._unit) ** 2
        bounds = np.transpose([PRIOR[0] - 4 * PRIOR[1], PRIOR[0] + 3 * PRIOR[1]])
        fit = minimize(self._surprise, PRIOR[0], method="L-BFGS-B", bounds=bounds, tol=1e-4)
        self._size, self._length, noise, share, _, length = np.exp(fit.x)
        self._factor = cho_factor(self._covariance(fit.x), lower=True)
        self._weights = cho_solve(self._factor, self._values)
        self.noise = self._unit * float(np.sqrt(noise + np.median(self._variances)))
        self._relevance = 1 + share * self._likeness(length) @ shares
        self._own = shares @ self._relevance

    def gain(self, points: Array, base: Array) -> tuple[Array, Array]:
        """Return how much less each of `points` costs than `base`, and the deviation of that."""
        similar = _matern(cdist(np.vstack([base, points]), self._points) / self._length)
        cross = self._size * (similar[0] - similar[1:]) * self._relevance
        apart = 1 - _matern(np.linalg.norm(points - base, axis=1) / self._length)
        explained = solve_triangular(self._factor[0], cross.T, lower=True)
        variance = 2 * self._size * self._own * apart - np.square(explained).sum(axis=0)
        return self._unit * cross @ self._weights, self._unit * np.sqrt(np.maximum(variance, 0.0))

    def _likeness(self, length: float) -> Array:
        return _matern(self._distances[1] / length) + self._trend

    def _covariance(self, logs: Array) -> Array:
        size, length, noise, share, level, context_length = np.exp(logs)
        alike = self._likeness(context_length)
        matrix = size * _matern(self._distances[0] / length) * (1 + share * alike)
        return matrix + level * (1 + alike) + np.diag(noise + JITTER + self._variances)

    def _surprise(self, logs: Array) -> float:
        """Return the negative logarithm of the hyperparameters' posterior, up to a constant."""
        factor = cho_factor(self._covariance(logs), lower=True, check_finite=False)
        misfit = self._values @ cho_solve(factor, self._values, check_finite=False)
        prior = np.square((logs - PRIOR[0]) / PRIOR[1]).sum()
        return float(np.log(np.diag(factor[0])).sum() + (misfit + prior) / 2)


def _matern(distance: Array) -> Array:
    """Matérn 5/2, which takes a kink in its stride better than a squared exponential."""
    r = np.sqrt(5) * distance
    return (1 + r + r * r / 3) * np.exp(-r)
