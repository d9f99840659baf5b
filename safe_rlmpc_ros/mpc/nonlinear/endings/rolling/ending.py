"""Rolling to rest as a plan's ending, for a vehicle that is neither held nor stopped dead."""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.constants import INTEGRATION_ERROR
from safe_rlmpc_ros.mpc.nonlinear.endings.ending import (
    Calming,
    Ending,
    stop_commands,
    stopping_stages,
)
from safe_rlmpc_ros.mpc.nonlinear.endings.rolling.choice import (
    can_be_held,
    chosen_tail,
    gentleness,
    transition_at_rest,
)
from safe_rlmpc_ros.mpc.nonlinear.endings.rolling.manoeuvres import Driver
from safe_rlmpc_ros.mpc.nonlinear.endings.rolling.split import Split, motion_at_rest
from safe_rlmpc_ros.mpc.nonlinear.endings.rolling.tail import RADII, Tail
from safe_rlmpc_ros.mpc.nonlinear.model.cells import Cells
from safe_rlmpc_ros.mpc.nonlinear.model.dynamics import Dynamics
from safe_rlmpc_ros.mpc.nonlinear.plan import Plan
from safe_rlmpc_ros.mpc.nonlinear.verification.extent import Extent, Propagation, extent_of

# In m/s. The motion never quite ends, so the vehicle counts as at rest while no point of its body
# can be faster than this.
RESTING_SPEED = 0.02
# In scales. W is taken to end only where the middle of the tube's motion is this near to rest.
CRAWL = 0.05
# The tube's feedback weighs an input and the motion this much, beside the pose. Whatever error is
# left in the motion at a plan's end carries the pose on for seconds.
INPUT_WEIGHT = 0.1
MOTION_WEIGHT = 10.0
# The motion is weighed in a plan's last few stages, ever more, so that the braking tapers off. Its
# last error is then small, and so is the drift.
CALM_STAGES = 6
CALM_WEIGHTS = (1.0, 3e3)
# Motion that no input reaches at rest, such as a boat's sway, counts only this share.
UNDRIVEN_SHARE = 0.01
# A plan must come to rest where a trajectory need not, so its last stage counts only this much.
LAST_SHARE = 0.02
# In scales. With more motion than this, slopes show the planner its way, and no manoeuvre is tried.
UNDER_WAY = 0.3
# Ranges are widened to so many steps of their first ones, so that many θ share one proof.
RANGE_STEPS = 16


class RollsToRest(Ending):
    """A plan ends near rest. From there a fixed law lets the motion die away, and the pose drifts.

    Args:
        tail: The proof for the first ranges.
        counts: Into how many cells that cuts each.
        transition: [A B] at rest, shape (nx, nz).

    Raises:
        ProblemError: If the horizon is too short for a plan to move and then stop.
    """

    # Along a bend the linearisation is soon wrong.
    step_shares = (1.0, 0.5, 0.2, 0.05, 0.0)
    takes_detours = True

    def __init__(self, tail: Tail, counts: Array, transition: Array) -> None:
        split = tail.split
        dynamics = split.dynamics
        super().__init__(dynamics)
        self._split = split
        self._first_tail = tail
        self._counts = counts
        self._tails = lru_cache(8)(self._tail_within)
        self._gain = np.zeros((dynamics.m, dynamics.nx))
        self.needs_feedback_at_rest = bool(tail.law.gain.any())
        if self.needs_feedback_at_rest:
            self._gain[:, split.motion] = tail.law.gain[:, : len(split.motion)]
            past = dynamics.nx - dynamics.n
            self._gain[:, dynamics.n :] = tail.law.gain[:, tail.law.gain.shape[1] - past :]
        self.stop_stages = stopping_stages(dynamics.problem)
        input_weights = INPUT_WEIGHT * gentleness(dynamics)
        self.tube_weights = np.append(np.ones(dynamics.n), input_weights)
        self.tube_weights[split.motion] = MOTION_WEIGHT
        self._driver = Driver(split, transition, input_weights)
        free = dynamics.stages - self.stop_stages
        self.braking_stages = min(self._driver.braking_stages + CALM_STAGES // 2, free - 1)
        self.longest_cut = max(free - self.braking_stages - 1, 0)
        self.trajectory_counts = LAST_SHARE ** np.maximum(
            np.linspace(-1, 1, dynamics.stages + 1), 0
        )
        self._calm_shares = np.where(_is_driven(split, transition), 1.0, UNDRIVEN_SHARE)
        self.description = self._described()

    @classmethod
    def of(cls, dynamics: Dynamics) -> RollsToRest | None:
        """Return this ending if feedback could not hold the plant, and its motion provably ends."""
        for command in stop_commands(dynamics.problem):
            rests = motion_at_rest(dynamics, command)
            if rests is None:
                continue
            transition = transition_at_rest(dynamics, rests)
            split = None if can_be_held(transition) else Split.of(dynamics, rests)
            found = None if split is None else chosen_tail(split, transition)
            if found is not None:
                return cls(*found, transition)
        return None

    def propagation(self, plan: Plan) -> Propagation | None:
        """Return the stage from which only the law has acted, if the plan ends with it."""
        still_from = self._still_from(plan)
        return Propagation(still_from=still_from) if still_from < self.dynamics.stages else None

    def lasting(self, boxes: Array, how: Propagation, cells: Cells, noise: Array) -> Array | None:
        """Add the rest of the motion and the drift. A W that is declared ends only at a crawl."""
        assert how.still_from is not None
        split = self._split
        middle = boxes[:, how.still_from].mean(axis=0)[split.motion] - split.rest[split.motion]
        tail = self._tail_for(cells)
        if noise.max() <= 1.001 * INTEGRATION_ERROR:
            return tail.extended(tail.coasted(boxes), how.still_from)
        return None if np.abs(middle).max() > CRAWL else tail.extended(boxes, how.still_from)

    def moving_samples(self, plan: Plan, extent: Array) -> float:
        """Return from which sample on the body is provably slower than `RESTING_SPEED`."""
        stage = self._still_from(plan)
        return stage + self._first_tail.samples_until_slow(extent, stage, RESTING_SPEED)

    def is_resting(self, boxes: Array) -> Array:
        """Say in which samples the body is provably slower than `RESTING_SPEED`."""
        sizes = np.abs(self._split.departure(boxes)).max(axis=0)
        speeds = (self._first_tail.speed_weights(boxes) * sizes).sum(axis=-1)
        return np.asarray(speeds <= RESTING_SPEED)

    def extent_at_rest(
        self, cells: Cells, noise: Array, points: Array, gains: Array, how: Propagation
    ) -> Extent | None:
        """Return the last box of each plan that gives one command at rest, and then ends."""
        dynamics = self.dynamics
        brief = Propagation(still_from=self.stop_stages, by_sampling=how.by_sampling)
        law = np.tile(self._gain, (self.stop_stages + 1, 1, 1))
        boxes = []
        for point in points:
            paths = np.tile(point, (len(cells.centres), len(law), 1))
            found = extent_of(dynamics, cells, noise, paths=paths, gains=law, how=brief)
            is_bounded = found is not None and found.is_bounded.all()
            lasting = (
                self.lasting(found.boxes, brief, cells, noise) if found and is_bounded else None
            )
            if lasting is None:
                return None
            boxes.append(lasting[:, -1])
        return Extent(np.stack(boxes, axis=1), np.ones(len(points), dtype=bool))

    def resting_near(self, z: Array, p: Array, bounds: Array) -> tuple[Array, bool]:
        """Return the nearest pose within the bounds, since the vehicle can rest in any."""
        upper, lower = bounds
        pose = self._split.pose
        point = self._split.rest.copy()
        point[pose] = np.clip(z, lower, upper)[pose]
        is_allowed = (lower <= point) & (point <= upper)
        return point, bool(is_allowed[self._split.motion].all())

    def closed(self, plan: Plan, stage: int) -> Plan:
        """Return `plan` with the law in its last stages, and in those from `stage` that idle."""
        has_own_gain = plan.gains.any(axis=(1, 2)) & (plan.gains != self._gain).any(axis=(1, 2))
        first = max(int(np.flatnonzero(has_own_gain).max(initial=-1)) + 1, stage)
        return self.stopped(plan, min(first, self.dynamics.stages - self.stop_stages))

    def stopped(self, plan: Plan, stage: int) -> Plan:
        """Return `plan` with the law from `stage` on."""
        is_read = self._is_read_by_the_law
        points = plan.points.copy()
        gains = plan.gains.copy()
        points[stage:, is_read] = self._split.rest[is_read]
        gains[stage:] = self._gain
        return Plan(points, gains)

    def calming(self, stop_stages: int) -> Calming:
        """Return the cost on the motion, up to where the last free command has acted."""
        dynamics = self.dynamics
        motion = self._split.motion
        last = dynamics.stages - stop_stages + dynamics.problem.delay
        count = max(min(CALM_STAGES, (dynamics.stages - stop_stages) // 3), 1)
        weights = np.geomspace(*CALM_WEIGHTS[::-1], count)
        return Calming(
            stages=np.repeat(last - np.arange(count), len(motion)),
            entries=np.tile(motion, count),
            roots=np.sqrt(np.outer(weights, self._calm_shares)).ravel(),
            rests=np.tile(self._split.rest[motion], count),
        )

    def manoeuvres(
        self, plan: Plan, free: range, input_bounds: Array, seed: int, p: Array | None = None
    ) -> Array | None:
        """Return inputs that hold a few speeds in turn, and then brake.

        Linearised at rest, a vehicle cannot see that turning first would get it anywhere.
        """
        motion = self._split.motion
        is_under_way = np.abs(plan.points[0] - self._split.rest)[motion].max() > UNDER_WAY
        if is_under_way or len(free) < 2:
            return None
        p = np.zeros(self.dynamics.n_unknowns) if p is None else p
        with np.errstate(all="ignore"):
            return self._driver.manoeuvres(plan, free, input_bounds, seed, p)

    @property
    def _is_read_by_the_law(self) -> Array:
        """Which entries of a point the command depends on."""
        return np.append(self._gain.any(axis=0), np.ones(self.dynamics.m, dtype=bool))

    def _still_from(self, plan: Plan) -> int:
        is_read = self._is_read_by_the_law
        has_other_point = (plan.points[:, is_read] != self._split.rest[is_read]).any(axis=1)
        is_own = has_other_point | (plan.gains != self._gain).any(axis=(1, 2))
        return int(np.flatnonzero(is_own).max(initial=-1)) + self.stop_stages

    def _tail_for(self, cells: Cells) -> Tail:
        low = np.floor((cells.centres - cells.radii).min(axis=0) * RANGE_STEPS + 1e-9)
        high = np.ceil((cells.centres + cells.radii).max(axis=0) * RANGE_STEPS - 1e-9)
        return self._tails(tuple(low / RANGE_STEPS), tuple(high / RANGE_STEPS))

    def _tail_within(self, low: tuple[float, ...], high: tuple[float, ...]) -> Tail:
        """Return the proof for narrower ranges, unless that for the first ones reaches further."""
        dynamics = self.dynamics
        first = self._first_tail
        least, most = dynamics.unknowns(np.reshape([low, high], (2, -1)))
        tail = replace(first, cells=Cells.covering(dynamics, least, most, self._counts))
        return tail if len(tail.decays) >= len(first.decays) else first

    def _described(self) -> tuple[str, ...]:
        dynamics = self.dynamics
        motion = self._split.motion
        tail = self._first_tail
        names = ", ".join(dynamics.names[index] for index in motion)
        means = "feedback brakes" if self.needs_feedback_at_rest else "the idle input lets"
        result = "to rest" if self.needs_feedback_at_rest else "die away"
        seconds = tail.duration * dynamics.problem.sample_time
        lines = [
            f"each plan ends near rest, and {means} {names} {result}: what is left counts for up "
            f"to {seconds:.2g} s. From then on the noise is taken to be zero, so a current or a "
            "slope is not covered"
        ]
        is_on_a_limit = (dynamics.outer_bounds[:, motion] == self._split.rest[motion]).any(axis=0)
        same, opposite = tail.decays[RADII[0]].signs[:, : len(motion)]
        may_cross = opposite.any(axis=1) | (same.sum(axis=1) > 1)
        # The bound on an estimated speed reaches to both sides of rest.
        may_cross |= dynamics.problem.is_state_estimated
        lines += [
            f"warning: {dynamics.names[index]} rests on its limit, and cannot be proved to stop "
            "without passing it, so few plans or none will be safe. Move that limit out a little"
            for index in motion[is_on_a_limit & may_cross]
        ]
        return tuple(lines)


def _is_driven(split: Split, transition: Array) -> Array:
    """Say which states of the motion the inputs reach at rest."""
    A, reached = np.split(transition != 0, [len(transition)], axis=1)
    for _ in A:
        reached = reached | (A @ reached)
    return np.asarray(reached[split.motion].any(axis=1))
