"""How far a linear plant can be, within a sample, from moving evenly between its two ends.

With d = ds/dt at the start of a sample of length T, and the input held,

    s(τ T) = s + Ψ(τ) d,   Ψ(τ) = ∫ exp(A_c t) dt from 0 to τ T

So the plant leaves the chord by (Ψ(τ) - τ Ψ(1)) d, which is at most M |d| entry by entry.
"""

import warnings
from contextlib import suppress

import numpy as np
from scipy.linalg import expm, logm

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.problem.schema import Problem

# The maximum over τ is taken at so many places, and what can lie between them is added.
PARTS = 64


class Bow:
    """The bound M |d| for one problem.

    Attributes:
        rates: [A_c B_c offset], which takes (s, a, 1) to d. Shape (n, n + m + 1).
        gain: M, shape (n, n).
    """

    def __init__(self, problem: Problem) -> None:
        self.rates = _continuous_rates(problem)
        n = len(self.rates)
        A = self.rates[:, :n]
        step = problem.sample_time / PARTS
        one_part = expm(step * np.block([[A, np.eye(n)], [np.zeros((n, 2 * n))]]))
        flows = [np.eye(2 * n)]
        for _ in range(PARTS):
            flows.append(flows[-1] @ one_part)
        transitions, integrals = np.split(np.array(flows)[:, :n], 2, axis=2)
        chords = np.linspace(0, 1, PARTS + 1)[:, None, None] * integrals[-1]
        # A curve leaves the line between two of its points by at most step² / 8 times |Ψ''|.
        curvature = np.abs(A @ transitions).max(axis=0) @ expm(step * np.abs(A))
        self.gain = np.abs(integrals - chords).max(axis=0) + step**2 / 8 * curvature


def _continuous_rates(problem: Problem) -> Array:
    """Return the continuous model, or else the one that a discrete model is the samples of.

    Where there is none, as for a dead-beat state, the plant is assumed to move evenly.
    """
    model = problem.linear_model
    if model.continuous is not None:
        return np.column_stack([model.continuous.matrix, model.continuous.offset])
    n, m = model.B.shape
    held = np.vstack([np.column_stack([model.matrix, model.offset]), np.eye(n + m + 1)[n:]])
    with warnings.catch_warnings(), suppress(ValueError, np.linalg.LinAlgError):
        warnings.simplefilter("ignore")
        if np.abs(np.linalg.eigvals(model.A)).min() > 1e-9:
            rates = np.real_if_close(logm(held), 1e6)[:n]
            if not np.iscomplexobj(rates) and np.isfinite(rates).all():
                return rates / problem.sample_time
    return np.zeros((n, n + m + 1))
