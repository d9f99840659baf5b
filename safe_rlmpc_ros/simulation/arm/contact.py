"""Whether a simulated arm touches an obstacle or itself, judged on the URDF's own meshes."""

import itertools
import math
from collections.abc import Sequence

import mujoco
import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.scene.shapes import Shape
from safe_rlmpc_ros.simulation.arm.mechanism import Mechanism
from safe_rlmpc_ros.simulation.arm.solids import Solid, distance, shape_solid

# Below this distance between two hulls, in metres, the meshes inside them are measured.
NEAR = 0.002
# coal gives no depth for a mesh, so any contact counts as this deep at least.
TOUCHING = 1e-6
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
        self._bodies = [solid.body for solid in self.moving]
        self._corners = np.reshape([solid.corners for solid in self.moving], (-1, 8, 3))
        trials = np.random.default_rng(0).uniform(low, high, (TRIAL_POSES, len(low)))
        poses = [mechanism.poses(positions) for positions in trials]
        self.self_pairs = [
            pair
            for pair in itertools.combinations(solids, 2)
            if np.count_nonzero(self._levers_between(pair)) > 1
            and any(distance(*pair, each, enough=0.0) > 0 for each in poses)
        ]

    def reach(self, pairs: Sequence[Pair]) -> Array:
        """Return how much nearer a unit of each joint's travel can bring each pair, (pairs, n)."""
        coupling = np.abs(self.mechanism.coupling)
        levers = [self._levers_between(pair) for pair in pairs]
        return np.reshape(levers, (len(pairs), len(coupling))) @ coupling

    def corners(self, positions: Array) -> Array:
        """Return the corners of a box around each moving solid, shape (solids, 8, 3)."""
        origins, rotations = self.mechanism.poses(positions)
        return origins[self._bodies, None] + self._corners @ rotations[self._bodies].swapaxes(1, 2)

    def _levers_between(self, pair: Pair) -> Array:
        """Return the levers of the joints that move one solid but not the other, shape (k,)."""
        still = np.zeros(self.mechanism.model.njnt)
        first, second = (self._levers.get(solid, still) for solid in pair)
        return np.where((first > 0) & (second > 0), 0.0, first + second)

    def _levers_of(self, solid: Solid) -> Array:
        """Return how far a unit of each MuJoCo joint's travel can move any point of a solid."""
        model = self.mechanism.model
        levers = np.zeros(model.njnt)
        length = np.linalg.norm(solid.corners, axis=1).max()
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


class SelfContact:
    """Follows one arm's motion. A pair is measured again only once it can have closed its gap."""

    def __init__(self, shapes: Shapes, start: Array) -> None:
        self._shapes = shapes
        self._reach = shapes.reach(shapes.self_pairs)
        self._gaps = np.zeros(len(self._reach))
        self._positions = start

    def follow(self, path: Array) -> set[tuple[str, str]]:
        """Move through rows of joint positions, shape (k, n), and name the links that touched."""
        travel = np.abs(path - np.vstack([self._positions, path[:-1]]))
        self._positions = path[-1]
        touched = set()
        for positions, closing in zip(path, travel @ self._reach.T, strict=True):
            self._gaps -= closing
            doubtful = np.flatnonzero(self._gaps <= 0)
            if not len(doubtful):
                continue
            poses = self._shapes.mechanism.poses(positions)
            for index in doubtful:
                first, second = self._shapes.self_pairs[index]
                self._gaps[index] = distance(first, second, poses, enough=NEAR)
                if self._gaps[index] <= 0:
                    touched.add((first.name, second.name))
        return touched


class ObstacleDistance:
    """The arm's distance from one shape. Only solids that can be the nearest are measured."""

    def __init__(self, shapes: Shapes, shape: Shape) -> None:
        self._shapes = shapes
        self._obstacle = shape_solid("obstacle", shape)
        self._reach = shapes.reach([(solid, self._obstacle) for solid in shapes.moving])
        self._gaps = np.full(len(self._reach), -math.inf)
        self._positions = np.zeros(len(shapes.mechanism.driven))
        self._shift = np.zeros(3)
        self._least: float | None = None

    def at(self, positions: Array, shift: Array) -> float:
        """Return the distance in metres, with the shape moved by `shift`. Contact is negative.

        Beyond `NEAR` it is that of the links' convex hulls, which is never more than the true one.
        """
        travel = np.abs(positions - self._positions)
        drift = math.dist(shift, self._shift)
        if self._least is not None and not (drift or travel.any()):
            return self._least
        self._gaps -= self._reach @ travel + drift
        self._positions = positions.copy()
        self._shift = shift.copy()
        poses = self._shapes.mechanism.poses(positions)
        # The obstacle is fixed to body 0.
        poses[0][0] += shift
        least = math.inf
        for index in np.argsort(self._gaps):
            if self._gaps[index] >= least:
                break
            self._gaps[index] = distance(self._shapes.moving[index], self._obstacle, poses, NEAR)
            least = min(least, float(self._gaps[index]))
        self._least = least if least > 0 else min(least, -TOUCHING)
        return self._least
