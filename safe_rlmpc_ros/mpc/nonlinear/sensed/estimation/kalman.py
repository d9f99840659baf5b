"""An extended Kalman filter for the state, the unknowns and the steady load. All is in scales.

It steers the planner. Nothing that is guaranteed depends on it.
"""

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.sensed.plan_estimator import LEAST_ERROR, LEAST_WANDER
from safe_rlmpc_ros.mpc.nonlinear.sensed.sensors import Sensors

# How far each is taken to wander in a sample, as a share of its half-range.
LOAD_WANDER = 0.08
UNKNOWN_WANDER = 0.01
WANDER_IF_IT_CHANGES = 0.2
# A bound is taken to be this many standard deviations, as of a uniform distribution.
BOUND = 3**0.5


class KalmanFilter:
    """Its vector is s, the steady part of d, p, and the steady part of w as a share of W.

    Attributes:
        load: The residual that is expected to last, beside the equations with no disturbance.
            Shape (n,).
    """

    def __init__(self, sensors: Sensors) -> None:
        self._sensors = sensors
        dynamics = sensors.dynamics
        n = dynamics.n
        self._disturbances = np.s_[n : n + dynamics.nd]
        self._unknowns = np.s_[n + dynamics.nd : n + dynamics.nd + dynamics.n_unknowns]
        self._mean = np.zeros(2 * n + dynamics.nd + dynamics.n_unknowns)
        self._mean[self._unknowns] = dynamics.scaled_unknowns(dynamics.equations.values)
        self._covariance = np.eye(len(self._mean)) / BOUND**2
        self._wander = np.full(len(self._mean), LOAD_WANDER)
        changes = dynamics.equations.changes
        self._wander[self._unknowns] = np.where(changes, WANDER_IF_IT_CHANGES, UNKNOWN_WANDER)
        self._errors = np.maximum(sensors.bounds, LEAST_ERROR) / BOUND
        self.load = np.zeros(n)

    @property
    def state(self) -> Array:
        """The estimate of s, shape (n,)."""
        return self._mean[: self._sensors.dynamics.n]

    @property
    def unknowns(self) -> Array:
        """The estimate of p."""
        return self._mean[self._unknowns]

    def restart(self, state: Array, radii: Array) -> None:
        """Take s to be within `radii` of `state`, and doubt the rest anew."""
        self._mean = np.append(state, self._mean[len(state) :])
        deviations = np.append(radii, np.ones(len(self._mean) - len(state))) / BOUND
        self._covariance = np.diag(deviations**2)

    def predict(self, action: Array, action_radii: Array, noise: Array, ranges: Array) -> None:
        """Move on by one sample. The first three arguments are those of `Bank.predict`.

        `ranges` has the least and the greatest p, shape (2, unknowns).
        """
        dynamics = self._sensors.dynamics
        n = dynamics.n
        own = dynamics.own
        commands = (own - n) // dynamics.m
        mean = self._mean.copy()
        mean[n:] = np.clip(mean[n:], -1.0, 1.0)
        mean[self._unknowns] = np.clip(mean[self._unknowns], *ranges)
        y, slope = dynamics.tangent(np.concatenate([mean[:n], *[action] * commands, mean[n:-n]]))
        slope = slope[:n]
        if not np.isfinite(slope.sum() + y[:n].sum()):
            return
        pushes = slope[:, own : own + dynamics.nd]
        steady_noise = noise * mean[-n:]
        self.load = pushes.dot(mean[self._disturbances]) + steady_noise
        mean[:n] = y[:n] + steady_noise

        transition = np.eye(len(mean))
        transition[:n] = np.hstack([slope[:, :n], slope[:, own:], np.diag(noise)])
        wander = self._wander.copy()
        wander[:n] = noise / BOUND + LEAST_WANDER * self._errors.dot(self._sensors.matrix)
        wander[self._unknowns] *= (ranges[1] - ranges[0]) / 2
        covariance = transition.dot(self._covariance).dot(transition.T) + np.diag(wander**2)
        of_inputs = slope[:, n:own] * np.tile(action_radii, commands)
        fresh = np.hstack([pushes, of_inputs]) / BOUND
        covariance[:n, :n] += fresh.dot(fresh.T)
        # What no sensor sees must not grow without bound.
        shrinking = 1 / np.sqrt(np.maximum(covariance.diagonal(), 1.0))
        self._mean = mean
        self._covariance = covariance * np.outer(shrinking, shrinking)

    def correct(self, measured: Array) -> None:
        """Take in a measurement."""
        indices = self._sensors.indices
        cross = self._covariance[indices]
        gain = np.linalg.solve(cross[:, indices] + np.diag(self._errors**2), cross).T
        self._mean = self._mean + gain.dot(measured - self._mean[indices])
        # Joseph's form, which rounding cannot make indefinite.
        kept = np.eye(len(self._mean))
        kept[:, indices] -= gain
        added = gain * self._errors
        self._covariance = kept.dot(self._covariance).dot(kept.T) + added.dot(added.T)
