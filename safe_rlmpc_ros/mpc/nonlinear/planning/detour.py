"""A way round the limits that are expressions, for a plant that can stand still anywhere.

In front of an obstacle, every plan of one horizon may end further from the target than standing
does. So the aim moves to where the target would be if the shortest way round were straight. That
only guides the planner. All is in scales, and on the states that those limits depend on.
"""

from dataclasses import replace

import casadi
import numpy as np
from scipy.sparse.csgraph import dijkstra

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.endings import ending_of
from safe_rlmpc_ros.mpc.nonlinear.model.dynamics import Dynamics
from safe_rlmpc_ros.mpc.nonlinear.planning.objective import MAX_DISTANCE, Objective
from safe_rlmpc_ros.problem.equations.symbolic import Batched, symbols
from safe_rlmpc_ros.problem.schema import Problem

# New waypoints a sample, and the points at which a straight piece is checked.
NODES = 24
CHECKS = 24
# The side is chosen with care, since the plant turns towards it.
FIRST_ROUNDS = 6
# A trajectory is left this share of its blocked stretch before that.
RUN_UP = 0.5
# Another way must be shorter than this share of the known one, or the plant would dither.
WORTHWHILE = 0.97


class Detours:
    """Finds ways on a roadmap that is drawn anew at each sample."""

    def __init__(self, problem: Problem) -> None:
        dynamics = problem.derived(Dynamics)
        self._dynamics = dynamics
        ending = problem.derived(ending_of)
        self._axes = np.zeros(0, dtype=int)
        expressions = problem.limits.expressions
        if expressions is None or not ending.takes_detours:
            return
        assert isinstance(expressions.function, Batched)
        (s,) = symbols(dynamics.n)
        scale = dynamics.scale
        bounds = dynamics.outer_bounds[:, : dynamics.nz]
        rest, _ = ending.resting_near(np.zeros(dynamics.nz), np.zeros(dynamics.n_unknowns), bounds)
        stop = (rest * scale)[dynamics.nx :]
        g = expressions.function.function(s * scale[: dynamics.n], stop)
        self._excess = Batched.of([s], [casadi.mmax(g)])
        self._axes = np.flatnonzero([casadi.depends_on(g, each) for each in casadi.vertsplit(s)])
        weights = np.diag(problem.cost.state_weight) * scale[: dynamics.n] ** 2
        self._metric = np.sqrt(weights[self._axes] + 1e-3 * (weights.max() or 1.0))

    def guided(
        self, objective: Objective, x: Array, known: Array | None, seed: int
    ) -> tuple[Objective, Array | None]:
        """Return `objective` with its aim round any obstacle, and the waypoints that lead there.

        `known` are those of the last sample, shape (waypoints, axes).
        """
        axes = self._axes
        if len(axes) < 2 or objective.desired is not None:
            return objective, None
        here = x[axes]
        target = np.array(objective.target)
        rows = np.atleast_2d(target)[:, axes]
        lower, upper = self._dynamics.outer_bounds[::-1, axes]
        rows = np.clip(np.clip(rows, here - MAX_DISTANCE, here + MAX_DISTANCE), lower, upper)
        line = np.vstack([here, rows])
        is_open = self._are_open(line[:-1], line[1:])
        end = None if is_open.all() else self._exit(rows)
        if end is None:
            return objective, None
        kept = self._rows_to_keep(np.vstack([line, end]), int(is_open.argmin()))
        here = line[kept]
        rows = rows[kept:]
        generator = np.random.default_rng(seed)
        way = None
        for _ in range(FIRST_ROUNDS if known is None else 1):
            way = self._way(here, end, known, generator)
            known = None if way is None else way[1:-1]
        if way is None:
            return objective, None
        left = self._lengths(np.diff(np.vstack([rows, end]), axis=0))[::-1].cumsum()[::-1]
        ahead = np.maximum(self._length(way) - left, 0.0)[:, None]
        heading = (way[1] - here) / (self._lengths(way[1] - here) + 1e-12)
        np.atleast_2d(target)[kept:, axes] = here + ahead * heading
        return replace(objective, target=target), known

    def _rows_to_keep(self, line: Array, entry: int) -> int:
        """Return how many rows come before the turn-off, if `line` is blocked after its `entry`."""
        beyond = line[entry + 1 :]
        chord = self._lengths(beyond[self._are_free(beyond).argmax()] - line[entry])
        is_early = self._lengths(line[: entry + 1] - line[entry]) >= RUN_UP * chord
        return int(np.flatnonzero(is_early).max(initial=0))

    def _exit(self, rows: Array) -> Array | None:
        """Return the last row, or where a trajectory that goes straight on is free again."""
        if self._are_free(rows[-1]):
            return rows[-1]
        if len(rows) < 2 or (rows[-1] == rows[-2]).all():
            return None
        step = rows[-1] - rows[-2]
        onward = rows[-1] + np.geomspace(0.02, 4.0, CHECKS)[:, None] * step / np.abs(step).max()
        lower, upper = self._dynamics.outer_bounds[::-1, self._axes]
        is_free = self._are_free(onward) & ((lower <= onward) & (onward <= upper)).all(axis=1)
        return onward[is_free.argmax()] if is_free.any() else None

    def _way(
        self, start: Array, end: Array, known: Array | None, generator: np.random.Generator
    ) -> Array | None:
        """Return points from `start` to `end`, shape (points, axes), with open pieces between."""
        kept = np.vstack([start, *(() if known is None else known), end])
        lower, upper = self._dynamics.outer_bounds[::-1, self._axes]
        reach = self._length(kept) / self._metric * generator.uniform(0.1, 1.0, (NODES, 1))
        centres = kept[generator.integers(len(kept), size=NODES)]
        drawn = np.clip(centres + reach * generator.uniform(-1, 1, reach.shape), lower, upper)
        old = self._shortest(kept)
        new = self._shortest(np.insert(kept, 1, drawn, axis=0))
        if old is None or new is None:
            return new
        return new if self._length(new) < WORTHWHILE * self._length(old) else old

    def _shortest(self, nodes: Array) -> Array | None:
        """Return the shortest way from the first node to the last."""
        first, second = np.triu_indices(len(nodes), 1)
        lengths = np.zeros((len(nodes), len(nodes)))
        is_open = self._are_open(nodes[first], nodes[second])
        lengths[first, second] = is_open * (self._lengths(nodes[second] - nodes[first]) + 1e-6)
        onward = dijkstra(lengths, False, len(nodes) - 1, return_predecessors=True)[1]
        order = [0]
        while onward[order[-1]] >= 0:
            order.append(onward[order[-1]])
        return nodes[order] if len(order) > 1 else None

    def _are_open(self, starts: Array, ends: Array) -> Array:
        shares = np.linspace(0, 1, CHECKS + 1)[1:, None, None]
        return np.asarray(self._are_free(starts + shares * (ends - starts)).all(axis=0))

    def _are_free(self, points: Array) -> Array:
        states = np.zeros((*points.shape[:-1], self._dynamics.n))
        states[..., self._axes] = points
        return self._excess(states)[0][..., 0] <= 0

    def _lengths(self, steps: Array) -> Array:
        return np.linalg.norm(steps * self._metric, axis=-1)

    def _length(self, way: Array) -> float:
        return float(self._lengths(np.diff(way, axis=0)).sum())
