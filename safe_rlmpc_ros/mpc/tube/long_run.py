"""The mean stage cost of a closed loop that has settled at its reference."""

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.tube.feedback import Feedback
from safe_rlmpc_ros.mpc.tube.tightening import Tightening
from safe_rlmpc_ros.sets.evidence import Evidence


def noise_moments(tightening: Tightening, evidence: Evidence) -> tuple[Array, Array]:
    """Return the mean and the covariance of w, shapes (nx,) and (nx, nx)."""
    n, nx = tightening.noise.dimension, tightening.problem.system.nx
    mean, covariance = np.zeros(nx), np.zeros((nx, nx))
    mean[:n] = evidence.bias
    is_known = evidence.count > 1
    covariance[:n, :n] = (
        evidence.covariance if is_known else np.diag(tightening.noise.radius**2 / 3)
    )
    return mean, covariance


def settled_error(feedback: Feedback, bias: Array) -> Array:
    """Return the long-run mean of x - x_r, which is (I - A_K)^-1 times the mean of w."""
    return np.linalg.solve(np.eye(len(bias)) - feedback.A_K, bias) if bias.any() else bias


def settled_mean(feedback: Feedback, reference: Array, bias: Array) -> tuple[Array, Array]:
    """Return the long-run means of x and of u."""
    mean = reference + feedback.lift @ settled_error(feedback, bias)
    return mean[: len(bias)], mean[len(bias) :]


def long_run_cost(
    feedback: Feedback, reference: Array, target: Array, moments: tuple[Array, Array]
) -> float:
    """Return the mean stage cost once the closed loop has settled.

    The state converges to the minimal invariant set, where no limit is active and the MPC is its
    feedback. So J = ℓ(mean of (x, u)) + tr(weight · covariance of (x, u)).
    """
    bias, covariance = moments
    at_mean = feedback.system.cost.stage(*settled_mean(feedback, reference, bias), target)
    return float(at_mean + np.vdot(feedback.true_cost_to_go, covariance))
