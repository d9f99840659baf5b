"""The true scene around a simulated plant: what the controller is told, and what really happens."""

import math
from typing import Any

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.loop.control.scene_check import (
    NarrowerLimit,
    SceneCheck,
    check_limits,
)
from safe_rlmpc_ros.loop.control.surroundings import Surroundings
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.simulation.physics.interface import Physics, Step
from safe_rlmpc_ros.simulation.schedule import SceneSchedule
from safe_rlmpc_ros.simulation.world.contact import Encounter, closest_approach
from safe_rlmpc_ros.simulation.world.lidar import Lidar


class World:
    """The file's obstacles, the lidar's and the schedule's, as of the plant's present sample.

    Attributes:
        lidar: `None` without `simulation.lidar`.
        has_obstacles: Whether the schedule ever gives any.
        has_limits: Whether it ever narrows any.
    """

    def __init__(self, problem: Problem, physics: Physics, seed: int) -> None:
        settings = problem.simulation
        self._problem = problem
        self._physics = physics
        self._schedule = SceneSchedule(problem)
        self.lidar = None if settings.lidar is None else Lidar(problem, settings.lidar, seed)
        self.has_obstacles = any(entry.obstacles for entry in settings.schedule)
        self.has_limits = any(entry.limits for entry in settings.schedule)
        hidden = () if settings.lidar is None else settings.lidar.obstacles
        self._lasting = problem.obstacles + hidden
        self._sample = 0
        self._last_step: Step | None = None
        self._told_limits: dict[str, Any] = {}
        self._met: frozenset[NarrowerLimit] = frozenset()

    def obstacles(self) -> dict[str, Any]:
        """Return the schedule's obstacles where they are now, as `set_obstacles` takes them."""
        entry, elapsed = self._schedule.entry_at(self._sample)
        return {
            each.obstacle.name: each.as_given(elapsed / entry.samples) for each in entry.obstacles
        }

    def limits(self) -> dict[str, Any]:
        """Return the schedule's narrower limits, as `set_limits` takes them."""
        entry, _ = self._schedule.entry_at(self._sample)
        return entry.limits

    def inform(self, surroundings: Surroundings, state: Array) -> None:
        """Tell a controller what a robot in the true `state`, shape (n,), would be told now."""
        if self.lidar is not None:
            surroundings.set_points(self.lidar.points(state), margin=self.lidar.margin)
        # A controller that is told nothing at all would find its scene stale.
        needs_news = self.lidar is None and surroundings.timeout is not None
        if self.has_obstacles or needs_news:
            surroundings.set_obstacles(self.obstacles())
        if self.has_limits and self.limits() is not self._told_limits:
            self._told_limits = self.limits()
            surroundings.set_limits(self._told_limits)

    def advance(self, step: Step) -> None:
        """Move on by the sample in which the plant has taken `step`."""
        self._sample += 1
        self._last_step = step

    def check(self, state: Array, action: Array, unmet: tuple[str, ...]) -> SceneCheck | None:
        """Judge the motion since the last sample, and this one. Without a scene, return `None`.

        Args:
            state: The true one, shape (n,).
            action: The command for it, shape (m,).
            unmet: What the controller says that it does not guarantee.
        """
        if not (self._lasting or self.has_obstacles or self.has_limits):
            return None
        narrower = self._schedule.narrower_limits(self._sample)
        limits = check_limits(self._problem, narrower, np.append(state, action), unmet, self._met)
        self._met = limits.met
        path = state[None]
        if self._last_step is not None and (self._lasting or self.has_obstacles):
            path = self._physics.path(self._last_step, state)
        encounters = self.encounters(self._sample, path)
        clearance = min((each.distance for each in encounters), default=math.inf)
        touched = tuple(dict.fromkeys(each.name for each in encounters if each.is_violation))
        return SceneCheck(clearance, touched + limits.broken, limits.met)

    def encounters(self, sample: int, path: Array) -> list[Encounter]:
        """Return how near each obstacle has been on the way into a sample.

        Args:
            sample: Counted from zero.
            path: The true states at even times from the sample before, or only the sample's own.
                Shape (k, n).
        """
        physics = self._physics
        found = [closest_approach(physics, path, obstacle) for obstacle in self._lasting]
        if len(path) > 1:
            entry, elapsed = self._schedule.entry_at(sample - 1)
            shares = np.linspace(elapsed, elapsed + 1, len(path)) / entry.samples
            for each in entry.obstacles:
                found.append(closest_approach(physics, path, each.obstacle, each.shifts(shares)))
        entry, elapsed = self._schedule.entry_at(sample)
        if elapsed == 0 or len(path) == 1:
            # These have not been judged at this instant.
            share = np.array([elapsed / entry.samples])
            for each in entry.obstacles:
                found.append(
                    closest_approach(physics, path[-1:], each.obstacle, each.shifts(share))
                )
        return found
