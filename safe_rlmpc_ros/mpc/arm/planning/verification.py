"""Checks a reference's tube against the limits, the scene and the arm itself, for all time."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.arm.collision.contacts import Collisions, Contacts
from safe_rlmpc_ros.mpc.arm.collision.sweep import Boxes
from safe_rlmpc_ros.mpc.arm.reference import Reference
from safe_rlmpc_ros.mpc.arm.steps import Steps, finished
from safe_rlmpc_ros.mpc.arm.tracking.tube import Tracker, Tube
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.scene.scene import Scene

Pair = tuple[str, str]
# The planner's model of a clearance is only linear, so it aims to keep this many metres besides
# the tube. Where the joints have short levers, it keeps what this many radians of them make.
BUFFER = 0.005
BUFFER_ANGLE = 0.015
# A body is beside another within this many buffers.
BESIDE = 1.4


@dataclass(frozen=True, eq=False)
class Check:
    """A reference, its tube, and all that the tube is not proved to keep.

    Attributes:
        tracker: The tracking law and the ranges that it was checked for.
        scene: The scene that it was checked in.
        contacts: The near pairs in each box.
        intervals: For each box, the interval of the tube that it starts with.
        broken: Which limits the tube crosses, shape (2, 2, 3n): the file's and then the scene's,
            each with its lower and then its upper side.
    """

    reference: Reference
    tube: Tube
    tracker: Tracker
    scene: Scene
    contacts: Contacts
    intervals: Array
    broken: Array

    @cached_property
    def touching(self) -> dict[Pair, float]:
        """For each pair that is not proved to stay apart, its least gap along the tube's middle."""
        contacts = self.contacts
        gaps: dict[Pair, float] = {}
        for case in np.flatnonzero(contacts.margins <= 0).tolist():
            pair = contacts.pair(case)
            gaps[pair] = min(gaps.get(pair, math.inf), float(contacts.gaps[case]))
        return gaps

    @cached_property
    def buffers(self) -> Array:
        """The margin that the planner aims for in each of the contacts, in metres."""
        return np.minimum(BUFFER_ANGLE * np.abs(self.contacts.slopes).sum(axis=1), BUFFER)

    @property
    def spare_torque(self) -> float:
        """The least share of a torque's range that is free where it ends."""
        torques = self.tube.torques
        if torques is None:
            return math.inf
        n = torques.low.shape[1]
        lower = self.scene.lower[-n:]
        upper = self.scene.upper[-n:]
        free = np.minimum(torques.low[-1] - lower, upper - torques.high[-1])
        return float((free / (upper - lower)).min())

    @property
    def is_obstructed(self) -> bool:
        """Whether it ends beside something that the arm could come nearer to."""
        contacts = self.contacts
        is_last = contacts.boxes == len(self.intervals) - 1
        return bool((contacts.margins[is_last] < BESIDE * self.buffers[is_last]).any())

    @cached_property
    def is_guaranteed(self) -> bool:
        """Whether it keeps the file's limits, and touches nothing."""
        return not (self.touching or self.broken[0].any())

    @cached_property
    def is_clean(self) -> bool:
        """Whether it keeps the scene's narrower limits as well."""
        return self.is_guaranteed and not self.broken[1].any()


class Verifier:
    """Checks references for one problem."""

    def __init__(self, problem: Problem) -> None:
        self._file = problem.scene
        self.collisions = problem.derived(Collisions)

    def check(self, tracker: Tracker, reference: Reference, memory: Any, scene: Scene) -> Check:
        """Return the tube of `reference`, and all that it may cross."""
        return finished(self.checking(tracker, reference, memory, scene))

    def checking(
        self, tracker: Tracker, reference: Reference, memory: Any, scene: Scene
    ) -> Steps[Check]:
        """Make that check in five steps: one for the tube, and four for what is near it."""
        tube = tracker.tube(reference, memory)

        # Once the delayed reference has stopped, one box holds all the settling that is left.
        step = tracker.grid.step
        stopped = max(reference.rest_knot + math.ceil(tracker.delay.max() / step), 0)
        last = tracker.intervals - 1
        starts = np.append(np.arange(min(stopped + 1, last)), last)
        below = np.maximum.reduceat(tube.below, starts)
        above = np.maximum.reduceat(tube.above, starts)
        ends = np.append(starts[1:], last + 1)
        half_travels = (tube.centres[ends] - tube.centres[starts]) / 2
        middles = tube.centres[starts] + half_travels + (above - below) / 2
        boxes = Boxes(middles, half_travels, half_widths=(above + below) / 2)
        yield

        still = reference.rest_knot + tracker.settling if reference.velocities.any() else 0
        moving_until = np.where(starts < still, step * np.minimum(ends, still), np.nan)
        contacts = yield from self.collisions.finding(boxes, moving_until, scene)
        # Written so that a bound which is not a number counts as broken.
        kept = [[tube.low >= each.lower, tube.high <= each.upper] for each in (self._file, scene)]
        return Check(reference, tube, tracker, scene, contacts, starts, ~np.array(kept))
