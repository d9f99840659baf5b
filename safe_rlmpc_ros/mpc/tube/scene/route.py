"""The way round obstacles that stand between the robot and its goal. Safety never rests on it.

Planes alone lead a plan up to a flat face, and leave it there. So the shortest way is looked for on
a coarse grid, and the plan heads for the furthest point of it that is in sight.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.scene.scene import Scene

# The grid has so many cells to each side of the straight line, and at most so many along it.
SIDE_CELLS = 16
MOST_LINE_CELLS = 32
# It reaches so many times the robot's need for room to each side: the least that finds a way.
GRID_REACHES = (4.0, 12.0, 36.0)
# In metres. A smaller robot's grid is as large as for this need.
LEAST_NEED = 0.2
# A metre in which the tube does not fit counts as this many.
CRAMPED_COST = 10.0
# A route is found again after so many samples.
LIFETIME = 10
# A line of sight is judged at no more than so many places.
MOST_SAMPLES = 64


@dataclass(frozen=True, eq=False)
class Route:
    """A way to a goal.

    Attributes:
        places: From the start to the goal, shape (k, d). It is empty if no way was found.
        age: Samples since it was looked for.
    """

    places: Array
    age: int = 0


class FreeSpace:
    """Where the body's position can be in a scene.

    Args:
        scene: One with a body and obstacles.
        tube_width: The room that a plan needs beyond the body, in metres.
        moving_time: The seconds by which a moving obstacle is taken to have grown.
    """

    def __init__(self, scene: Scene, tube_width: float, moving_time: float) -> None:
        assert scene.body is not None
        self._scene = scene
        self._radius = scene.body.radius + scene.body.lever
        self._position = list(scene.body.position)
        self._moving_time = np.array(moving_time)
        self.tube_width = tube_width
        self.need = self._radius + tube_width

    def gaps(self, places: Array) -> Array:
        """Return the body's distance from the obstacles and from its limits, (..., d) to (...)."""
        scene = self._scene
        gaps = np.minimum(
            places - scene.lower[self._position], scene.upper[self._position] - places
        )
        gaps = gaps.min(axis=-1)
        for obstacle in scene.obstacles:
            distance = obstacle.shape.distance(places)[0] - obstacle.growth(self._moving_time)
            gaps = np.minimum(gaps, distance - self._radius)
        if scene.points is not None:
            distance = scene.points.tree.query(places)[0] - scene.points.margin
            gaps = np.minimum(gaps, distance - self._radius)
        return gaps

    def are_in_sight(self, start: Array, ends: Array) -> Array:
        """Say of the lines from `start` to some ends, shape (k, d), whether a plan has room."""
        longest = float(np.linalg.norm(ends - start, axis=1).max())
        count = min(math.ceil(4 * longest / self.need) + 2, MOST_SAMPLES)
        shares = np.linspace(0, 1, count)[:, None, None]
        gaps = self.gaps(start + shares * (ends - start))
        # A line need not have more room than its own ends have.
        needed = np.minimum(np.minimum(gaps[0], gaps[-1]), self.tube_width) - self.tube_width / 4
        return gaps.min(axis=0) >= needed

    def route(self, start: Array, goal: Array, earlier: Route | None) -> Route | None:
        """Return what is left of the way to `goal`, or `None` if no detour is called for."""
        if self.gaps(goal) < 0 or self.are_in_sight(start, goal[None])[0]:
            return None
        if earlier is not None and earlier.age < LIFETIME:
            places = earlier.places
            if not len(places):
                return Route(places, earlier.age + 1)
            if math.dist(places[-1], goal) <= self.need:
                nearest = int(np.linalg.norm(places[:-1] - start, axis=1).argmin())
                return Route(np.vstack([places[nearest:-1], goal]), earlier.age + 1)
        return Route(self._shortest(start, goal))

    def waypoint(self, start: Array, route: Route) -> Array:
        """Return the furthest place of a route that is in sight, or else the next one."""
        ahead = route.places[1:]
        chosen = np.unique(np.geomspace(1, len(ahead), 10).astype(int) - 1)
        (visible,) = np.nonzero(self.are_in_sight(start, ahead[chosen]))
        return ahead[chosen[visible.max(initial=0)]]

    def _shortest(self, start: Array, goal: Array) -> Array:
        """Search the planes through the straight line: one, or in three dimensions two."""
        line = goal - start
        sideways = np.linalg.svd(line[None])[2][1:]
        for reach in GRID_REACHES:
            cell = reach * max(self.need, LEAST_NEED) / SIDE_CELLS
            ways = [self._on_grid(start, line, cell * side, cell) for side in sideways]
            cost, places = min(ways, key=lambda way: way[0])
            if math.isfinite(cost):
                return places
        return np.zeros((0, len(start)))

    def _on_grid(self, start: Array, line: Array, side: Array, cell: float) -> tuple[float, Array]:
        """Return the least cost from `start` to the end of `line`, and the places on that way."""
        length = float(np.linalg.norm(line))
        cells = min(math.ceil(length / cell), MOST_LINE_CELLS)
        beyond = cell / length * np.arange(1, SIDE_CELLS + 1)
        along = np.concatenate([-beyond[::-1], np.linspace(0, 1, cells + 1), 1 + beyond])
        across = np.arange(-SIDE_CELLS, SIDE_CELLS + 1)
        places = (start + along[:, None, None] * line + across[:, None] * side).reshape(
            -1, len(line)
        )
        gaps = self.gaps(places)

        nodes = np.arange(len(places)).reshape(len(along), len(across))
        neighbours = (
            (nodes[:-1], nodes[1:]),
            (nodes[:, :-1], nodes[:, 1:]),
            (nodes[:-1, :-1], nodes[1:, 1:]),
            (nodes[:-1, 1:], nodes[1:, :-1]),
        )
        tails, heads = np.hstack([[one.ravel(), other.ravel()] for one, other in neighbours])
        first = nodes[SIDE_CELLS, SIDE_CELLS]
        last = nodes[SIDE_CELLS + cells, SIDE_CELLS]
        lengths = np.linalg.norm(places[heads] - places[tails], axis=1)
        least = np.minimum(gaps[tails], gaps[heads])
        # Nothing, however thin, lies on an edge that the free balls around its ends cover.
        is_covered = gaps[tails] + gaps[heads] + 2 * self._radius > lengths
        is_open = is_covered & (least >= min(gaps[first], 0.0))
        costs = lengths * np.where(least < self.tube_width, CRAMPED_COST, 1.0)
        edges = (tails[is_open].astype(np.int32), heads[is_open].astype(np.int32))
        totals, towards_goal = _shortest_ways(costs[is_open], edges, len(places), last)
        way = [first]
        while towards_goal[way[-1]] >= 0:
            way.append(towards_goal[way[-1]])
        return float(totals[first]), places[way]


def prepare_routes() -> None:
    """Load the graph search now, so that no sample has to."""
    node = np.zeros(1, dtype=np.int32)
    _shortest_ways(np.ones(1), (node, node + 1), 2, 0)


def _shortest_ways(
    costs: Array, edges: tuple[Array, Array], nodes: int, goal: int
) -> tuple[Array, Array]:
    """Return each node's least cost to the goal, and the next node on that way."""
    # Imported late, since a problem without a body never needs it.
    from scipy.sparse import csr_matrix
    from scipy.sparse.csgraph import dijkstra

    graph = csr_matrix((costs, edges), shape=(nodes, nodes))
    return dijkstra(graph, directed=False, indices=goal, return_predecessors=True)
