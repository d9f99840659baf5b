"""What a transition leaves for W, once the disturbances and the unknowns have explained their part.

w = s+ - F(s, a, d, p),   for the d and the p within their ranges that fit it best into W
"""

import math
import time

import numpy as np
from scipy.linalg.lapack import dposv

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.interfaces.estimation import Explanation, Predictor
from safe_rlmpc_ros.mpc.nonlinear.learning.refutation import HUGE, Finding, Refutation, Sets
from safe_rlmpc_ros.mpc.nonlinear.model.dynamics import Dynamics
from safe_rlmpc_ros.mpc.nonlinear.parameters import NonlinearParameters
from safe_rlmpc_ros.mpc.nonlinear.planning.least_squares import (
    bounded_least_squares,
    pinned_least_squares,
)
from safe_rlmpc_ros.mpc.nonlinear.planning.load import LoadFilter, makes_up_for_load
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.sets.noise import noise_rules

NEWTON_STEPS = 4
# What a whole range of d or p costs, beside a residual that fills W.
RELUCTANCE = 1e-2
# A step aims this share of W inside it.
INSIDE = 0.02
# How far the estimate's filter lets an unknown wander in a sample, as a share of its range.
WANDER = 0.01
WANDER_IF_IT_CHANGES = 0.1


class EquationPredictor(Predictor):
    """Explains each transition, and keeps estimates of the unknowns and of the steady load.

    They steer the planner. Nothing that is guaranteed depends on them.
    """

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        dynamics = problem.derived(Dynamics)
        self._dynamics = dynamics
        rules = noise_rules(problem)
        self._scale = dynamics.scale[: dynamics.n]
        self._resolution = rules.resolution / self._scale
        self._unit = np.maximum(rules.first.radius / self._scale, 1e-7)
        # (d, p) as estimated, with d at zero.
        self._guess = np.append(
            np.zeros(dynamics.nd), dynamics.scaled_unknowns(dynamics.equations.values)
        )
        self._covariance = np.eye(dynamics.n_unknowns)
        self._identity = np.eye(dynamics.n)
        self._wander = np.where(dynamics.equations.changes, WANDER_IF_IT_CHANGES, WANDER)
        self._theta: NonlinearParameters | None = None
        self._has_fitted = False
        self._load_filter: LoadFilter | None = None
        if makes_up_for_load(problem):
            self._load_filter = LoadFilter(dynamics.n, dynamics.nd)
            self.load = np.zeros(dynamics.n)

    def expect(self, state: Array, action: Array) -> None:
        """Note a sample's s and the input that acts in it."""
        own = self._dynamics.own
        # Only the acting one of the commands moves the plant, so it can stand for them all.
        commands = [action] * ((own - len(state)) // len(action))
        self._pair = np.concatenate([state, *commands]) / self._dynamics.scale[:own]
        self._tangents: dict[bytes, tuple[Array, Array]] = {}

    def explain(self, measured: Array, theta: NonlinearParameters) -> Explanation:
        """Return w, shape (n,), and whether only ranges wider than θ's could leave it in W.

        A w outside W, and a contradiction, count only once they are proved.
        """
        own, first = self._sets(theta)
        after = measured / self._scale
        deadline = time.perf_counter() + self.time_limit
        found = self._decided(after, own, deadline)
        self._has_fitted = found.fits
        is_narrowed = found.is_refuted and bool(
            (own.lower > first.lower).any() or (own.upper < first.upper).any()
        )
        if not is_narrowed:
            is_decided = found.fits or found.is_refuted
            return Explanation(found.residual * self._scale, is_decided=is_decided)
        found = self._decided(after, first, deadline)
        if not (found.fits or found.is_refuted):
            # The ranges are proved wrong, but nothing is known about W, so it is left as it is.
            return Explanation(np.zeros_like(after), contradicts=True)
        return Explanation(found.residual * self._scale, contradicts=True)

    def track(self, measured: Array, theta: NonlinearParameters, is_contradicted: bool) -> None:
        """Move the estimate and the load by the transition into `measured`, once explained."""
        dynamics = self._dynamics
        nd = dynamics.nd
        if not dynamics.n_unknowns and self._load_filter is None:
            return
        sets = self._sets(theta)[is_contradicted]
        guess = _within(self._guess, sets)
        y, slope = self._tangent(guess)
        slope = slope / self._unit[:, None]
        residual = (measured / self._scale - y) / self._unit
        if not math.hypot(*slope.ravel().tolist(), *residual.tolist()) < HUGE:
            return
        pushes = slope[:, :nd]
        if dynamics.n_unknowns:
            load = 0.0 if self._load_filter is None else self._load_filter.expected(pushes)
            self._filter_unknowns(guess, residual - load, slope, sets, is_contradicted)
            residual -= slope.dot(self._guess - guess)
        # A knock, or a plant that is stuck, leaves residuals that no load within the bounds would.
        if self._load_filter is not None and self._has_fitted:
            self.load = self._load_filter.add(residual, pushes) * self._unit * self._scale

    def _filter_unknowns(
        self, guess: Array, innovation: Array, slope: Array, sets: Sets, is_contradicted: bool
    ) -> None:
        """Take one step of the Kalman filter from `guess`, in units of W's size."""
        nd = self._dynamics.nd
        pushes = slope[:, :nd]
        effect = slope[:, nd:]
        wander = (sets.upper[nd:] - sets.lower[nd:]) * (1.0 if is_contradicted else self._wander)
        P = self._covariance + np.diag(wander * wander)
        spread = effect.dot(P)
        doubt = self._identity + pushes.dot(pushes.T) + spread.dot(effect.T)
        _, gain, failure = dposv(doubt, spread)
        moved = guess.copy()
        if not failure:
            moved[nd:] += innovation.dot(gain)
            P = P - gain.T.dot(spread)
        self._guess = _within(moved, sets)
        # What is never excited must not grow without bound.
        self._covariance = (P + P.T) / max(2.0, max(P.diagonal().tolist()) / 2)
        self.estimate = self._dynamics.unknowns(self._guess[nd:])

    def _sets(self, theta: NonlinearParameters) -> tuple[Sets, Sets]:
        """Return θ's W with θ's ranges, and with the first ones."""
        if theta is not self._theta:
            dynamics = self._dynamics
            normals = theta.M * self._scale
            rounding = np.abs(normals) @ self._resolution / 2
            noise = (normals, theta.m + rounding, rounding)
            ones = np.ones(dynamics.nd)

            def with_ranges(low: Array, high: Array) -> Sets:
                lower, upper = dynamics.scaled_unknowns(np.array([low, high]))
                return Sets(np.append(-ones, lower), np.append(ones, upper), *noise)

            first = with_ranges(dynamics.equations.low, dynamics.equations.high)
            self._theta = theta
            self._both = (with_ranges(theta.low, theta.high), first)
        return self._both

    def _tangent(self, guess: Array) -> tuple[Array, Array]:
        """Return F and its slope in (d, p). The filter starts where the explanation did."""
        key = guess.tobytes()
        if key not in self._tangents:
            y, slope = self._dynamics.tangent(np.concatenate([self._pair, guess]))
            self._tangents[key] = y[: len(self._unit)], slope[: len(self._unit), len(self._pair) :]
        return self._tangents[key]

    def _decided(self, after: Array, sets: Sets, deadline: float) -> Finding:
        """Try the quick local search, which nearly always serves, and then the exhaustive one."""
        w, fits = self._fitted(after, sets)
        if fits:
            return Finding(w, fits=True)
        return Refutation(self._dynamics, self._pair, after, sets, self._unit).decide(w, deadline)

    def _fitted(self, after: Array, sets: Sets) -> tuple[Array, bool]:
        """Return the best w in scales, and whether it is in W, by Gauss and Newton's method."""
        guess = _within(self._guess, sets)
        best = after - self._pair[: len(after)]
        least = np.inf
        for turn in range(NEWTON_STEPS):
            y, slope = self._tangent(guess)
            w = after - y
            excess = sets.normals.dot(w) - sets.offsets
            if excess.item(excess.argmax()) <= 0:
                return w, True
            miss = w / self._unit
            effect = slope / self._unit[:, None]
            if not math.hypot(*effect.ravel().tolist(), *miss.tolist()) < HUGE:
                break
            size = max(map(abs, miss.tolist()))
            if size < least:
                best = w
                least = size
            if not len(guess):
                break
            box = sets.lower - guess, sets.upper - guess
            # The first step is a quick one, since it usually serves.
            step = pinned_least_squares(effect, miss, RELUCTANCE, *box) if turn == 0 else None
            if step is None:
                inside = (sets.normals @ slope, excess + INSIDE * sets.offsets)
                step = _best_step(effect, miss, box, inside if size < 1e9 else None)
            guess = _within(guess + step, sets)
        return best, False


def _best_step(
    effect: Array, miss: Array, box: tuple[Array, Array], inside: tuple[Array, Array] | None
) -> Array:
    """Return the best change of (d, p) in `box`, with rows · change >= bounds if it can be."""
    identity = np.eye(len(box[0]))
    matrix = np.vstack([effect, RELUCTANCE * identity])
    wanted = np.append(miss, 0 * box[0])
    rows = np.vstack([identity, -identity])
    bounds = np.append(box[0], -box[1])
    step = None
    if inside is not None:
        both = np.vstack([rows, inside[0]]), np.append(bounds, inside[1])
        step = bounded_least_squares(matrix, wanted, *both)
    if step is None:
        step = bounded_least_squares(matrix, wanted, rows, bounds)
    return np.linalg.lstsq(effect, miss, rcond=None)[0] if step is None else step


def _within(guess: Array, sets: Sets) -> Array:
    return np.minimum(np.maximum(guess, sets.lower), sets.upper)
