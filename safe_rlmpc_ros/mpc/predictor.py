"""From a transition to its residual, the part of it that W must hold."""

import math
from typing import Any, NamedTuple

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.qp.backend import SolverOptions
from safe_rlmpc_ros.mpc.qp.program import LeastNormQp
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.sets.lateness import lateness_of
from safe_rlmpc_ros.sets.noise import noise_rules


class Explanation(NamedTuple):
    """What a transition leaves for W.

    Attributes:
        residual: w, shape (n,).
        contradicts: Whether the transition rules out what θ has learned about the model.
        is_decided: False if w is outside W, but it was not proved that no better w exists. Such
            a transition teaches nothing.
    """

    residual: Array
    contradicts: bool = False
    is_decided: bool = True


class Predictor:
    """Call `expect` for a sample, and `explain` for the state that follows it.

    This one is for a model with nothing unknown in it: w = s+ - (A s + B a + offset), less as
    little as brings it into W of what a late command can explain.

    Attributes:
        estimate: The best guess at the model's unknowns so far, if there is one.
        time_limit: The seconds after which `explain` leaves a hard transition undecided.
    """

    def __init__(self, problem: Problem) -> None:
        self._model = problem.model
        self.estimate: Array | None = None
        self.time_limit = math.inf
        self._problem = problem

    def expect(self, state: Array, action: Array) -> None:
        """Predict from s and the input that acts on it, so that the next command need not wait."""
        self._expected = self._model.predict_pair(np.concatenate((state, action)))

    def explain(self, measured: Array, theta: Any) -> Explanation:
        """Return what the transition into `measured`, shape (n,), leaves for W."""
        w = measured - self._expected
        if self._problem.safety.lateness and not self._problem.sensors:
            first = noise_rules(self._problem).first
            for M, m in ((theta.M, theta.m), (first.M, first.m)):
                rest = _less_lateness(w, lateness_of(self._problem), M, m)
                if rest is not None:
                    return Explanation(rest)
        return Explanation(w)

    def track(self, measured: Array, theta: Any, is_contradicted: bool) -> None:
        """Move `estimate` by the transition into `measured`."""


def _less_lateness(w: Array, G: Array, M: Array, m: Array) -> Array | None:
    """Return w - G ξ in {w : M w <= m}, for the shortest ξ within ±1, if there is one."""
    outside = M @ w - m
    if outside.max() <= 0:
        return w
    effects = M @ G
    ones = np.ones(G.shape[1])
    sizes = np.abs(effects).sum(axis=1) + np.abs(m) + 1e-300
    rows = np.vstack([effects / sizes[:, None], np.diag(ones)])
    # The solver's tolerance must not leave it outside.
    inside = outside / sizes + 1e-8 * (m > 0)
    excess = np.concatenate([np.full(len(m), -np.inf), -ones, inside, -ones])
    optimum = LeastNormQp(rows, SolverOptions()).solve(excess)
    return None if optimum is None else w - G @ optimum.y
