"""What plans must keep at one sample. The planner and the verifier read it as data."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.model.dynamics import Dynamics
from safe_rlmpc_ros.scene.body import Sweep
from safe_rlmpc_ros.scene.clearance import ROUNDING, clearances, distances_now
from safe_rlmpc_ros.scene.scene import Scene

# By how many scales a tube may pass a limit, which is only rounding.
TOLERANCE = 1e-10
# In metres. A scan misses what lies between its rays, such as a corner's tip. So new plans keep
# this much further from its points, or else as far as the robot is now, less the second figure.
STANDOFF = 0.02
STANDOFF_SLACK = 1e-6


@dataclass(frozen=True, eq=False)
class Obstacles:
    """A scene's obstacles and points, as they are seen from the present state.

    Attributes:
        scene: What a plan's sweep must keep clear of.
        body: The body as it is now. It may stay in what it overlaps, but go no deeper.
        clearance: Its least distance from where anything was last seen, in metres.
        gaps: Its distance from each of `scene.names` in metres, less any margin or growth so far.
        speeds: How fast each of those may move, in m/s.
    """

    scene: Scene
    body: Sweep
    clearance: float
    gaps: Array
    speeds: Array

    @classmethod
    def seen_from(cls, scene: Scene, state: Array) -> Obstacles:
        """Return those of a scene that has some, for a state in its own units, shape (n,)."""
        assert scene.body is not None
        margins = [each.speed * each.age for each in scene.obstacles]
        speeds = [each.speed for each in scene.obstacles]
        if scene.points is not None:
            margins.append(scene.points.margin)
            speeds.append(0.0)
        distances = distances_now(scene, state)
        return cls(
            scene=scene,
            body=scene.body.at(state[None]),
            clearance=float(distances.min()),
            gaps=distances - margins,
            speeds=np.array(speeds),
        )

    @property
    def still_gap(self) -> float:
        """The least of the gaps to what cannot move."""
        return float(self.gaps[self.speeds == 0].min(initial=np.inf))

    @property
    def excused(self) -> Sweep | None:
        """The body, if it overlaps anything that cannot move."""
        return self.body if self.still_gap < 0 else None

    @property
    def touched(self) -> tuple[str, ...]:
        """The names of what cannot move and overlaps the body now."""
        is_touched = (self.gaps < -ROUNDING) & (self.speeds == 0)
        return tuple(self.scene.names[index] for index in np.flatnonzero(is_touched))

    @property
    def time_to_contact(self) -> float:
        """The seconds until a moving obstacle could reach the body where it is now."""
        is_moving = self.speeds > 0
        return float((self.gaps[is_moving] / self.speeds[is_moving]).min(initial=np.inf))

    def distances(self, places: Array, ahead: Array | float, furthest: float) -> Array:
        """Return how far some places, shape (..., d), are from all, but no more than `furthest`.

        A moving obstacle has grown for `ahead` seconds. This only guides the planner.
        """
        distances = np.full(places.shape[:-1], furthest)
        for obstacle in self.scene.obstacles:
            growth = obstacle.speed * (obstacle.age + ahead)
            distances = np.minimum(distances, obstacle.shape.distance(places)[0] - growth)
        points = self.scene.points
        if points is not None:
            nearest, _ = points.tree.query(places, distance_upper_bound=furthest + points.margin)
            distances = np.minimum(distances, nearest - points.margin)
        return distances

    def are_cleared_by(self, sweep: Sweep) -> bool:
        """Say whether a sweep provably keeps clear. This is the verifier's check."""
        return bool((clearances(self.scene, sweep, self.excused) >= 0).all())

    def with_standoff(self, noise: float) -> Obstacles:
        """Return these with `STANDOFF` around the points. `noise` is W's size in metres."""
        if self.scene.points is None:
            return self
        standoff = min(STANDOFF, self.gaps[-1] - STANDOFF_SLACK - noise)
        if not standoff > 0:
            return self
        # A copy shares the tree that the gaps were found with.
        points = copy.copy(self.scene.points)
        points.margin += standoff
        gaps = self.gaps.copy()
        gaps[-1] -= standoff
        return replace(self, scene=replace(self.scene, points=points), gaps=gaps)


@dataclass(frozen=True, eq=False)
class Constraints:
    """A scene's limits in scales, and its obstacles.

    Attributes:
        scene: Where they come from.
        bounds: The upper and the lower limits on (z, g) that the planner aims to keep, shape
            (2, nz + ng).
        required: Those that the verifier insists on. They are the same, but where a narrower limit
            cannot be kept yet. There the problem file's stands in.
        input_bounds: The required limits on u, where suggested plans are cut off. Shape (2, m).
        obstacles: `None` if there is nothing to keep clear of.
    """

    scene: Scene
    bounds: Array
    required: Array
    input_bounds: Array
    obstacles: Obstacles | None = None

    @classmethod
    def of(cls, dynamics: Dynamics, scene: Scene, state: Array) -> Constraints:
        """Return all of a scene's constraints, in a state x in its own units."""
        bounds = dynamics.outer_bounds
        if scene.narrowed:
            bounds = dynamics.bounds_within(scene.lower, scene.upper)
        obstacles = Obstacles.seen_from(scene, state[: dynamics.n]) if scene.has_obstacles else None
        return cls(
            scene=scene,
            bounds=bounds,
            required=bounds,
            input_bounds=bounds[:, dynamics.nx : dynamics.nz].copy(),
            obstacles=obstacles,
        )

    @classmethod
    def outer(cls, dynamics: Dynamics) -> Constraints:
        """Return the problem file's limits alone."""
        return cls.of(dynamics, Scene(*dynamics.problem.limits.box), np.zeros(dynamics.nx))

    @property
    def is_relaxed(self) -> bool:
        """Whether a narrower limit is only aimed at."""
        return self.required is not self.bounds

    def are_required_of_states(self, dynamics: Dynamics) -> bool:
        """Say whether every limit on a state is required, and not only aimed at."""
        states = np.s_[:, : dynamics.n]
        return not self.is_relaxed or np.array_equal(self.required[states], self.bounds[states])

    def are_kept_by(self, extent: Array) -> bool:
        """Say whether a tube's boxes, shape (2, stages, nz + ng), keep the required limits."""
        most, least = extent
        upper, lower = self.required
        return bool(np.maximum(most - upper, lower - least).max() <= TOLERANCE)

    def relaxed(self, dynamics: Dynamics, extent: Array | None) -> Constraints:
        """Return these with only those narrower limits required that a known tube keeps."""
        if not self.scene.narrowed:
            return self
        is_open = self.bounds != dynamics.outer_bounds
        if extent is not None:
            is_open &= self._broken_sides(extent)
        required = np.where(is_open, dynamics.outer_bounds, self.bounds)
        return replace(
            self,
            required=required if is_open.any() else self.bounds,
            input_bounds=required[:, dynamics.nx : dynamics.nz].copy(),
        )

    def allowed(self, dynamics: Dynamics, z: Array, command: Array) -> Array:
        """Return a command for the point z, moved as far into its limits as its rate allows."""
        upper, lower = self.bounds[:, dynamics.nx : dynamics.nz]
        within = np.clip(command, lower, upper)
        if not dynamics.problem.system.limits_rates:
            return within
        last = z[dynamics.nx - dynamics.m : dynamics.nx]
        return np.clip(within, last - dynamics.rate_step, last + dynamics.rate_step)

    def unmet(self, dynamics: Dynamics, extent: Array) -> tuple[str, ...]:
        """Name the narrower limits that a tube breaks, and what the body overlaps now."""
        names: tuple[str, ...] = ()
        if self.is_relaxed:
            is_broken = self._broken_sides(extent).any(axis=0)
            names = tuple(dynamics.names[index] for index in np.flatnonzero(is_broken))
        return names if self.obstacles is None else names + self.obstacles.touched

    def _broken_sides(self, extent: Array) -> Array:
        most, least = extent
        upper, lower = self.bounds
        return np.array([most.max(axis=0) - upper, lower - least.min(axis=0)]) > TOLERANCE
