"""What a transition leaves for W, once the disturbances and the unknowns have explained their part.

w = s+ - F(s, a, d, p),   for the d and the p within their ranges that fit it best into W
"""

from contextlib import suppress

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import nnls

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.dynamics import Dynamics
from safe_rlmpc_ros.mpc.nonlinear.parameters import NonlinearParameters
from safe_rlmpc_ros.mpc.predictor import Predictor
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.sets.noise import noise_rules

NEWTON_STEPS = 8
# A side this many times as far as the most broken one is left out, and no step is that long.
FAR = 1e6
# What a whole range of d or p costs, beside a residual that fills W.
RELUCTANCE = 1e-2
# How far the estimate's filter lets an unknown wander in a sample, as a share of its range.
WANDER, WANDER_IF_IT_CHANGES = 0.01, 0.1


class EquationPredictor(Predictor):
    """Explains each transition, and keeps a Kalman filter's estimate of the unknowns.

    The estimate steers the planner. Nothing that is guaranteed depends on it.
    """

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._dynamics = dynamics = problem.derived(Dynamics)
        rules, self._scale = noise_rules(problem), dynamics.scale[: dynamics.n]
        self._resolution = rules.resolution / self._scale
        self._unit = np.maximum(rules.first.radius / self._scale, 1e-7)
        self._p = dynamics.scaled_unknowns(dynamics.equations.values)
        self._covariance = np.eye(dynamics.np)

    def expect(self, state: Array, action: Array) -> None:
        """Note a sample's s and the input that acts in it."""
        own = self._dynamics.own
        # Only the acting one of the commands moves the plant, so it can stand for them all.
        self._pair = (
            np.append(state, np.resize(action, own - len(state))) / self._dynamics.scale[:own]
        )

    def explain(self, measured: Array, theta: NonlinearParameters) -> tuple[Array, bool]:
        """Return w, shape (n,), and whether only ranges wider than θ's could leave it in W."""
        equations, after = self._dynamics.equations, measured / self._scale
        w, fits = self._fitted(after, theta, theta.low, theta.high)
        is_narrowed = (theta.low > equations.low).any() or (theta.high < equations.high).any()
        if fits or not is_narrowed:
            return w * self._scale, False
        return self._fitted(after, theta, equations.low, equations.high)[0] * self._scale, True

    def track(self, measured: Array, theta: NonlinearParameters, is_contradicted: bool) -> None:
        """Move the estimate by the transition into `measured`."""
        dynamics, n, own = self._dynamics, self._dynamics.n, len(self._pair)
        if not dynamics.np:
            return
        ranges = dynamics.equations if is_contradicted else theta
        low, high = dynamics.scaled_unknowns(np.array([ranges.low, ranges.high]))
        wander = np.where(dynamics.equations.changes, WANDER_IF_IT_CHANGES, WANDER)
        P = self._covariance + np.diag(((high - low) * (1.0 if is_contradicted else wander)) ** 2)
        p = np.clip(self._p, low, high)
        y, slope = dynamics.tangent(dynamics.arguments(self._pair, p))
        pushes, effect = np.split(slope[:n, own:] / self._unit[:, None], [dynamics.nd], axis=1)
        surprise = (measured / self._scale - y[:n]) / self._unit
        if np.isfinite(slope.sum() + surprise.sum()):
            doubt = np.eye(n) + pushes @ pushes.T + effect @ P @ effect.T
            gain = np.linalg.lstsq(doubt, effect @ P, rcond=None)[0].T
            p, P = np.clip(p + gain @ surprise, low, high), P - gain @ effect @ P
        # What is never excited must not grow without bound.
        self._p, self._covariance = p, (P + P.T) / 2 / max(1.0, P.diagonal().max() / 4)
        self.estimate = dynamics.unknowns(p)

    def _fitted(
        self, after: Array, theta: NonlinearParameters, low: Array, high: Array
    ) -> tuple[Array, bool]:
        """Return the best w in scales, and whether it is in W, by Gauss and Newton's method."""
        dynamics, n, own = self._dynamics, self._dynamics.n, len(self._pair)
        lower = np.append(-np.ones(dynamics.nd), dynamics.scaled_unknowns(low))
        upper = np.append(np.ones(dynamics.nd), dynamics.scaled_unknowns(high))
        normals = theta.M * self._scale
        offsets = theta.m + np.abs(normals) @ self._resolution / 2
        guess = np.clip(np.append(np.zeros(dynamics.nd), self._p), lower, upper)
        best, least = after - self._pair[:n], np.inf
        for _ in range(NEWTON_STEPS):
            y, slope = dynamics.tangent(np.concatenate([self._pair, guess]))
            w, slope = after - y[:n], slope[:n, own:]
            if (normals @ w <= offsets).all():
                return w, True
            if not np.isfinite(w.sum() + slope.sum()):
                break
            if (size := np.abs(w / self._unit).max()) < least:
                best, least = w, size
            if not len(guess):
                break
            box = (np.eye(len(guess)), lower - guess, upper - guess)
            inside = (normals @ slope, normals @ w - 0.98 * offsets, np.full(len(offsets), 1e9))
            step = self._step(w, slope, box, inside) if size < 1e9 else None
            if step is None and (step := self._step(w, slope, box)) is None:
                step = np.linalg.lstsq(slope / self._unit[:, None], w / self._unit, rcond=None)[0]
            guess = np.clip(guess + step, lower, upper)
        return best, False

    def _step(self, w: Array, slope: Array, *limits: tuple[Array, Array, Array]) -> Array | None:
        """Return the least-squares change of (d, p) with lower <= rows · change <= upper."""
        rows, lower, upper = (np.concatenate(parts) for parts in zip(*limits, strict=True))
        lengths = np.maximum(np.linalg.norm(rows, axis=1), 1e-12)
        rows, lower, upper = rows / lengths[:, None], lower / lengths, upper / lengths
        count = slope.shape[1]
        turn, factor = np.linalg.qr(
            np.vstack([slope / self._unit[:, None], RELUCTANCE * np.eye(count)])
        )
        inverse = solve_triangular(factor, np.eye(count))
        free = inverse @ (turn[: len(w)].T @ (w / self._unit))
        sides = np.vstack([rows, -rows]) @ inverse
        y = _least_norm(sides, np.concatenate([lower - rows @ free, rows @ free - upper]))
        return None if y is None else free + inverse @ y


def _least_norm(rows: Array, bounds: Array) -> Array | None:
    """Return the shortest y with rows y >= bounds, through its dual (Lawson and Hanson).

    It does without the planner's solver, whose failure must not pass for a breach.
    """
    if (bounds <= 0).all():
        return np.zeros(rows.shape[1])
    lengths = np.maximum(np.linalg.norm(rows, axis=1), 1e-30)
    distances = bounds / lengths
    size = distances.max()
    near = distances > -FAR * size
    dual = np.vstack([rows[near].T / lengths[near], distances[near] / size])
    last = np.eye(len(dual))[-1]
    with suppress(RuntimeError, ValueError, np.linalg.LinAlgError):
        miss = dual @ nnls(dual, last, maxiter=30 * dual.shape[1])[0] - last
        if miss[-1] < -1 / FAR**2:
            return -size * miss[:-1] / miss[-1]
    return None
