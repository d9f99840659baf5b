"""Where the body can be along a plan, between the samples too, and when it is at rest.

Noise never lets a plant stand quite still, so rest has two meanings. A new plan is at rest from a
stage on if its nominal path is no faster than `RESTING_SPEED` from there. Noise then moves the
robot no faster than it moves one that holds its place, plus that speed. This second, weaker
property passes from a plan to the same plan a sample later, so it is what a backup must have.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.base import Solution
from safe_rlmpc_ros.mpc.recovery.scene_limits import RESTING_SPEED
from safe_rlmpc_ros.mpc.tube.design.condensed import CondensedRows
from safe_rlmpc_ros.mpc.tube.scene.bow import Bow
from safe_rlmpc_ros.mpc.tube.scene.outputs import Outputs
from safe_rlmpc_ros.scene.body import Body, Sweep
from safe_rlmpc_ros.scene.points import Points
from safe_rlmpc_ros.sets.lateness import lateness_of
from safe_rlmpc_ros.sets.noise import noise_rules

# In metres or radians: the stages that are this near to lying in the last one's box join it.
MERGING = 2e-4


@dataclass(frozen=True, eq=False)
class Envelope:
    """One plan's tube in the pose, which is the body's position and then any heading.

    There is an interval from each stage to the next. The last one stands for all later time.

    Attributes:
        body: Its indices are into the pose.
        path: The nominal pose, shape (stages, pose).
        low: The least pose that noise can lead to, in the same shape.
        high: The greatest.
        bow: How far the pose can be from moving evenly in each interval, shape (stages - 1, pose).
        ahead: The seconds from now to each interval's end.
        is_moving: Whether the robot may move in each interval.
    """

    body: Body
    path: Array
    low: Array
    high: Array
    bow: Array
    ahead: Array
    is_moving: Array

    def is_far_from(self, points: Points) -> bool:
        """Say whether every point is outside one box that holds the body all along the tube."""
        body = self.body
        size = len(body.position)
        reach = self.bow[:, :size].max(axis=0) + (body.lever + body.radius + points.margin)
        low = self.low[:, :size].min(axis=0) - reach
        high = self.high[:, :size].max(axis=0) + reach
        is_outside = np.zeros(len(points.places), dtype=bool)
        for coordinate, least, greatest in zip(points.places.T, low, high, strict=True):
            is_outside |= (coordinate < least) | (coordinate > greatest)
        return bool(is_outside.all())

    @cached_property
    def sweep(self) -> Sweep:
        """Where the body can be in each interval."""
        return self.body.sweep(
            low=self.low, high=self.high, bow=self.bow, ahead=self.ahead, is_moving=self.is_moving
        )

    @cached_property
    def merged_sweep(self) -> Sweep:
        """The same, with one box for all the intervals in which the plan has settled.

        Most of them differ only in their growing tube, so this spares the verifier most points.
        """
        low = np.minimum(self.low[:-1], self.low[1:]) - self.bow
        high = np.maximum(self.high[:-1], self.high[1:]) + self.bow
        outside = np.maximum(low[-1] - low, high - high[-1])
        (unsettled,) = np.nonzero(~(outside <= MERGING).all(axis=1))
        count = unsettled.max(initial=-1) + 1
        # The box is both ends of a last interval. The one that leads up to it is left out.
        ends = np.append(np.arange(count + 1), [count, count])
        lows = self.low[ends]
        highs = self.high[ends]
        lows[-2:] = low[count:].min(axis=0)
        highs[-2:] = high[count:].max(axis=0)
        bow = self.bow[ends[:-1]]
        bow[-1] = 0.0
        ahead = self.ahead[ends[:-1]]
        ahead[-1] = self.ahead[-1]
        is_moving = self.is_moving[ends[:-1]]
        sweep = self.body.sweep(low=lows, high=highs, bow=bow, ahead=ahead, is_moving=is_moving)
        return sweep.rows(np.append(np.arange(count), count + 1))


class BodyTube:
    """The envelopes of one tube's plans.

    Attributes:
        body: The problem's body, with indices into the pose in place of the state.
        indices: The states that make up the pose.
        outputs: The pose, its mean speed over each sample, and the rates that bend its path.
        pose: The slice of `outputs` that is the pose.
        speed: The slice that is the speed. A heading's is that of the furthest corner.
        width: How far from its nominal place noise can take the body, at rest, in metres.
    """

    def __init__(self, tube: CondensedRows) -> None:
        problem = tube.tightening.problem
        system = tube.system
        body = problem.body
        assert body is not None
        dimension = len(body.position)
        heading = [] if body.heading is None else [body.heading]
        self.indices = [*body.position, *heading]
        self.body = replace(
            body, position=tuple(range(dimension)), heading=dimension if heading else None
        )
        size = len(self.indices)
        self.pose = slice(size)
        self.speed = slice(size, 2 * size)
        self._rates = slice(2 * size, None)

        metres = np.append(np.ones(dimension), [body.lever] * len(heading))
        to_speed = metres / problem.sample_time
        bow = problem.derived(Bow)
        (bending,) = np.nonzero(bow.gain[self.indices].any(axis=0))
        rate_rows = np.zeros((len(bending), system.nx + system.nu))
        rate_rows[:, : system.measured] = bow.rates[bending, : system.measured]
        rate_rows[:, system.acting] = bow.rates[bending, system.measured : -1]
        rows = (
            np.eye(system.nx + system.nu)[self.indices],
            system.steady_rows[self.indices] * to_speed[:, None],
            rate_rows,
        )
        offsets = (
            np.zeros(size),
            system.tangent.offset[self.indices] * to_speed,
            bow.rates[bending, -1],
        )
        self.outputs = Outputs(tube, np.vstack(rows), np.concatenate(offsets))
        self._bow_gain = bow.gain[self.indices][:, bending].T

        # Within a sample, the noise is assumed to build up evenly, to within its own bound. With
        # sensors, W is that of the estimate, and the plant's own noise is the file's.
        noise = noise_rules(problem).process if problem.sensors else tube.tightening.noise
        uneven = noise.radius + np.abs(lateness_of(problem)).sum(axis=1)
        self._noise_bow = uneven[self.indices]
        self._ahead = problem.sample_time * np.arange(1, self.outputs.stages)

        widest = self.outputs.width.max(axis=0)
        at_rest = widest[self.pose] + widest[self._rates] @ self._bow_gain + self._noise_bow
        self.width = float(
            np.linalg.norm(at_rest[:dimension]) + body.lever * at_rest[dimension:].sum()
        )

    def envelope(self, plan: Solution, is_backup: bool = False) -> Envelope:
        """Return a plan's tube, with the meaning of rest for a new plan or for a backup."""
        outputs = self.outputs
        nominal = outputs.nominal(plan)
        greatest = nominal + outputs.back_offs
        # The last interval begins at the stage before the last entry, and holds all that follow.
        greatest_in_interval = greatest[:-1].copy()
        np.maximum(greatest[-2], greatest[-1], out=greatest_in_interval[-1])
        rates = greatest_in_interval[..., self._rates].max(axis=1)
        bow = rates.dot(self._bow_gain) + self._noise_bow

        speeds = greatest - outputs.width if is_backup else nominal
        (fast,) = np.nonzero(~(speeds[..., self.speed].max(axis=(1, 2)) <= RESTING_SPEED))
        is_moving = np.arange(len(bow)) <= (fast[-1] if len(fast) else -1)

        return Envelope(
            body=self.body,
            path=nominal[:, 0, self.pose],
            low=-greatest[:, 1, self.pose],
            high=greatest[:, 0, self.pose],
            bow=bow,
            ahead=self._ahead,
            is_moving=is_moving,
        )
