"""Ways round a scene's obstacles and points, on a grid around the robot. What is unseen is free."""

import itertools
from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial.distance import cdist

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.model.constraints import Constraints
from safe_rlmpc_ros.mpc.nonlinear.model.dynamics import Dynamics
from safe_rlmpc_ros.mpc.nonlinear.planning.detours.space import Space

# In metres: a way keeps at least the first distance from everything, and the second if it can.
LEAST_GAP = 0.03
EASY_GAP = 0.08
# A piece with the least gap counts this many times as long as an easy one.
NARROWNESS = 4.0
# In metres: a piece may come this much nearer to something than its own ends are.
SAG = 0.005
# The grid reaches at least this many metres each way, and this many times the body's half-width.
REACH = 3.0
REACH_IN_BODIES = 12.0
# About how many nodes it has, in two and in three dimensions.
NODES = {2: 3600, 3: 8000}
# A straight piece is checked at no more places than this.
MOST_CHECKS = 64
# A way is searched for anew every so many samples. Near the known one it counts as this share of
# its length, or the plant would dither between the two sides of an obstacle.
PERIOD = 10
FAMILIAR = 0.6
# If the end cannot be reached, a metre nearer to it is worth this many metres of way.
NEARNESS = 5.0


class Grid(Space):
    """The body's position. The body counts as a ball as wide as it is.

    Args:
        dynamics: For the scales and the limits that are expressions.
        constraints: Some that have obstacles.
        x: The present state in scales.
        lead_time: For how many seconds a moving obstacle counts as having grown.
    """

    nears_blocked_ends = True

    def __init__(
        self, dynamics: Dynamics, constraints: Constraints, x: Array, lead_time: float
    ) -> None:
        body = constraints.scene.body
        assert body is not None and constraints.obstacles is not None
        self._obstacles = constraints.obstacles
        axes = np.array(body.position)
        super().__init__(axes, constraints.bounds, metric=dynamics.scale[axes])
        self._problem = dynamics.problem
        self._state = x[: dynamics.n] * dynamics.scale[: dynamics.n]
        self._lead_time = lead_time
        self._radius = body.radius + np.abs(body.footprint).max(axis=0).min()
        self._spacing = max(self._radius / 2, LEAST_GAP)
        self._reach = max(REACH, REACH_IN_BODIES * self._radius)

    def are_free(self, places: Array) -> Array:
        """Say where the body has the least gap."""
        return self._gaps(places) >= LEAST_GAP

    def are_open(self, starts: Array, ends: Array, gap: float = LEAST_GAP) -> Array:
        """Say which pieces keep `gap`, or as much as their ends do. The first is the robot's."""
        counts = np.ceil(self.lengths(ends - starts) / self._spacing).astype(int)
        counts = np.clip(counts, 1, MOST_CHECKS) + 1
        lasts = counts.cumsum() - 1
        firsts = lasts - counts + 1
        pieces = np.repeat(np.arange(len(counts)), counts)
        shares = (np.arange(len(pieces)) - firsts[pieces]) / (counts[pieces] - 1)
        gaps = self._gaps(starts[pieces] + shares[:, None] * (ends - starts)[pieces])
        # A robot that is too close already may leave along a piece that starts so.
        at_ends = np.maximum(np.minimum(gaps[firsts], gaps[lasts]), min(gaps[0], 0.0))
        return np.minimum.reduceat(gaps, firsts) >= np.minimum(at_ends, gap) - SAG

    def waypoints(self, start: Array, end: Array, known: Array | None, sample: int) -> Array:
        """Keep to the known way, which is checked every other sample. An empty one is no help."""
        if known is not None and sample % PERIOD:
            if not len(known) or sample % 2:
                return known
            old = self._shortcut(start, known) if (self._gaps(known) > 0).all() else None
            if old is not None:
                return old
        nodes = self._searched(start, end, known)
        new = self._shortcut(start, nodes) if len(nodes) else None
        return nodes if new is None else new

    def _shortcut(self, start: Array, nodes: Array) -> Array | None:
        """Drop nodes for as long as a later one is in easy sight, or return `None` if none is."""
        distances = self.lengths(nodes - start)
        if distances[-1] < self._spacing:
            return nodes[:0]
        # A node that is hardly away gives no direction.
        passed = np.flatnonzero(distances < self._spacing).max(initial=-1) + 1
        nodes = nodes[passed:]
        tried = np.unique(np.minimum([0, 1, 2, 4, 8, 16, 32], len(nodes) - 1))
        starts = np.tile(start, (len(tried), 1))
        in_sight = self.are_open(starts, nodes[tried], EASY_GAP)
        if not in_sight.any():
            in_sight = self.are_open(starts[:1], nodes[:1], 0.0)
        return nodes[tried[np.flatnonzero(in_sight)[-1]] :] if in_sight.any() else None

    def _searched(self, start: Array, end: Array, known: Array | None) -> Array:
        """Return the nodes of the best way from `start`, which ends as near to `end` as it can."""
        size = len(start)
        lower = np.maximum(start - self._reach / self.metric, self.lower)
        upper = np.minimum(start + self._reach / self.metric, self.upper)
        sides = (upper - lower) * self.metric
        if not (sides > 0).all():
            return np.zeros((0, size))
        cell = (sides.prod() / NODES[size]) ** (1 / size)
        shape = np.clip(np.round(sides / cell), 1, NODES[size] // 10).astype(int)
        indices, first, second = _lattice(tuple(shape.tolist()))
        nodes = lower + (indices + 0.5) / shape * (upper - lower)
        gaps = self._gaps(nodes)
        is_free = gaps >= LEAST_GAP
        if not is_free.any():
            return nodes[:0]

        lengths = self.lengths(nodes[second] - nodes[first])
        # Between two nodes whose free balls do not meet, there could be a thin wall.
        is_open = is_free[first] & is_free[second]
        is_open &= gaps[first] + gaps[second] + 2 * self._radius >= lengths
        tightness = np.maximum(EASY_GAP - gaps, 0.0) / (EASY_GAP - LEAST_GAP)
        costs = lengths * (1 + (NARROWNESS - 1) * (tightness[first] + tightness[second]) / 2)
        if known is not None and len(known):
            apart = cdist(nodes * self.metric, known * self.metric).min(axis=1)
            costs[apart[first] < self._radius + cell] *= FAMILIAR
        edges = (first[is_open], second[is_open])
        graph = sparse.csr_matrix((costs[is_open], edges), shape=(len(nodes), len(nodes)))
        source = int(np.where(is_free, self.lengths(nodes - start), np.inf).argmin())
        costs_to, previous = dijkstra(graph, False, source, return_predecessors=True)

        to_end = self.lengths(nodes - end)
        is_exit = to_end < 1.5 * cell
        if not ((lower <= end) & (end <= upper)).all():
            # Beyond the grid, the way is taken to be straight.
            is_exit |= ((indices == 0) & (end < lower)).any(axis=1)
            is_exit |= ((indices == shape - 1) & (end > upper)).any(axis=1)
        totals = np.where(is_exit, costs_to + to_end, np.inf)
        if not np.isfinite(totals).any():
            totals = costs_to + NEARNESS * to_end
        order = [int(totals.argmin())]
        while previous[order[-1]] >= 0:
            order.append(previous[order[-1]])
        return nodes[order[::-1]]

    def _gaps(self, places: Array) -> Array:
        """Return the ball's distance from all at some places, in metres. Far ones are capped."""
        metres = places * self.metric
        furthest = self._radius + max(self._spacing, 2 * EASY_GAP)
        gaps = self._obstacles.distances(metres, self._lead_time, furthest) - self._radius
        expressions = self._problem.limits.expressions
        if expressions is None:
            return gaps
        states = np.tile(self._state, (*gaps.shape, 1))
        states[..., self.axes] = metres
        is_kept = (expressions.margins(states, self._problem.cost.input_target) >= 0).all(axis=-1)
        return np.where(is_kept, gaps, -self._reach)


@lru_cache(4)
def _lattice(shape: tuple[int, ...]) -> tuple[Array, Array, Array]:
    """Return each node's indices along the axes, and the two nodes of each pair of neighbours."""
    indices = np.indices(shape).reshape(len(shape), -1).T
    firsts = []
    seconds = []
    for offset in itertools.product((-1, 0, 1), repeat=len(shape)):
        if offset > (0,) * len(shape):
            beside = indices + offset
            is_inside = ((beside >= 0) & (beside < shape)).all(axis=1)
            firsts.append(np.flatnonzero(is_inside))
            seconds.append(np.ravel_multi_index(tuple(beside[is_inside].T), shape))
    return indices, np.concatenate(firsts), np.concatenate(seconds)
