"""A plan, which is a policy: u = ū_k + K_k (x - x̄_k), with its last stage held for ever."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dgesv

from safe_rlmpc_ros.arrays import Array, symmetric
from safe_rlmpc_ros.mpc.nonlinear.model.dynamics import Dynamics
from safe_rlmpc_ros.mpc.riccati import by_doubling


@dataclass(frozen=True, eq=False)
class Plan:
    """The points (x̄, ū), shape (stages, nz), and the gains K, shape (stages, m, nx)."""

    points: Array
    gains: Array

    @classmethod
    def holding(cls, point: Array, gain: Array, stages: int) -> Plan:
        """Return the plan that holds one point from the start."""
        return cls(np.tile(point, (stages, 1)), np.tile(gain, (stages, 1, 1)))

    def action(self, x: Array) -> Array:
        """Return the first stage's input in the state x."""
        point = self.points[0]
        return point[len(x) :] + self.gains[0] @ (x - point[: len(x)])

    def shifted(self) -> Plan:
        """Return the same policy, one sample later."""
        return Plan(shifted(self.points), shifted(self.gains))

    def lengthened(self, count: int) -> Plan:
        """Return the same policy, with its last stage written out `count` more times."""
        return Plan(lengthened(self.points, count), lengthened(self.gains, count))

    def followed(
        self, dynamics: Dynamics, x: Array, p: Array, input_bounds: Array, load: Array | None = None
    ) -> Plan:
        """Return the plan around the path that this one takes from x, for the unknowns p.

        Its inputs stop at `input_bounds`, which are the upper and the lower ones, shape (2, m).
        Any `load` is a residual at each stage, shape (n,).
        """
        path = dynamics.rollout(x, self.points, self.gains, p, input_bounds, load)
        return Plan(path, self.gains)


def shifted(stages: Array) -> Array:
    """Drop the first stage, and repeat the last."""
    return np.concatenate([stages[1:], stages[-1:]])


def later(stages: Array, samples: int, count: int) -> Array:
    """Return `count` stages from stage `samples` on, with the last one repeated where they end."""
    return stages.take(samples + np.arange(count), axis=0, mode="clip")


def lengthened(stages: Array, count: int) -> Array:
    """Repeat the last stage `count` more times."""
    return np.concatenate([stages, stages[-1:].repeat(count, axis=0)])


def riccati_gains(transitions: Array, weights: Array, stop_stages: int = 0) -> Array:
    """Return the LQR's K at each stage, with the last stage lasting for ever.

    Args:
        transitions: [A B] at each stage, shape (stages, nx, nz).
        weights: The diagonal of the weight on z, shape (nz,).
        stop_stages: How many last stages have no feedback. With none, the last is held.

    Raises:
        np.linalg.LinAlgError: If the slopes are not finite.
    """
    stages, nx, nz = transitions.shape
    weight = np.diag(weights)
    A, B = np.split(transitions[-1], [nx], axis=1)
    P = weight[:nx, :nx]
    if not stop_stages:
        P = symmetric(by_doubling(A, B, P, weight[nx:, nx:], weight[:nx, nx:]))
    gains = np.zeros((stages, nz - nx, nx))
    for k in reversed(range(stages - stop_stages)):
        onward = transitions[k].T.dot(P).dot(transitions[k])
        total = weight + (onward + onward.T) / 2
        gain = dgesv(total[nx:, nx:], total[nx:, :nx])[2]
        gains[k] = gain
        P = total[:nx, :nx] - total[:nx, nx:].dot(gain)
    return -gains


def tube_gains(
    dynamics: Dynamics, points: Array, p: Array, weights: Array, stop_stages: int
) -> Array:
    """Return `riccati_gains` along some points, shape (stages, nz), for the unknowns p."""
    _, slope = dynamics.tangent(dynamics.arguments(points, p))
    return riccati_gains(dynamics.transition(slope), weights, stop_stages)
