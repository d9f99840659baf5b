"""The cost of an episode as a Gaussian process in its parameters z and its context c.

    k = a k(z, z') (1 + b l) + d (1 + l) + noise,    l = k(c, c') + t't

The second term is what a context costs whatever the parameters. So a repeated task is compared
move by move, and a varied one along its trends t, which are features that the cost is linear in.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from safe_rlmpc_ros.arrays import Array


class _Hyperparameters(NamedTuple):
    """The kernel's numbers, for costs that are scaled to a standard deviation of one."""

    signal_variance: float  # a
    length_scale: float  # of z
    noise_variance: float
    interaction: float  # b
    context_variance: float  # d
    context_length_scale: float  # of c


# The prior on the hyperparameters' logarithms is normal, with these means and standard deviations.
PRIOR_MEAN = np.log([1.0, 5.0, 0.03, 0.3, 1.0, 1.5])
PRIOR_DEVIATION = np.array([2.5, 0.8, 3.0, 1.5, 2.5, 1.0])
JITTER = 1e-6


class GaussianProcess:
    """Predicts the mean cost over some contexts. Its hyperparameters are the most probable ones.

    Args:
        points: Each episode's z, shape (count, size), in units of a first probe.
        contexts: Each episode's c, shape (count, any).
        trends: Each episode's t, shape (count, any).
        costs: Each episode's cost, shape (count,).
        errors: The standard errors of those costs.
        shares: The weight of each episode's context in what is predicted. They sum to 1.

    Attributes:
        noise: The standard deviation of one episode's cost.
    """

    def __init__(
        self,
        points: Array,
        contexts: Array,
        trends: Array,
        costs: Array,
        errors: Array,
        shares: Array,
    ) -> None:
        self._points = points
        self._unit = float(costs.std()) or 1.0
        self._distances = cdist(points, points)
        self._context_distances = cdist(contexts, contexts)
        trends = (trends - shares @ trends) / np.maximum(np.abs(trends).mean(axis=0), 1e-300)
        self._trend_kernel = trends @ trends.T
        self._values = (costs - costs.mean()) / self._unit
        self._variances = (errors / self._unit) ** 2

        fitted = self._most_probable()
        self._fitted = fitted
        self._factor = cho_factor(self._covariance(fitted), lower=True)
        self._weights = cho_solve(self._factor, self._values)
        self.noise = self._unit * float(np.sqrt(fitted.noise_variance + np.median(self._variances)))
        # The factor 1 + b l between each episode and the mean context, and within that context.
        self._to_mean_context = 1 + fitted.interaction * self._context_kernel(fitted) @ shares
        self._within_mean_context = shares @ self._to_mean_context

    def gain(self, points: Array, base: Array) -> tuple[Array, Array]:
        """Return how much less each of `points` costs than `base`, and the standard deviation."""
        signal_variance = self._fitted.signal_variance
        length_scale = self._fitted.length_scale
        to_episodes = _matern(cdist(np.vstack([base, points]), self._points) / length_scale)
        cross = signal_variance * (to_episodes[0] - to_episodes[1:]) * self._to_mean_context
        to_base = _matern(np.linalg.norm(points - base, axis=1) / length_scale)
        prior_variance = 2 * signal_variance * self._within_mean_context * (1 - to_base)
        explained = solve_triangular(self._factor[0], cross.T, lower=True)
        variance = prior_variance - np.square(explained).sum(axis=0)
        return self._unit * cross @ self._weights, self._unit * np.sqrt(np.maximum(variance, 0.0))

    def _context_kernel(self, hyper: _Hyperparameters) -> Array:
        """Return l between every two episodes."""
        return _matern(self._context_distances / hyper.context_length_scale) + self._trend_kernel

    def _covariance(self, hyper: _Hyperparameters) -> Array:
        """Return k between every two episodes."""
        context = self._context_kernel(hyper)
        parameters = hyper.signal_variance * _matern(self._distances / hyper.length_scale)
        return (
            parameters * (1 + hyper.interaction * context)
            + hyper.context_variance * (1 + context)
            + np.diag(hyper.noise_variance + JITTER + self._variances)
        )

    def _most_probable(self) -> _Hyperparameters:
        bounds = np.transpose([PRIOR_MEAN - 4 * PRIOR_DEVIATION, PRIOR_MEAN + 3 * PRIOR_DEVIATION])
        fit = minimize(
            self._negative_log_posterior, PRIOR_MEAN, method="L-BFGS-B", bounds=bounds, tol=1e-4
        )
        return _Hyperparameters(*np.exp(fit.x))

    def _negative_log_posterior(self, logarithms: Array) -> float:
        """Return it up to a constant, for the hyperparameters with these logarithms."""
        covariance = self._covariance(_Hyperparameters(*np.exp(logarithms)))
        factor = cho_factor(covariance, lower=True, check_finite=False)
        misfit = self._values @ cho_solve(factor, self._values, check_finite=False)
        prior = np.square((logarithms - PRIOR_MEAN) / PRIOR_DEVIATION).sum()
        return float(np.log(np.diag(factor[0])).sum() + (misfit + prior) / 2)


def _matern(distance: Array) -> Array:
    """Return the Matérn 5/2 kernel, which fits a kink better than a squared exponential does."""
    r = np.sqrt(5) * distance
    return (1 + r + r * r / 3) * np.exp(-r)
