"""Estimation: from measurements to the state that the MPC plans from, and on to residuals."""

import math
from typing import Any, NamedTuple

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.policy import Decision
from safe_rlmpc_ros.mpc.qp.backend import SolverOptions
from safe_rlmpc_ros.mpc.qp.program import LeastNormQp
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.sets.lateness import lateness_of
from safe_rlmpc_ros.sets.noise import noise_rules


class Observer:
    """Call `update` for each measurement, and `expect` once its command is known.

    This one is for a plant whose every state is measured exactly.

    Attributes:
        is_settled: Whether the last state's error is within the bound that the limits allow for.
        continues: Whether that held for the state before too, and the last one follows from it.
        holding_target: Until it has settled, the target that keeps the plant in place, shape (n,).
        knowledge: What else it knows of the state, in a form that its family's policy reads.
    """

    def __init__(self) -> None:
        self.is_settled = True
        self.continues = True
        self.holding_target: Array | None = None
        self.knowledge: Any = None

    def update(self, measured: Array, follows: bool) -> Array:
        """Return the state s to plan from, shape (n,).

        Args:
            measured: One entry for each of `problem.sensed`, with the angles unwrapped.
            follows: Whether it is sure to be one sample after the last.
        """
        return measured

    def assume(self, mpc: Any, fits: bool) -> None:
        """Note the active θ's MPC, and whether its model and W hold every transition so far."""

    def expect(self, action: Array) -> None:
        """Move on by one sample, in which `action` drives the plant."""

    def expect_change(self, samples: int) -> None:
        """Note that the model's unknowns may change within so many samples."""

    def forget(self) -> None:
        """Start the estimate again at the next measurement."""

    def skip(self, samples: int) -> None:
        """Note that so many measurements were missed, which no bound outlasts."""
        self.forget()

    def let_go(self) -> None:
        """Forget where the plant was being held, since it may be anywhere next."""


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

    This one is for a model with nothing unknown in it. The residual w is the next state less its
    prediction, and less as little as brings it into W of what a late command can explain.

    Attributes:
        estimate: The best guess at the model's unknowns so far, if there is one.
        load: The residual that is expected to last, shape (n,), if the family estimates one. It
            is replaced when it changes, and never written to.
        time_limit: The seconds after which `explain` leaves a hard transition undecided.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.estimate: Array | None = None
        self.load: Array | None = None
        self.time_limit = math.inf

    def consult(self, observer: Observer) -> None:
        """Take note of the observer that the states will come from."""

    def expect(self, state: Array, action: Array) -> None:
        """Predict from s and the input that acts on it, so that the next command need not wait."""
        self._expected = self._problem.model.predict_pair(np.concatenate((state, action)))

    def follow(self, decision: Decision | None) -> None:
        """Note what stands behind the input, which is nothing if another controller gave it."""

    def explain(self, measured: Array, theta: Any) -> Explanation:
        """Return what the transition into `measured`, shape (n,), leaves for W."""
        problem = self._problem
        w = measured - self._expected
        if problem.safety.lateness and not problem.sensors:
            for noise in (theta, noise_rules(problem).first):
                rest = _less_lateness(w, lateness_of(problem), noise.M, noise.m)
                if rest is not None:
                    return Explanation(rest)
        return Explanation(w)

    def track(self, measured: Array, theta: Any, is_contradicted: bool) -> None:
        """Move `estimate` by the transition into `measured`."""

    def count(self, residual: Array) -> None:
        """Take in a residual, shape (n,), of a plant that was seen to answer its commands."""


class Estimation:
    """Makes a family's observers and predictors. Each has a memory, so each user gets a new one.

    Attributes:
        labels: The labels that its ticks can carry, which the summary counts from zero.
    """

    labels: tuple[str, ...] = ()

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def observer(self) -> Observer:
        """Return what turns measurements into states."""
        return Observer()

    def predictor(self) -> Predictor:
        """Return what turns transitions into residuals."""
        return Predictor(self.problem)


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
