"""The plan for the next knot, made a few steps in each of the samples before it.

A plan starts from the last reference, and not from the measured state. So what it depends on is
known early, unless that changes. The steps are counted and not timed, so every run is the same.
"""

import math
from dataclasses import dataclass
from inspect import GEN_CLOSED, getgeneratorstate
from time import perf_counter
from typing import Any

from safe_rlmpc_ros.mpc.arm.planning.planner import MOST_STEPS, STEPS_OF_A_TRY, Plan, Planner
from safe_rlmpc_ros.mpc.arm.planning.program import Request
from safe_rlmpc_ros.mpc.arm.steps import finished
from safe_rlmpc_ros.mpc.arm.tracking.tube import Tracker
from safe_rlmpc_ros.scene.scene import Scene

# A draft that begins late takes up to so many steps in a sample, to have its first try in time.
MOST_HURRIED_STEPS = STEPS_OF_A_TRY // 2


@dataclass
class _Deadline:
    """Until a knot sets it, there is always time for another try."""

    last_retry: float = math.inf

    def allows_retry(self) -> bool:
        return perf_counter() <= self.last_retry


class Draft:
    """A plan in the making. Its result is the same whenever, and by whomever, its steps are taken.

    Args:
        planner: Makes it.
        last: The plan in force.
        memory: The tracking law's, at the next knot.
        request: What to plan.
        until_knot: How many samples there are from this one to the knot's.
    """

    def __init__(
        self, planner: Planner, last: Plan, memory: Any, request: Request, until_knot: int
    ) -> None:
        self.request = request
        self._last = last
        self._deadline = _Deadline()
        self._steps = planner.planning(last, memory, request, self._deadline.allows_retry)
        self._plan: Plan | None = None
        samples = request.backup.grid.samples
        usual = MOST_STEPS / samples
        hurried = min(STEPS_OF_A_TRY / (until_knot + 1), MOST_HURRIED_STEPS)
        self._steps_a_sample = max(usual, hurried)
        # A knot's sample serves two drafts: it ends the one and begins the next.
        self._due = -usual / 2 if until_knot == samples else 0.0

    @property
    def is_broken(self) -> bool:
        """Whether an exception, such as a user's interrupt, has ended its steps early."""
        return self._plan is None and getgeneratorstate(self._steps) == GEN_CLOSED

    def is_for(self, last: Plan, tracker: Tracker, scene: Scene) -> bool:
        """Say whether it follows this very plan, and is checked for this law and in this scene."""
        request = self.request
        return last is self._last and tracker is request.tracker and scene is request.scene

    def advance(self) -> None:
        """Take one sample's share of the steps."""
        if self._plan is not None:
            return
        self._due += self._steps_a_sample
        steps = round(self._due)
        self._due -= steps
        try:
            for _ in range(steps):
                next(self._steps)
        except StopIteration as end:
            self._plan = end.value

    def finish(self, last_retry: float) -> Plan:
        """Return the plan. Nothing is tried again after this reading of `time.perf_counter`."""
        if self._plan is None:
            self._deadline.last_retry = last_retry
            self._plan = finished(self._steps)
        return self._plan
