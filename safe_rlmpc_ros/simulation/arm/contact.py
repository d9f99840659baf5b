"""Whether a simulated arm touches an obstacle or itself, judged on the URDF's own meshes."""

import itertools
import math
from collections.abc import Sequence

import mujoco
import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.scene.shapes import Obstacle
from safe_rlmpc_ros.simulation.arm.mechanism import Mechanism
from safe_rlmpc_ros.simulation.arm.solids import Solid, distance, shape_solid

# Below this distance between two hulls, in metres, the meshes inside them are measured.
NEAR = 0.002
# Two links that touch in this many random poses are built that way.
TRIAL_POSES = 20

Pair = tuple[Solid, Solid]


class Shapes:
    """The arm's solids, and which of them must never touch each other.

    Left out are links that no joint or only one joint parts, and links that touch in every pose.

    Args:
        mechanism: The arm.
        solids: Its pieces.
        lower: The least joint positions, shape (n,). They may be infinite.
        upper: The greatest.

    Attributes:
        moving: The solids that some joint moves. Only they can run into an obstacle.
        self_pairs: The solids that must not touch.
    """

    def __init__(
        self, mechanism: Mechanism, solids: Sequence[Solid], lower: Array, upper: Array
    ) -> None:
        self.mechanism = mechanism
        low = np.where(np.isfinite(lower), lower, -math.pi)
        high = np.where(np.isfinite(upper), upper, math.pi)
        furthest = np.maximum(np.abs(low), np.abs(high))
        self._strokes = np.abs(mechanism.coupling) @ furthest + np.abs(mechanism.offset)
        self._levers = {solid: self._levers_of(solid) for solid in solids}
        self.moving = [solid for solid in solids if self._levers[solid].any()]
        trials = np.random.default_rng(0).uniform(low, high, (TRIAL_POSES, len(low)))
        poses = [mechanism.poses(positions) for positions in trials]
        self.self_pairs = [
            pair
            for pair in itertools.combinations(solids, 2)
            if np.count_nonzero(self._levers_between(pair)) > 1
            and any(distance(*pair, each, enough=0.0) > 0 for each in poses)
        ]

    def reach(self, pair: Pair) -> Array:
        """Return how much nearer a unit of each driven joint's travel can bring two solids."""
        return self._levers_between(pair) @ np.abs(self.mechanism.coupling)

    def _levers_between(self, pair: Pair) -> Array:
        """Return the levers of the joints that move one solid but not the other, shape (k,)."""
        still = np.zeros(self.mechanism.model.njnt)
        first, second = (self._levers.get(solid, still) for solid in pair)
        return np.where((first > 0) & (second > 0), 0.0, first + second)

    def _levers_of(self, solid: Solid) -> Array:
        """Return how far a unit of each MuJoCo joint's travel can move any point of a solid."""
        model = self.mechanism.model
        levers = np.zeros(model.njnt)
        length = solid.radius
        body = solid.body
        while body:
            if model.body_jntnum[body]:
                joint = model.body_jntadr[body]
                slides = model.jnt_type[joint] == int(mujoco.mjtJoint.mjJNT_SLIDE)
                levers[joint] = 1.0 if slides else length
                length += self._strokes[joint] if slides else 0.0
            length += np.linalg.norm(model.body_pos[body])
            body = model.body_parentid[body]
        return levers


class ContactWatch:
    """Follows one arm's motion. A pair is measured again only once it can have closed its gap."""

    def __init__(self, shapes: Shapes, obstacles: Sequence[Obstacle], start: Array) -> None:
        self._shapes = shapes
        self._positions = start
        self._own = _Gaps(shapes, shapes.self_pairs)
        self._by_obstacle: dict[str, _Gaps] = {}
        self._obstacles: dict[str, Obstacle] = {}
        self.set_obstacles(obstacles)

    def set_obstacles(self, obstacles: Sequence[Obstacle]) -> None:
        """Say where all the obstacles truly are from now on."""
        gaps = {}
        for obstacle in obstacles:
            if self._obstacles.get(obstacle.name) is obstacle:
                gaps[obstacle.name] = self._by_obstacle[obstacle.name]
            else:
                solid = shape_solid(obstacle.name, obstacle.shape)
                pairs = [(piece, solid) for piece in self._shapes.moving]
                gaps[obstacle.name] = _Gaps(self._shapes, pairs)
        self._by_obstacle = gaps
        self._obstacles = {obstacle.name: obstacle for obstacle in obstacles}

    def follow(self, path: Array) -> set[tuple[str, str]]:
        """Move through rows of joint positions, shape (k, n), and name the pairs that touched."""
        travel = np.abs(np.diff(path, axis=0, prepend=self._positions[None]))
        self._positions = path[-1]
        touched = set()
        for gaps in (self._own, *self._by_obstacle.values()):
            touched |= gaps.follow(path, travel)
        return touched

    def clearance(self, obstacle: str | None = None) -> float:
        """Return the present distance in metres to an obstacle, or else between the links."""
        gaps = self._own if obstacle is None else self._by_obstacle[obstacle]
        return gaps.least(self._positions)


class _Gaps:
    """A lower bound on the distance within each of some pairs."""

    def __init__(self, shapes: Shapes, pairs: list[Pair]) -> None:
        self._mechanism = shapes.mechanism
        self._pairs = pairs
        joints = len(shapes.mechanism.driven)
        self._reach = np.reshape([shapes.reach(pair) for pair in pairs], (len(pairs), joints))
        self._bounds = np.zeros(len(pairs))

    def follow(self, path: Array, travel: Array) -> set[tuple[str, str]]:
        closing = travel @ self._reach.T
        at_end = self._bounds - closing.sum(axis=0)
        if (at_end > 0).all():
            self._bounds = at_end
            return set()
        touched = set()
        for positions, closed in zip(path, closing, strict=True):
            self._bounds -= closed
            doubtful = np.flatnonzero(self._bounds <= 0)
            if not len(doubtful):
                continue
            poses = self._mechanism.poses(positions)
            for index in doubtful:
                first, second = self._pairs[index]
                self._bounds[index] = distance(first, second, poses, enough=NEAR)
                if self._bounds[index] <= 0:
                    touched.add((first.name, second.name))
        return touched

    def least(self, positions: Array) -> float:
        poses = self._mechanism.poses(positions)
        hulls = [distance(*pair, poses, enough=-math.inf) for pair in self._pairs]
        least = math.inf
        for index in np.argsort(hulls):
            if hulls[index] < least:
                least = min(least, distance(*self._pairs[index], poses, enough=least))
        return least
