"""The search for a design: tune the weights on fine cells, take few cells, and tune again."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.design.choices import Design
from safe_rlmpc_ros.mpc.nonlinear.design.sturdiness import holding_the_start, ready_for_learning
from safe_rlmpc_ros.mpc.nonlinear.design.tuner import (
    COUNTS,
    UNBOUNDED,
    WORTHWHILE,
    Tuner,
    on_z,
    resting_gains,
)
from safe_rlmpc_ros.mpc.nonlinear.endings import ending_of
from safe_rlmpc_ros.mpc.nonlinear.endings.journeys import Journeys
from safe_rlmpc_ros.mpc.nonlinear.model.cells import Cells
from safe_rlmpc_ros.mpc.nonlinear.model.constraints import Constraints
from safe_rlmpc_ros.mpc.nonlinear.model.dynamics import Dynamics
from safe_rlmpc_ros.mpc.nonlinear.plan import Plan
from safe_rlmpc_ros.mpc.nonlinear.verification.verifier import Verifier
from safe_rlmpc_ros.progress import ProgressBar

MAX_CELLS = 32
# Fewer cells are quicker, and are worth a tube this many times as large.
PRICE_OF_FEWER_CELLS = 1.6
INPUT_WEIGHTS = (1e-3, 1e-2, 1e-1, 1.0, 10.0, 100.0, 1e4)
CONTINUATION = (0.3, 0.5, 0.65, 0.8, 0.9, 1.0, 1.15)


class Search:
    """Finds the `Design` for the first ranges and a box |w| <= `noise`, shape (n,), in scales.

    It judges by proved tubes, unless it `allows_margin`. A `verifier_type` finds them.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        points: Array,
        noise: Array,
        allows_margin: bool = False,
        verifier_type: Callable[..., Verifier] = Verifier,
    ) -> None:
        self._dynamics = dynamics
        self._points = points
        self._noise = noise
        self._allows_margin = allows_margin
        self._verifier_type = verifier_type

    def run(self) -> Design:
        """Return the design. A progress bar shows on a terminal, since it may take long."""
        dynamics = self._dynamics
        ending = dynamics.problem.derived(ending_of)
        if ending.tube_weights is not None:
            journeys = Journeys(ending, self._points[0], self._boxes_around)
            weights = journeys.weights(on_z(dynamics, ending.tube_weights))
            counts = journeys.counts(weights)
            gains = np.zeros((len(self._points), dynamics.m, dynamics.nx))
            return Design(weights, counts, self._points, gains)
        middle = dynamics.arguments(self._points, np.zeros(dynamics.n_unknowns))
        with ProgressBar("Designing the tube", total=4) as bar:
            tuner = Tuner(
                dynamics,
                self._points,
                transitions=dynamics.transition(dynamics.tangent(middle)[1]),
                ranges=np.array([dynamics.equations.low, dynamics.equations.high]),
                verifier_for=self._verifier_for,
                bar=bar,
            )
            return self._searched(tuner)

    def _verifier_for(self, cells: Cells) -> Verifier:
        return self._verifier_type(self._dynamics, cells, self._noise, self._allows_margin)

    def _boxes_around(self, cells: Cells, plan: Plan) -> Array | None:
        dynamics = self._dynamics
        x = plan.points[0, : dynamics.nx]
        tube = self._verifier_for(cells).tube(x, plan, Constraints.outer(dynamics))
        return None if tube is None else tube.extent

    def _searched(self, tuner: Tuner) -> Design:
        dynamics = self._dynamics
        equations = dynamics.equations
        is_cut = ~equations.changes & (equations.high > equations.low)
        levels = np.where(is_cut, len(COUNTS) - 1, 0)
        first = [np.append(np.ones(dynamics.n), [weight] * dynamics.m) for weight in INPUT_WEIGHTS]
        weights = min(first, key=partial(tuner.score, levels=levels))
        tuner.bar.update()
        weights = tuner.tuned(weights, levels, 10.0)
        tuner.bar.update()
        if tuner.sizes(weights, levels).max() >= UNBOUNDED:
            other = _by_continuation(tuner, first, levels)
            tuner = replace(tuner, headroom=1.0)
            weights = min((weights, other), key=partial(tuner.score, levels=levels))
        levels = _coarsened(tuner, weights, levels)
        tuner.bar.update()
        weights = tuner.tuned(weights, levels, 4.0)
        if self._allows_margin:
            weights, levels = holding_the_start(tuner, weights, levels, is_cut)
            weights = ready_for_learning(tuner, weights, levels, is_cut)
        weights = on_z(dynamics, weights)
        gains = resting_gains(tuner.transitions, weights)
        return Design(weights, np.take(COUNTS, levels), self._points, gains)


def _by_continuation(tuner: Tuner, first: list[Array], levels: Array) -> Array:
    """Tune for weaker second-order terms first, since a tube that is lost gives no guidance."""
    weakest = replace(tuner, headroom=CONTINUATION[0])
    weights = min(first, key=partial(weakest.score, levels=levels))
    for headroom in CONTINUATION:
        weakened = replace(tuner, headroom=headroom)
        weights = weakened.well_tuned(weights, levels)
        if weakened.sizes(weights, levels).min() >= UNBOUNDED:
            break
    return weights


def _coarsened(tuner: Tuner, weights: Array, levels: Array) -> Array:
    """Cut less finely where that harms least, until the harm counts and the cells are few."""
    score = partial(tuner.score, weights, chosen=tuner.hardest(weights, levels))
    finest = score(levels)
    units = np.eye(len(levels), dtype=int)
    for unit in units:
        # An unknown that hardly matters needs no more than this one try.
        if WORTHWHILE * score(levels * (1 - unit)) <= finest:
            levels = levels * (1 - unit)
    while levels.any():
        options = [levels - unit for unit in units[levels > 0]]
        scores = [score(option) for option in options]
        is_few = math.prod(COUNTS[level] for level in levels) <= MAX_CELLS
        if is_few and min(scores) > PRICE_OF_FEWER_CELLS * finest:
            break
        levels = options[int(np.argmin(scores))]
    return levels
