"""The mean stage cost of a closed loop that has settled at its reference."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.feedback import Feedback
from safe_rlmpc_ros.mpc.tightening import Tightening
from safe_rlmpc_ros.problem.system import System
from safe_rlmpc_ros.sets.evidence import Evidence

SIGNIFICANT_STANDARD_ERRORS = 4.0


@lru_cache(maxsize=4)  # one update asks many times
def noise_moments(tightening: Tightening, evidence: Evidence) -> tuple[Array, Array]:
    """Return the mean and the covariance of w, shapes (nx,) and (nx, nx)."""
    system = tightening.problem.system
    covariance = (
        evidence.covariance if evidence.count > 1 else np.diag(tightening.noise.radius**2 / 3)
    )
    if pending := system.nx - system.measured:
        covariance = np.pad(covariance, (0, pending))
    return noise_bias(system, evidence), covariance


def noise_bias(system: System, evidence: Evidence) -> Array:
    """Return the mean of w, shape (nx,).

    Chasing a mean that is only sampling error would raise the cost, so such entries count as zero.
    """
    bias = np.zeros(system.nx)
    if evidence.count > 1:
        doubt = SIGNIFICANT_STANDARD_ERRORS * np.sqrt(np.diag(evidence.covariance) / evidence.count)
        bias[: system.measured] = np.where(np.abs(evidence.mean) > doubt, evidence.mean, 0.0)
    return bias


def settled_error(feedback: Feedback, bias: Array) -> Array:
    """Return the long-run mean of x - x_r, which is (I - A_K)^-1 times the mean of w."""
    return np.linalg.solve(np.eye(len(bias)) - feedback.A_K, bias) if bias.any() else bias


def long_run_cost(
    feedback: Feedback, reference: Array, target: Array, moments: tuple[Array, Array]
) -> float:
    """Return the mean stage cost once the closed loop has settled.

    The state converges to the minimal invariant set, where no limit is active and the MPC is its
    feedback. So J = |mean of (x, u) - target|²_weight + tr(weight · covariance of (x, u)).
    """
    system, (mean, covariance) = feedback.system, moments
    miss = reference + feedback.lift @ settled_error(feedback, mean) - system.target(target)
    return float(miss.dot(system.weight).dot(miss) + np.vdot(feedback.true_cost_to_go, covariance))
