"""The controller's knowledge of the scene: what it was last told, and how long ago."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from safe_rlmpc_ros.mpc.family import require_steering
from safe_rlmpc_ros.problem.parsing.scene import given_limits, given_obstacles, given_points
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.scene.points import Points
from safe_rlmpc_ros.scene.shapes import Obstacle

# The two sources of a scene, under the names of their keys in `signals`.
OBSTACLES = "obstacles"
SCAN = "scan"


class Surroundings:
    """Call `advance` at each sample. What is set counts from the next one.

    A call that is refused raises `ProblemError`, and leaves the last scene in force.

    Attributes:
        scene: As of the last sample, with any later change.
        timeout: The seconds after which a source is stale, or `None` for never.
        required: The sources that are stale until they are first heard from.
        stale: The sources that were stale at the last sample.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.scene = problem.scene
        self.timeout = problem.safety.scene_timeout
        if self.timeout is not None:
            require_steering(problem)
        self.required: tuple[str, ...] = ()
        self.stale: list[str] = []
        self._obstacles: tuple[Obstacle, ...] = ()
        self._time: float | None = None
        # For each source, its age in seconds at the last sample, and for news, at the next.
        self._ages: dict[str, float] = {}
        self._news: dict[str, float] = {}

    def set_obstacles(self, obstacles: Mapping[str, Any], age: float = 0.0) -> None:
        """Replace the last call's obstacles by some that were seen `age` seconds ago."""
        require_steering(self._problem)
        self._obstacles = given_obstacles(self._problem, obstacles)
        self._news[OBSTACLES] = age
        self._place_obstacles(age)

    def set_points(self, points: ArrayLike, margin: float = 0.0, age: float = 0.0) -> None:
        """Replace the points by some seen `age` seconds ago, to within `margin` metres."""
        require_steering(self._problem)
        places = given_points(self._problem, points)
        self.scene = replace(self.scene, points=Points(places, margin) if len(places) else None)
        self._news[SCAN] = age

    def set_limits(self, limits: Mapping[str, Any]) -> None:
        """Replace the last call's limits on states and inputs."""
        require_steering(self._problem)
        lower, upper = given_limits(self._problem, limits)
        outer = self._problem.scene
        narrowed = np.flatnonzero((lower > outer.lower) | (upper < outer.upper))
        self.scene = replace(
            self.scene, lower=lower, upper=upper, narrowed=tuple(narrowed.tolist())
        )

    def advance(self, time: float) -> None:
        """Move on to the sample at `time`, in seconds."""
        last_time = self._time
        self._time = time
        if not (self._ages or self._news or self.timeout):
            return
        # A clock that jumps back makes nothing younger.
        period = self._problem.sample_time
        elapsed = period if last_time is None or time <= last_time else time - last_time
        self._ages = {source: age + elapsed for source, age in self._ages.items()} | self._news
        self._news = {}
        if any(obstacle.speed for obstacle in self._obstacles):
            self._place_obstacles(self._ages[OBSTACLES])
        self.stale = self._stale_sources()

    def _stale_sources(self) -> list[str]:
        if self.timeout is None:
            return []
        sources = self.required or tuple(self._ages) or (f"{SCAN} or {OBSTACLES}",)
        return [source for source in sources if self._ages.get(source, math.inf) > self.timeout]

    def _place_obstacles(self, age: float) -> None:
        aged = tuple(replace(obstacle, age=age) for obstacle in self._obstacles)
        self.scene = replace(self.scene, obstacles=self._problem.obstacles + aged)
