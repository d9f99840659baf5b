"""A vehicle's tube feedback and cells, chosen on some trial journeys. This only guides the design.

At rest neither matters to a vehicle, so the tubes there cannot tell. In motion, a range as wide as
a lag of 0.1 to 0.5 s leaves no bound unless it is cut, and unless the feedback suits both its ends.
"""

import itertools
import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.endings.ending import Ending
from safe_rlmpc_ros.mpc.nonlinear.model.cells import Cells
from safe_rlmpc_ros.mpc.nonlinear.plan import Plan, tube_gains

# So many of the ending's manoeuvres are the journeys.
JOURNEYS = 4
# They are driven with the first of these shares of their inputs that leaves most of them tubes.
PACES = (1.0, 0.5, 0.25, 0.1)
# The feedback is tried at this pace, with its inputs weighed so many times as much as the ending
# has them. A gentler one must narrow the tubes to this share.
FEEDBACK_PACE = 0.25
GENTLER = (10.0, 100.0)
WORTHWHILE = 0.7
# Each range starts with this many cells, which are halved. No more than `MOST_CELLS` are left.
FINEST = 8
MOST_CELLS = 16
# Fewer cells are quicker, and are worth a tube this many times as wide.
PRICE_OF_FEWER_CELLS = 2.0
# In scales. A tube that has no bound counts as this wide.
UNBOUNDED = 1.0

# From cells and a plan to the boxes of its tube, shape (2, stages, nz + ng), if it has a bound.
TubeFinder = Callable[[Cells, Plan], Array | None]


class Journeys:
    """Some of an ending's manoeuvres, and the tubes around them.

    Args:
        ending: It draws the manoeuvres.
        start: The steady z where they begin, shape (nz,).
        find: Bounds a plan's tube from its own first point.
    """

    def __init__(self, ending: Ending, start: Array, find: TubeFinder) -> None:
        dynamics = ending.dynamics
        equations = dynamics.equations
        self._ending = ending
        self._dynamics = dynamics
        self._start = start
        self._find = find
        self._finest = np.where(~equations.changes & (equations.high > equations.low), FINEST, 1)
        self._free = range(dynamics.stages - ending.stop_stages)
        self._standing = Plan.holding(start, np.zeros((dynamics.m, dynamics.nx)), dynamics.stages)
        input_bounds = dynamics.outer_bounds[:, dynamics.nx : dynamics.nz]
        self._inputs = ending.manoeuvres(self._standing, self._free, input_bounds, seed=0)

    def weights(self, given: Array) -> Array:
        """Return the `given` weights on z, or ones for a gentler feedback if that is far better."""

        def width(weights: Array) -> float:
            return float(self._widths(self._finest, self._plans(weights, FEEDBACK_PACE)).sum())

        is_input = np.arange(len(given)) >= self._dynamics.nx
        best = given
        least = width(given)
        for factor in GENTLER:
            weights = np.where(is_input, factor * given, given)
            found = width(weights)
            if found < WORTHWHILE * least:
                best = weights
                least = found
        return best

    def counts(self, weights: Array) -> Array:
        """Return the fewest cells for each unknown that leave the tubes about as narrow."""
        counts = self._finest
        for pace in PACES:
            plans = self._plans(weights, pace)
            finest = self._widths(counts, plans)
            is_bounded = finest < UNBOUNDED
            if 2 * is_bounded.sum() > len(plans):
                break
        plans = list(itertools.compress(plans, is_bounded))
        widest = PRICE_OF_FEWER_CELLS * finest[is_bounded].sum()
        whole = np.ones_like(counts)
        if self._widths(whole, plans).sum() <= widest:
            return whole
        halvings = 1 + np.eye(len(counts), dtype=int)
        while (counts > 1).any():
            options = [counts // halving for halving in halvings[counts > 1]]
            totals = [self._widths(option, plans).sum() for option in options]
            if min(totals) > widest and math.prod(counts) <= MOST_CELLS:
                break
            counts = options[int(np.argmin(totals))]
        return counts

    def _plans(self, weights: Array, pace: float) -> list[Plan]:
        """Return the manoeuvres that go furthest at a pace, with the tube's feedback."""
        if self._inputs is None:
            return []
        dynamics = self._dynamics
        nx = dynamics.nx
        start = self._start
        points = np.tile(self._standing.points, (len(self._inputs), 1, 1))
        points[..., nx:] += pace * (self._inputs - start[nx:])
        middle = np.zeros(dynamics.n_unknowns)
        paths = dynamics.rollout(start[:nx], points, self._standing.gains, middle)
        paths = paths[np.isfinite(paths).all(axis=(1, 2))]
        distances = np.abs(paths[:, -1] - start).sum(axis=1)
        plans = []
        for path in paths[np.argsort(-distances)[:JOURNEYS]]:
            with suppress(np.linalg.LinAlgError):
                gains = tube_gains(dynamics, path, middle, weights, self._ending.stop_stages)
                plans.append(self._ending.closed(Plan(path, gains), self._free.stop))
        return plans

    def _widths(self, counts: Array, plans: list[Plan]) -> Array:
        """Return the mean width of the states in each plan's tube, at the corners of the ranges."""
        dynamics = self._dynamics
        cells = Cells.outermost(dynamics, dynamics.equations.low, dynamics.equations.high, counts)
        widths = np.full(len(plans), UNBOUNDED)
        for index, plan in enumerate(plans):
            boxes = self._find(cells, plan)
            if boxes is not None:
                widths[index] = min(np.subtract(*boxes)[:, : dynamics.n].mean(), UNBOUNDED)
        return widths
