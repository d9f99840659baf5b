"""Plans that act on an estimate ŝ of the state, which a linear estimator of their own makes.

All is in scales. x̄, ū and K are the plan's points and gains, and ẑ = (ŝ, pending inputs, u):

    u_k     = ū_k + K_k ((ŝ_k, pending_k) - x̄_k)
    ŝ_{k+1} = s̄_{k+1} + Φ_k (ẑ_k - z̄_k) + Λ_k (s_{k+1} - s̄_{k+1}) + N_k ν_k

Each entry of ν is within ±1, anew at each sample. The last stage is held, so s̄ stays there. The
verifier takes Φ, Λ and N as given, and is sound for any.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.model.dynamics import Dynamics


class Estimator(NamedTuple):
    """The estimator's matrices at each stage.

    Attributes:
        prediction: Φ, shape (stages, n, nz).
        correction: Λ, shape (stages, n, n).
        noise: N, shape (stages, n, sensors).
    """

    prediction: Array
    correction: Array
    noise: Array


class OutputFeedback(NamedTuple):
    """What the verifier needs to know of such a plan, beside its gains and its paths.

    Attributes:
        estimator: Its matrices.
        start: At first, s departs from each path by `start` ξ, with each entry of ξ within ±1. The
            shape is (n, columns). Stages that are held on their own ignore it.
        points: (x̄, ū), shape (stages, nz).
        estimates: ŝ along each cell's path, shape (cells, stages, n).
    """

    estimator: Estimator
    start: Array
    points: Array
    estimates: Array

    def drift(self, paths: Array, after: Array) -> Array:
        """Return ŝ+ - ŝ at each stage, if that stage were held. The shape is (cells, stages, n).

        Args:
            paths: The true z, shape (cells, stages, nz).
            after: The true s one sample later, shape (cells, stages, n).
        """
        n = after.shape[2]
        planned = self.points[:, :n]
        believed = np.concatenate([self.estimates, paths[..., n:]], axis=2)
        predicted = self.estimator.prediction @ (believed - self.points)[..., None]
        corrected = self.estimator.correction @ (after - planned)[..., None]
        return planned + (predicted + corrected)[..., 0] - self.estimates


def rollout_estimated(
    dynamics: Dynamics,
    x: Array,
    estimate: Array,
    points: Array,
    gains: Array,
    estimator: Estimator,
    p: Array,
) -> tuple[Array, Array]:
    """Follow the policy without any noise, once for each cell.

    Args:
        dynamics: The equations.
        x: The true x at first, shape (nx,).
        estimate: ŝ at first, shape (n,).
        points: (x̄, ū), shape (stages, nz).
        gains: K, shape (stages, m, nx).
        estimator: Its matrices.
        p: The unknowns, shape (cells, unknowns).

    Returns:
        The true z, shape (cells, stages, nz), and ŝ, shape (cells, stages, n).
    """
    if dynamics.kernels is not None:
        return dynamics.kernels.rollout_estimated(
            x=x,
            estimate=estimate,
            points=points,
            gains=gains,
            prediction=estimator.prediction,
            correction=estimator.correction,
            p=p,
        )
    n = dynamics.n
    nx = dynamics.nx
    stages = len(points)
    paths = np.empty((len(p), stages, dynamics.nz))
    estimates = np.empty((len(p), stages, n))
    paths[:, 0, :nx] = x
    estimates[:, 0] = estimate
    with np.errstate(all="ignore"):
        for k in range(stages):
            z = paths[:, k]
            offset = np.hstack([estimates[:, k], z[:, n:nx]]) - points[k, :nx]
            feedback = offset @ gains[k].T
            z[:, nx:] = points[k, nx:] + feedback
            if k + 1 == stages:
                break
            after = dynamics.value(dynamics.arguments(z, p))[:, :n]
            paths[:, k + 1, :nx] = np.hstack([after, z[:, n + dynamics.m :]])
            planned = points[k + 1, :n]
            predicted = np.hstack([offset, feedback]) @ estimator.prediction[k].T
            corrected = (after - planned) @ estimator.correction[k].T
            estimates[:, k + 1] = planned + predicted + corrected
    return paths, estimates
