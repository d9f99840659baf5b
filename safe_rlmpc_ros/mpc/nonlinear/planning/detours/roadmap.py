"""Ways round the limits that are expressions, on a roadmap that is drawn anew at each sample."""

from __future__ import annotations

from collections.abc import Callable

import casadi
import numpy as np
from scipy.sparse.csgraph import dijkstra

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.endings import ending_of
from safe_rlmpc_ros.mpc.nonlinear.model.dynamics import Dynamics
from safe_rlmpc_ros.mpc.nonlinear.planning.detours.space import Space
from safe_rlmpc_ros.problem.equations.symbolic import Batched, symbols
from safe_rlmpc_ros.problem.schema import Problem

# New waypoints a sample, and the points at which a straight piece is checked.
NODES = 24
CHECKS = 24
# The side is chosen with care, since the plant turns towards it.
FIRST_ROUNDS = 6
# Another way must be shorter than this share of the known one, or the plant would dither.
WORTHWHILE = 0.97


class Roadmap(Space):
    """The states that the expressions depend on.

    Args:
        dynamics: The equations.
        axes: The indices of those states.
        excess: From the values of those in scales to the greatest g.
    """

    def __init__(self, dynamics: Dynamics, axes: Array, excess: Callable[[Array], Array]) -> None:
        weights = np.diag(dynamics.problem.cost.state_weight) * dynamics.scale[: dynamics.n] ** 2
        metric = np.sqrt(weights[axes] + 1e-3 * (weights.max() or 1.0))
        super().__init__(axes, dynamics.outer_bounds, metric)
        self._excess = excess

    @staticmethod
    def of(problem: Problem) -> Roadmap | None:
        """Return a problem's, if it has expressions that the plant can go round."""
        dynamics = problem.derived(Dynamics)
        ending = problem.derived(ending_of)
        expressions = problem.limits.expressions
        if expressions is None or not ending.takes_detours:
            return None
        assert isinstance(expressions.function, Batched)
        (s,) = symbols(dynamics.n)
        scale = dynamics.scale
        bounds = dynamics.outer_bounds[:, : dynamics.nz]
        rest, _ = ending.resting_near(np.zeros(dynamics.nz), np.zeros(dynamics.n_unknowns), bounds)
        g = expressions.function.function(s * scale[: dynamics.n], (rest * scale)[dynamics.nx :])
        axes = np.flatnonzero([casadi.depends_on(g, each) for each in casadi.vertsplit(s)])
        if len(axes) < 2:
            return None
        return Roadmap(dynamics, axes, dynamics.function(s[axes.tolist()], casadi.mmax(g)))

    def are_free(self, places: Array) -> Array:
        """Say where every expression is kept."""
        return self._excess(places)[..., 0] <= 0

    def are_open(self, starts: Array, ends: Array) -> Array:
        """Check each piece at evenly spaced places."""
        shares = np.linspace(0, 1, CHECKS + 1)[1:, None, None]
        return np.asarray(self.are_free(starts + shares * (ends - starts)).all(axis=0))

    def waypoints(self, start: Array, end: Array, known: Array | None, sample: int) -> Array | None:
        """Return the known waypoints, or better ones among some that are drawn near them."""
        generator = np.random.default_rng(sample)
        for _ in range(FIRST_ROUNDS if known is None else 1):
            way = self._way(start, end, known, generator)
            known = None if way is None else way[1:-1]
        return known

    def _way(
        self, start: Array, end: Array, known: Array | None, generator: np.random.Generator
    ) -> Array | None:
        """Return places from `start` to `end`, shape (places, axes), with open pieces between."""
        kept = np.vstack([start, *(() if known is None else known), end])
        reach = self.length(kept) / self.metric * generator.uniform(0.1, 1.0, (NODES, 1))
        centres = kept[generator.integers(len(kept), size=NODES)]
        drawn = centres + reach * generator.uniform(-1, 1, reach.shape)
        drawn = np.clip(drawn, self.lower, self.upper)
        old = self._shortest(kept)
        new = self._shortest(np.insert(kept, 1, drawn, axis=0))
        if old is None or new is None:
            return new
        return new if self.length(new) < WORTHWHILE * self.length(old) else old

    def _shortest(self, nodes: Array) -> Array | None:
        """Return the shortest way from the first node to the last."""
        first, second = np.triu_indices(len(nodes), 1)
        lengths = np.zeros((len(nodes), len(nodes)))
        is_open = self.are_open(nodes[first], nodes[second])
        lengths[first, second] = is_open * (self.lengths(nodes[second] - nodes[first]) + 1e-6)
        _, onward = dijkstra(lengths, False, len(nodes) - 1, return_predecessors=True)
        order = [0]
        while onward[order[-1]] >= 0:
            order.append(onward[order[-1]])
        return nodes[order] if len(order) > 1 else None
