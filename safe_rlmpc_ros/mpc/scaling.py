"""The filter that keeps a command's direction: the largest share of it that is safe."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.problem.holding import idle_input
from safe_rlmpc_ros.problem.schema import Problem

Plan = TypeVar("Plan")

# How many shares are tried before the origin is.
MOST_TRIALS = 5
# In scales: a command that is this near to the one asked for is that one.
SAME = 1e-9
# In scales: how far short of the estimated edge of the safe commands the next trial stays. It
# grows by the factor with each trial, for a search that finds the nearest command only roughly.
SHORT = 1e-4
SHORT_FACTOR = 5.0


@dataclass(frozen=True, eq=False)
class Line:
    """The commands origin + s (desired - origin) for s from 0 to 1, each of shape (m,).

    Attributes:
        origin: The idle command.
        desired: The furthest of them that is within the input limits.
        unit: The inputs' scales.
    """

    origin: Array
    desired: Array
    unit: Array

    @classmethod
    def of(cls, problem: Problem, state: Array, desired: Array) -> Line | None:
        """Return the line to a desired command in x, or `None` unless `safety.filter` asks."""
        if problem.safety.filter != "scale":
            return None
        limits = problem.limits
        origin = limits.clip(idle_input(problem, state[: len(problem.states)]))
        is_beyond = limits.clip(desired) != desired
        if is_beyond.any():
            shares = (limits.clip(desired) - origin)[is_beyond] / (desired - origin)[is_beyond]
            desired = limits.clip(origin + shares.min() * (desired - origin))
        return cls(origin, desired, problem.system.scale[-len(origin) :])

    def furthest(self, nearest: Callable[[Array], tuple[Array, Plan] | None]) -> Plan | None:
        """Return the plan for the largest safe share, or else for the command nearest the origin.

        The safe commands lie behind the plane through the nearest one, if they form a convex set.
        So each trial is where the line meets the last trial's plane. Safety does not rest on that.

        Args:
            nearest: Returns the safe command nearest to a given one and its plan, or `None`.
        """
        direction = (self.desired - self.origin) / self.unit
        length = float(np.linalg.norm(direction))
        share = 1.0
        command = self.desired
        for trial in range(MOST_TRIALS if length else 0):
            found = nearest(command)
            if found is None:
                break
            gap = (command - found[0]) / self.unit
            if np.abs(gap).max() <= SAME:
                return found[1]
            slope = float(gap.dot(direction))
            if slope <= 0.0:
                break
            share -= float(gap.dot(gap)) / slope + SHORT * SHORT_FACTOR**trial / length
            if share <= 0.0:
                break
            command = self.origin + share * (self.desired - self.origin)
        found = nearest(self.origin)
        return None if found is None else found[1]
