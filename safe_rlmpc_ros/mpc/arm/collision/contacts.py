"""Finds a separating plane between each link and all that is near it, over a whole box of poses.

coal only suggests each plane's direction. The clearance along it is computed here from the corners,
so a poor suggestion can refuse a safe plan, but never pass an unsafe one.
"""

from __future__ import annotations

import itertools
import logging
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.arm.collision.hulls import hulls_of
from safe_rlmpc_ros.mpc.arm.collision.sweep import Boxes, Links, Sweep
from safe_rlmpc_ros.mpc.arm.kinematics import Kinematics, random_poses
from safe_rlmpc_ros.mpc.arm.steps import Steps, finished
from safe_rlmpc_ros.problem.robot.extra import library
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.scene.points import Points
from safe_rlmpc_ros.scene.scene import POINTS, Scene
from safe_rlmpc_ros.scene.shapes import Box, Obstacle, Sphere, polar

# In metres. What is proved to be further than this is of no interest to the planner.
NEAR_OBSTACLE = 0.06
NEAR_LINK = 0.005
# Two bodies that come this near in each of so many random poses are built that way.
TOUCHING = 0.002
TRIAL_POSES = 48
COAL_TOLERANCE = 1e-4
PLANES_FOR_POINTS = 3
POINTS_AT_ONCE = 5000


class Planes(NamedTuple):
    """S separating planes. A plane's far side is `heights` along its direction."""

    boxes: Array
    hulls: Array
    others: Array
    directions: Array
    signs: Array
    heights: Array


@dataclass(frozen=True, eq=False)
class Contacts:
    """S cases of a link that is near another body in one box. All else is proved to be clear.

    Attributes:
        names: The links, and then the scene's obstacles.
        boxes: The index of each case's box, shape (S,).
        hulls: The index into `names` of its link.
        others: The index into `names` of the other body.
        is_scene: Whether the other body is part of the scene, and not a link.
        gaps: The clearance in metres at the box's middle.
        margins: A lower bound on it over the whole box.
        slopes: Of `margins` in the joint positions, shape (S, n).
        beyond: For each box, a lower bound on the gaps to the scene that are not listed, (K,).
    """

    names: list[str]
    boxes: Array
    hulls: Array
    others: Array
    is_scene: Array
    gaps: Array
    margins: Array
    slopes: Array
    beyond: Array

    def pair(self, case: int) -> tuple[str, str]:
        """Return the names of the link and of the other body."""
        return self.names[self.hulls[case]], self.names[self.others[case]]


class Collisions:
    """The pairs of bodies that must stay apart, for one problem.

    Links that only one joint parts are left out. So are two links that touch in every pose, and a
    link that only the first joint moves if it touches one of the file's obstacles in every pose.

    Attributes:
        always_touching: The names of the pairs that are left out for touching in every pose.
    """

    def __init__(self, problem: Problem) -> None:
        assert problem.robot is not None
        self._coal = library("coal")
        self.links = Links(Kinematics(problem.robot), hulls_of(problem.robot))
        self.names = [hull.name for hull in self.links.hulls]
        bare = set(range(len(problem.robot.moving))).difference(self.links.joints.tolist())
        first_links = {link.joint: link.name for link in reversed(problem.robot.links)}
        shapeless = [first_links[joint] for joint in sorted(bare)]
        if shapeless:
            logging.getLogger(__name__).warning(
                "%s: robot.urdf: no <collision> is given for %s, so nothing keeps that clear",
                problem.source,
                ", ".join(shapeless),
            )
        carriers = self.links.carriers
        self._moving = np.flatnonzero(carriers.any(axis=1))
        by_depth = np.argsort(carriers.sum(axis=1), kind="stable").tolist()
        pairs = [
            (inner, outer)
            for inner, outer in itertools.combinations(by_depth, 2)
            if np.count_nonzero(carriers[outer] - carriers[inner]) > 1
        ]
        self._set_pairs(np.array(pairs, dtype=int).reshape(-1, 2))
        self._mounted: dict[Obstacle, Array] = {}
        self.always_touching: list[tuple[str, str]] = []
        self._leave_out_touching(problem)

    def contacts(self, boxes: Boxes, moving_until: Array, scene: Scene) -> Contacts:
        """Return all that may be near in K boxes of joint positions.

        Args:
            boxes: Where the joints can be.
            moving_until: For each box, the latest time at which the arm moves in it, or NaN if it
                stands still there. A moving obstacle counts only until then.
            scene: The obstacles and the points.
        """
        return finished(self.finding(boxes, moving_until, scene))

    def finding(self, boxes: Boxes, moving_until: Array, scene: Scene) -> Steps[Contacts]:
        """Find the same in four steps: the sweep, the arm itself, the scene, and the margins."""
        sweep = Sweep(self.links, boxes)
        yield

        found = [self._between_links(sweep)]
        yield

        beyond = np.full(len(moving_until), np.inf)
        for other, obstacle in enumerate(scene.obstacles, len(self.names)):
            growth = obstacle.growth(moving_until) if obstacle.speed else np.zeros(len(beyond))
            planes, further = self._to_obstacle(sweep, obstacle, growth, other)
            found.append(planes)
            beyond = np.minimum(beyond, further)
        names = [*self.names, *(obstacle.name for obstacle in scene.obstacles), POINTS]
        if scene.points is not None and len(self._moving):
            found += self._to_points(sweep, scene.points, len(names) - 1)
            beyond = np.minimum(beyond, NEAR_OBSTACLE)
        yield

        planes = Planes(*map(np.concatenate, zip(*found, strict=True)))
        middle, lowest, slopes = sweep.lowest(
            planes.boxes, planes.hulls, planes.directions, planes.signs
        )
        return Contacts(
            names=names,
            boxes=planes.boxes,
            hulls=planes.hulls,
            others=planes.others,
            is_scene=planes.others >= len(self.names),
            gaps=middle - planes.heights,
            # A direction that is not a number proves nothing.
            margins=np.fmax(lowest - planes.heights, -1.0),
            slopes=slopes,
            beyond=beyond,
        )

    def _between_links(self, sweep: Sweep) -> Planes:
        """Return a plane for each two links that may be near each other in a box."""
        offsets = sweep.centres.take(self._outer, axis=1) - sweep.centres.take(self._inner, axis=1)
        travel = sweep.travel.reshape(len(offsets), -1) @ self._parting
        room = np.sqrt(offsets**2 @ np.ones(3)) - travel
        # Balls around the hulls' boxes settle most pairs, and the boxes themselves many more.
        boxes, pairs = np.nonzero(room - self._ball_reach < NEAR_LINK)
        directions = polar(offsets[boxes, pairs])[1]
        reach = sweep.box_reach(boxes, self._outer[pairs], directions)
        reach += sweep.box_reach(boxes, self._inner[pairs], directions)
        is_near = room[boxes, pairs] - reach < NEAR_LINK
        boxes = boxes[is_near]
        pairs = pairs[is_near]
        inner = self._inner[pairs]
        outer = self._outer[pairs]
        directions = self._directions(
            sweep,
            boxes,
            outer,
            [self.links.hulls[index].convex for index in inner.tolist()],
            sweep.rotations[boxes, inner],
            sweep.origins[boxes, inner],
        )
        heights = sweep.highest(boxes, inner, directions)
        return Planes(boxes, outer, inner, directions, self._signs[pairs], heights)

    def _set_pairs(self, pairs: Array) -> None:
        self._inner, self._outer = pairs.T
        self._signs = self.links.carriers[self._outer] - self.links.carriers[self._inner]
        self._ball_reach = self.links.box_radii[pairs].sum(axis=1)
        # For each pair, this sums its outer hull's travel over the joints between the two.
        parting = np.zeros((len(pairs), *self.links.carriers.shape))
        parting[np.arange(len(pairs)), self._outer] = np.abs(self._signs)
        self._parting = parting.reshape(len(pairs), self.links.carriers.size).T

    def _to_obstacle(
        self, sweep: Sweep, obstacle: Obstacle, growth: Array, other: int
    ) -> tuple[Planes, Array]:
        """Return the planes of the near hulls, and a bound on the other hulls' gaps in each box."""
        shape = obstacle.shape
        hulls = self._mounted.get(obstacle, self._moving)
        distances, directions = shape.distance(sweep.centres[:, hulls])
        travel = (sweep.travel * self.links.carriers).sum(axis=2)[:, hulls]
        gaps = distances - sweep.box_reach(slice(None), hulls, directions)
        least = gaps - travel - growth[:, None]
        is_near = ~(least >= NEAR_OBSTACLE) & ~np.isnan(growth)[:, None]
        boxes, places = np.nonzero(is_near)
        hulls = hulls[places]
        directions = directions[boxes, places]
        if isinstance(shape, Sphere):
            solids = [self._coal.Sphere(shape.radius)] * len(boxes)
            directions = self._directions(sweep, boxes, hulls, solids, np.eye(3), shape.center)
        elif isinstance(shape, Box):
            solids = [self._coal.Box(*shape.size)] * len(boxes)
            directions = self._directions(sweep, boxes, hulls, solids, shape.rotation, shape.center)
        heights = shape.support(directions) + growth[boxes]
        others = np.full(len(boxes), other)
        planes = Planes(boxes, hulls, others, directions, self.links.carriers[hulls], heights)
        return planes, np.where(is_near, np.inf, gaps).min(axis=1, initial=np.inf)

    def _to_points(self, sweep: Sweep, points: Points, other: int) -> list[Planes]:
        """Part each point from a hull by the face that it is furthest outside."""
        links = self.links
        travel = (sweep.travel * links.carriers).sum(axis=2) + points.margin
        radii = (links.radii + travel + NEAR_OBSTACLE)[:, self._moving]
        nearest = points.tree.query(
            sweep.centres[:, self._moving], distance_upper_bound=radii.max()
        )
        found = []
        for box, place in np.argwhere(nearest[0] < radii).tolist():
            hull = self._moving[place]
            near = points.tree.query_ball_point(sweep.centres[box, hull], radii[box, place])
            found.append(self._to_near_points(sweep, box, hull, points.places[near], points.margin))
        return [planes._replace(others=planes.others + other) for planes in found]

    def _to_near_points(
        self, sweep: Sweep, box: int, hull: int, places: Array, margin: float
    ) -> Planes:
        """Return the planes with the least margins, among enough planes to part every point."""
        directions = -self.links.hulls[hull].normals @ sweep.rotations[box, hull].T
        boxes = np.full(len(directions), box)
        hulls = np.full(len(directions), hull)
        signs = self.links.carriers[hulls]
        lowest = sweep.lowest(boxes, hulls, directions, signs)[1]
        heights = np.full(len(directions), -np.inf)
        for start in range(0, len(places), POINTS_AT_ONCE):
            along = places[start : start + POINTS_AT_ONCE] @ directions.T + margin
            faces = (lowest - along).argmax(axis=1)
            np.maximum.at(heights, faces, along[np.arange(len(faces)), faces])
        worst = np.argsort(lowest - heights)[:PLANES_FOR_POINTS]
        worst = worst[np.isfinite(heights[worst])]
        others = np.zeros(len(worst), dtype=int)
        return Planes(
            boxes[worst], hulls[worst], others, directions[worst], signs[worst], heights[worst]
        )

    def _directions(
        self,
        sweep: Sweep,
        boxes: Array,
        hulls: Array,
        solids: list[Any],
        rotations: Array,
        origins: Array,
    ) -> Array:
        """Return coal's unit vectors, shape (S, 3), from some placed solids to some hulls."""
        if not len(boxes):
            return np.zeros((0, 3))
        coal = self._coal
        inverses = np.swapaxes(rotations, -1, -2)
        turns = inverses @ sweep.rotations[boxes, hulls]
        shifts = (inverses @ (sweep.origins[boxes, hulls] - origins)[..., None])[..., 0]
        request = coal.DistanceRequest()
        request.gjk_tolerance = request.epa_tolerance = COAL_TOLERANCE
        result = coal.DistanceResult()
        here = coal.Transform3s()
        there = coal.Transform3s()
        convexes = [self.links.hulls[hull].convex for hull in hulls.tolist()]
        normals = np.empty((len(boxes), 3))
        cases = zip(solids, convexes, turns, shifts, strict=True)
        for case, (solid, convex, turn, shift) in enumerate(cases):
            there.setTransform(turn, shift)
            result.clear()
            coal.distance(solid, here, convex, there, request, result)
            normals[case] = result.normal
        return polar((rotations @ normals[..., None])[..., 0])[1]

    def _leave_out_touching(self, problem: Problem) -> None:
        assert problem.robot is not None
        poses = random_poses(problem.robot, TRIAL_POSES)
        found = self.contacts(Boxes.at(poses), np.zeros(len(poses)), problem.scene)
        counts = np.zeros((len(found.names), len(found.names)), dtype=int)
        np.add.at(counts, (found.hulls, found.others), found.gaps < TOUCHING)
        is_built_in = counts == TRIAL_POSES
        is_kept = ~is_built_in[self._outer, self._inner]
        pairs = np.column_stack([self._inner, self._outer])
        touching = [(self.names[inner], self.names[outer]) for inner, outer in pairs[~is_kept]]
        self._set_pairs(pairs[is_kept])
        is_innermost = self.links.carriers[self._moving].sum(axis=1) == 1
        for other, obstacle in enumerate(problem.obstacles, len(self.names)):
            is_mounted = is_innermost & is_built_in[self._moving, other] & (obstacle.speed == 0)
            self._mounted[obstacle] = self._moving[~is_mounted]
            mounted = self._moving[is_mounted]
            touching += [(self.names[hull], obstacle.name) for hull in mounted]
        self.always_touching = list(dict.fromkeys(touching))
