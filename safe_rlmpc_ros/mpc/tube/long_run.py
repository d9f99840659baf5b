"""The mean stage cost of a closed loop that has settled at its reference.

The state converges to the minimal invariant set, where no limit is active and the MPC is its
feedback. So J = ℓ(mean of (x, u)) + tr(weight · covariance of (x, u)).
"""

import math
from functools import cached_property

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.tube.design.feedback import (
    MAX_SPECTRAL_RADIUS,
    Feedback,
    backward_sum,
    forward_sum,
    repeated_squares,
)
from safe_rlmpc_ros.mpc.tube.design.tightening import Tightening
from safe_rlmpc_ros.mpc.tube.fitted_plant import fitted_plant
from safe_rlmpc_ros.sets.evidence import Evidence


def noise_mean(tightening: Tightening, evidence: Evidence) -> Array:
    """Return the mean of w, shape (nx,)."""
    mean = np.zeros(tightening.problem.system.nx)
    mean[: tightening.noise.dimension] = evidence.bias
    return mean


def settled_error(feedback: Feedback, bias: Array) -> Array:
    """Return the long-run mean of x - x_r, which is (I - A_K)^-1 times the mean of w."""
    return np.linalg.solve(np.eye(len(bias)) - feedback.A_K, bias) if bias.any() else bias


def settled_mean(feedback: Feedback, reference: Array, bias: Array) -> tuple[Array, Array]:
    """Return the long-run means of x and of u."""
    mean = reference + feedback.lift @ settled_error(feedback, bias)
    return mean[: len(bias)], mean[len(bias) :]


def cost_at_mean(feedback: Feedback, reference: Array, target: Array, bias: Array) -> float:
    """Return the first term of J."""
    return float(feedback.system.cost.quadratic(*settled_mean(feedback, reference, bias), target))


class Fluctuation:
    """The second term of J: on the fitted plant if there is one, and else on the model.

    Attributes:
        is_fitted: Whether it is on the fitted plant.
    """

    def __init__(self, tightening: Tightening, evidence: Evidence) -> None:
        feedback = tightening.feedback
        self._feedback = feedback
        system = feedback.system
        n = tightening.noise.dimension
        plant = fitted_plant(tightening.problem, evidence)
        self.is_fitted = plant is not None
        self._is_stable = True
        if plant is None:
            self._matrix = system.tangent.matrix
            self._squares = feedback.squares
            self._noise = np.zeros((system.nx, system.nx))
            uniform = np.diag(tightening.noise.radius**2 / 3)
            self._noise[:n, :n] = evidence.covariance if evidence.count > 1 else uniform
            return
        self._matrix = plant.matrix
        self._noise = plant.covariance
        loop = plant.matrix @ feedback.lift
        self._is_stable = np.abs(np.linalg.eigvals(loop)).max() < MAX_SPECTRAL_RADIUS
        self._squares = repeated_squares(loop, system) if self._is_stable else []

    @property
    def cost(self) -> float:
        """tr(weight · covariance), which is infinite if the feedback would not hold the plant."""
        return float(np.vdot(self._cost_to_go, self._noise)) if self._is_stable else math.inf

    @cached_property
    def covariance(self) -> Array:
        """The long-run covariance of x, shape (nx, nx)."""
        return forward_sum(self._noise, self._squares)

    @cached_property
    def action_value(self) -> Array:
        """The input's rows of the feedback's Q-function, a quadratic in (x, u): (nu, nx + nu)."""
        system = self._feedback.system
        B = self._matrix[:, system.nx :]
        return system.weight[system.nx :] + B.T @ self._cost_to_go @ self._matrix

    @property
    def slope(self) -> Array:
        """The derivative of `cost` in K, shape (nu, nx)."""
        return -2 * self.action_value @ self._feedback.lift @ self.covariance

    @cached_property
    def _cost_to_go(self) -> Array:
        lift = self._feedback.lift
        return backward_sum(lift.T @ self._feedback.system.weight @ lift, self._squares)
