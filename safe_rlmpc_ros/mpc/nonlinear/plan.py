"""A plan, which is a policy: u = ū_k + K_k (x - x̄_k), with its last stage held for ever."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dgesv

from safe_rlmpc_ros.arrays import Array, symmetric
from safe_rlmpc_ros.mpc.nonlinear.model.dynamics import Dynamics
from safe_rlmpc_ros.mpc.riccati import by_doubling

NEWTON_STEPS = 12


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

    def followed(self, dynamics: Dynamics, x: Array, p: Array) -> Plan:
        """Return the plan around the path that this one takes from x, within the input limits."""
        return Plan(dynamics.rollout(x, self.points, self.gains, p, clip=True), self.gains)


def stopped(dynamics: Dynamics, plan: Plan, stage: int, x: Array, p: Array) -> Plan:
    """Return the plan from x that gives the input for standing still from `stage` on."""
    assert dynamics.standstill is not None
    points = plan.points.copy()
    gains = plan.gains.copy()
    points[stage:, dynamics.nx :] = dynamics.standstill.input
    gains[stage:] = 0.0
    return Plan(points, gains).followed(dynamics, x, p)


def shifted(stages: Array) -> Array:
    """Drop the first stage, and repeat the last."""
    return np.concatenate([stages[1:], stages[-1:]])


def riccati_gains(transitions: Array, weights: Array, idle: int = 0) -> Array:
    """Return the LQR's K at each stage, with the last stage lasting for ever.

    Args:
        transitions: [A B] at each stage, shape (stages, nx, nz).
        weights: The diagonal of the weight on z, shape (nz,).
        idle: For how many last stages the plant stands still, with no feedback.

    Raises:
        np.linalg.LinAlgError: If the slopes are not finite.
    """
    stages, nx, nz = transitions.shape
    weight = np.diag(weights)
    A, B = np.split(transitions[-1], [nx], axis=1)
    P = weight[:nx, :nx]
    if not idle:
        P = symmetric(by_doubling(A, B, P, weight[nx:, nx:], weight[:nx, nx:]))
    gains = np.zeros((stages, nz - nx, nx))
    for k in reversed(range(stages - idle)):
        onward = transitions[k].T.dot(P).dot(transitions[k])
        total = weight + (onward + onward.T) / 2
        gains[k] = gain = dgesv(total[nx:, nx:], total[nx:, :nx])[2]
        P = total[:nx, :nx] - total[:nx, nx:].dot(gain)
    return -gains


def resting_near(
    dynamics: Dynamics, z: Array, p: Array, is_anywhere: bool = False
) -> tuple[Array, bool]:
    """Return a z within the bounds near the given one, and whether it is a steady state.

    The states count for far more than the input that it takes to hold them. If `is_anywhere`,
    only the input's bounds apply, and the equations need no slope there.
    """
    upper, lower = dynamics.bounds[:, : dynamics.nz]
    if is_anywhere:
        is_state = np.arange(dynamics.nz) < dynamics.n
        upper, lower = np.where(is_state, np.inf, upper), np.where(is_state, -np.inf, lower)
    ease = np.where(np.arange(dynamics.nz) < dynamics.n, 1.0, 30.0)
    z = np.clip(z, lower, upper)
    if dynamics.standstill is not None:
        z[dynamics.n :] = np.resize(dynamics.standstill.input, dynamics.nz - dynamics.n)
        return z, True
    for _ in range(NEWTON_STEPS):
        y, slope = dynamics.tangent(dynamics.arguments(z, p))
        drift = dynamics.drift(z, y)
        is_smooth = np.isfinite(slope).all() and np.isfinite(drift).all()
        if np.abs(drift).max() < 1e-9 and (is_smooth or is_anywhere):
            return z, True
        if not is_smooth:
            break
        rows = dynamics.transition(slope) - np.eye(dynamics.nx, dynamics.nz)
        move = -ease * np.linalg.lstsq(rows * ease, drift, rcond=1e-9)[0]
        # What is on a bound and would cross it stays, and the rest makes up for that.
        free = ease * ~(((z >= upper) & (move > 0)) | ((z <= lower) & (move < 0)))
        move = -free * np.linalg.lstsq(rows * free, drift, rcond=1e-9)[0]
        z = np.clip(z + move / max(1.0, np.abs(move / ease).max()), lower, upper)
    return z, False
