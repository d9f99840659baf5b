"""The linear plant that the transitions show, where they show beyond doubt that the model is off.

It says what a feedback will cost. The tube keeps the model, so no guarantee rests on it.

    w = ΔA s + ΔB a + Φ w_before + constant + white noise

Under one feedback, ΔA and ΔB cannot be told apart. So there are a few explanations, and the
simplest that fits is taken. Each step in the feedback then brings the data to correct it.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.family import family_of
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.sets.dependence import explained, scaled_scatter, unexplained, units
from safe_rlmpc_ros.sets.evidence import Evidence
from safe_rlmpc_ros.sets.moments import Moments

# Before any data: the deviation of each input's gain, and of each entry as a share of its size.
GAIN_DOUBT = 0.5
ENTRY_DOUBT = 0.3
# The logarithm of the odds against the model at which it is given up. Unlike a p-value, odds may
# be looked at after every batch.
LOG_ODDS = 10.0
# Residuals that tell this share of the next one's variance, beyond doubt, would mislead the fit.
COLOURED = 0.02
SIGNIFICANT = 30.0
# The most entries of [A B] that are fitted. The fit's time grows with the cube of this.
MAX_ENTRIES = 256


@dataclass(frozen=True, eq=False)
class FittedPlant:
    """x+ = matrix (x, u) + noise, with shapes (nx, nx + nu) and, for its covariance, (nx, nx)."""

    matrix: Array
    covariance: Array


def fitted_plant(problem: Problem, evidence: Evidence) -> FittedPlant | None:
    """Return the plant that the evidence shows, if that gives a reason to leave the model."""
    if evidence.transitions is None or not _can_fit(problem):
        return None
    return problem.derived(_Regression).plant(evidence.transitions)


def prepare_fitting(problem: Problem) -> None:
    """Build now what `fitted_plant` needs."""
    if _can_fit(problem):
        problem.derived(_Regression)


def _can_fit(problem: Problem) -> bool:
    # An observer's residual is not the plant's.
    return not problem.sensors and problem.linear_model.matrix.size <= MAX_ENTRIES


class _Regression:
    """Bayesian least squares, in the `units` of each signal."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        system = problem.system
        n = system.measured
        A = problem.linear_model.A
        B = problem.linear_model.B
        self._unit, scale = units(problem)
        to_units = scale / self._unit[:, None]
        self._to_units = to_units
        first: Any = family_of(problem).build()
        K = first.feedback.K[:, :n]
        sizes = np.hstack([np.abs(A - np.eye(n)) + np.abs(B) @ np.abs(K), np.abs(B)]) * to_units
        entries = np.diag(ENTRY_DOUBT * sizes.ravel())
        is_of_state = np.tile(np.arange(n + system.nu) < n, n)
        gains = np.array([np.hstack([0 * A, B * each]) * to_units for each in np.eye(system.nu)])
        gains = GAIN_DOUBT * gains.reshape(system.nu, -1).T
        # Each takes a standard normal vector to [ΔA ΔB], row by row.
        self._explanations = (gains, entries[:, is_of_state], np.hstack([gains, entries]))
        self._last: tuple[Moments | None, FittedPlant | None] = (None, None)

    def plant(self, moments: Moments) -> FittedPlant | None:
        last = self._last
        if last[0] is not moments:
            last = (moments, self._fit(moments))
            self._last = last
        return last[1]

    def _fit(self, moments: Moments) -> FittedPlant | None:
        scatter = scaled_scatter(self._problem, moments)
        if scatter is None:
            return None
        try:
            with np.errstate(all="raise", under="ignore"):
                return self._most_probable(scatter, moments.count)
        except (np.linalg.LinAlgError, FloatingPointError):
            return None

    def _most_probable(self, scatter: Array, count: int) -> FittedPlant | None:
        system = self._problem.system
        n = len(self._unit)
        without_past = unexplained(scatter, len(scatter) - n)
        noise = unexplained(without_past, n)
        coloured = unexplained(scatter[:-n, :-n], n)
        if explained(coloured, noise) > COLOURED + (SIGNIFICANT + 2 * n * n) / count:
            return None
        precision = np.linalg.inv(noise / count)
        information = np.kron(precision, without_past[n:, n:])
        score = (precision @ without_past[:n, n:]).ravel()
        odds, error = max(
            (_posterior(prior, information, score) for prior in self._explanations),
            key=lambda found: found[0],
        )
        if not odds > LOG_ODDS:
            return None
        error = error.reshape(n, -1) / self._to_units
        matrix = system.tangent.matrix.copy()
        matrix[:n, :n] += error[:, :n]
        matrix[:n, system.acting] += error[:, n:]
        covariance = np.zeros((system.nx, system.nx))
        covariance[:n, :n] = noise / count * np.outer(self._unit, self._unit)
        return FittedPlant(matrix, covariance)


def _posterior(prior: Array, information: Array, score: Array) -> tuple[float, Array]:
    """Return an explanation's log odds against no error, and its most probable error."""
    factor = cho_factor(np.eye(prior.shape[1]) + prior.T @ information @ prior)
    mean = cho_solve(factor, prior.T @ score)
    return float(score @ prior @ mean / 2 - np.log(np.diag(factor[0])).sum()), prior @ mean
