"""What late commands can do to one step of a linear model.

A command that is late by τ leaves an earlier one in force, which differs from it by at most one
rate step for each sample between them. With g(t) = exp(A_c (T - t)) B_c, the step is then off by

    ∫ g(t) δ(t) dt over the sample,   |δ(t)| <= step · ceil((τ - t) / T)
"""

import warnings
from contextlib import suppress

import numpy as np
from scipy.linalg import expm, logm

from safe_rlmpc_ros.arrays import Array, frozen
from safe_rlmpc_ros.problem.schema import Problem

# The integral is taken in this many parts, before and after τ's share of a sample.
PARTS = 32


def lateness_of(problem: Problem) -> Array:
    """Return G, shape (n, columns), so that the step is off by some G ξ with every |ξ| <= 1."""
    return problem.derived(_generators)


def _generators(problem: Problem) -> Array:
    """Return the generators of a zonotope around the integral in the module's docstring."""
    n = len(problem.states)
    late = problem.safety.lateness / problem.sample_time
    if not late:
        return np.zeros((n, 0))
    whole, share = divmod(late, 1.0)
    edges = np.append(np.linspace(0, share, PARTS + 1), np.linspace(share, 1, PARTS + 1)[1:])
    rate_steps = np.repeat([whole + 1, whole], PARTS)  # ceil((τ - t) / T) in each part
    effects = _effects(problem, edges) * problem.limits.input_step
    weights = rate_steps * np.diff(edges)
    # Each input pushes along its mean effect, and a box holds how that turns within the sample.
    mean = np.tensordot(weights / weights.sum(), (effects[:-1] + effects[1:]) / 2, 1)
    deviations = np.abs(effects - mean).sum(axis=2)
    box = weights @ np.maximum(deviations[:-1], deviations[1:])
    generators = np.hstack([weights.sum() * mean, np.diag(box)])
    return frozen(generators[:, generators.any(axis=0)])


def _effects(problem: Problem, shares: Array) -> Array:
    """Return T g(t) at some shares t / T of the sample, shape (shares, n, m)."""
    model = problem.linear_model
    rates = _continuous_matrix(problem)
    if rates is None:
        # No motion between samples gives this model, so the input is taken to act evenly.
        return np.tile(model.B, (len(shares), 1, 1))
    A, B = np.hsplit(rates, [len(model.A)])
    return np.array([expm((1 - share) * A) @ B for share in shares])


def _continuous_matrix(problem: Problem) -> Array | None:
    """Return T [A_c B_c], or None if no real continuous-time model gives A and B."""
    model = problem.linear_model
    if model.continuous is not None:
        return problem.sample_time * model.continuous.matrix
    n, m = model.B.shape
    with_held_input = np.vstack([model.matrix, np.eye(n + m)[n:]])
    with warnings.catch_warnings(), suppress(ValueError, np.linalg.LinAlgError):
        warnings.simplefilter("ignore")
        if np.abs(np.linalg.eigvals(model.A)).min() > 1e-9:
            rates = np.real_if_close(logm(with_held_input), 1e6)[:n]
            return None if np.iscomplexobj(rates) else rates
    return None
