"""Puts one sample's plans to the verifier, and keeps what their tubes show for the planner."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.endings.ending import Ending
from safe_rlmpc_ros.mpc.nonlinear.model.constraints import Constraints
from safe_rlmpc_ros.mpc.nonlinear.model.dynamics import Dynamics
from safe_rlmpc_ros.mpc.nonlinear.plan import Plan, shifted, tube_gains
from safe_rlmpc_ros.mpc.nonlinear.planning.avoidance import Planes, padding_of, planes_along
from safe_rlmpc_ros.mpc.nonlinear.planning.judge import Judge
from safe_rlmpc_ros.mpc.nonlinear.planning.objective import Objective
from safe_rlmpc_ros.mpc.nonlinear.planning.pace import UNBOUNDED_SHARE, tube_work
from safe_rlmpc_ros.mpc.nonlinear.verification.verifier import Tube, Verifier
from safe_rlmpc_ros.mpc.policy import Situation

# The next plan's tube differs from the last one's. So the planner stays this many times that
# tube from each limit.
CAUTION = 1.1
# From each of these dampings on, the next finer cells are worth their time.
STALLING = (4.0, 256.0)


@dataclass(frozen=True, eq=False)
class Verified:
    """A plan, and the tube that shows it to be safe."""

    plan: Plan
    tube: Tube


@dataclass
class Trials:
    """The plans that are tried in one state. Only `verified` can pass one.

    Attributes:
        verifier: The judge of every plan.
        constraints: What the plans must keep.
        weights: For the tube's feedback, shape (nz,).
        x: The state in scales, shape (nx,).
        p: The best guess at the unknowns, in scales.
        situation: For the time that is left, and whether the first command is still free.
        back_offs: What the latest tube took of each limit, shape (2, stages, nz + ng).
        load: The residual that plans expect at each stage, shape (n,). The verifier never gets it.
        padding: How far its sweep reached beyond the body, if it had one. See `padding_of`.
        damping: The weight that keeps the planner's steps short.
        refinement: Which of the verifier's `refinements` serves.
        sample: Counts the samples.
        cut: By how many stages plans are cut short.
        most_moving: For how many stages this sample's plans may move, where obstacles limit that.
        waypoints: Those of any detour that the plant is on.
        planes: The latest planes at the obstacles, for as long as they may serve again.
        has_bounded_tube: Whether the last plan that went to the verifier had one.
        objective: The sample's own, before any detour.
        pause: For how many samples the latest plan may go on without a search.
        work_left: How much more this sample may do, in the unit of `pace.py`.
    """

    verifier: Verifier
    constraints: Constraints
    weights: Array
    x: Array
    p: Array
    situation: Situation
    back_offs: Array
    load: Array | None = None
    padding: Array | None = None
    damping: float = 0.0
    refinement: int = 0
    sample: int = 0
    cut: int = 0
    most_moving: int | None = None
    waypoints: Array | None = None
    planes: Planes | None = None
    has_bounded_tube: bool = False
    objective: Objective | None = None
    pause: int = 0
    work_left: float = math.inf

    @property
    def dynamics(self) -> Dynamics:
        """The equations."""
        return self.verifier.dynamics

    @property
    def ending(self) -> Ending:
        """How the plans come to rest."""
        return self.verifier.ending

    @property
    def is_out_of_time(self) -> bool:
        """Whether no solver may run any more."""
        return _is_past(self.situation.deadline)

    @property
    def is_late(self) -> bool:
        """Whether it is too late to try once more."""
        return self.is_spent or self.is_out_of_time or _is_past(self.situation.last_retry)

    @property
    def is_spent(self) -> bool:
        """Whether one more try would take more work than is left."""
        return self.work_left < tube_work(self.refined)

    @property
    def refined(self) -> Verifier:
        """The verifier with the cells that serve now."""
        return self.verifier.refinements[self.refinement]

    @property
    def fixed(self) -> int:
        """How many of a plan's first commands have left already."""
        return int(self.situation.is_committed)

    @property
    def stop_stages(self) -> int:
        """For how many last stages a new plan gives the ending's own input."""
        stages = self.ending.stop_stages + self.cut
        if self.most_moving is None:
            return stages
        return max(stages, self.dynamics.stages - self.most_moving)

    def resume(self, last: Trials, is_same_sample: bool) -> None:
        """Take over what an earlier search has found out."""
        self.back_offs = last.back_offs
        self.padding = last.padding
        self.damping = last.damping
        self.refinement = last.refinement
        self.sample = last.sample + 1
        self.cut = last.cut
        self.pause = last.pause
        self.waypoints = last.waypoints
        if not is_same_sample:
            self.back_offs = shifted(last.back_offs.swapaxes(0, 1)).swapaxes(0, 1)
            self.padding = None if last.padding is None else shifted(last.padding)

    def verified(self, plan: Plan) -> Verified | None:
        """Return `plan` with its tube if that is safe, and note what the tube takes either way."""
        plan = self.ending.closed(plan, self.dynamics.stages - self.stop_stages)
        tube = self.refined.tube(self.x, plan, self.constraints)
        self.work_left -= tube_work(self.refined) * (UNBOUNDED_SHARE if tube is None else 1.0)
        self.has_bounded_tube = tube is not None
        if tube is None:
            stalled = sum(self.damping >= each for each in STALLING)
            self.refinement = max(self.refinement, stalled)
            return None
        self.note_back_offs(plan, tube)
        return Verified(plan, tube) if tube.is_safe else None

    def followed(self, plan: Plan) -> Plan:
        """Return the plan around the path that `plan` takes from here, within the input limits."""
        return plan.followed(
            self.dynamics, self.x, self.p, self.constraints.input_bounds, self.load
        )

    def stopped(self, plan: Plan, stage: int) -> Plan | None:
        """Return `plan` from here with a stop at `stage`, if the ending has one."""
        cut_short = self.ending.stopped(plan, stage)
        return None if cut_short is None else self.followed(cut_short)

    def braked(self, plan: Plan, stage: int) -> Plan | None:
        """Return `plan` from here with the quickest stop from `stage` on, if the ending has one."""
        braked = self.ending.braked(plan, stage)
        return None if braked is None else self.followed(braked)

    def gains(self, points: Array) -> Array:
        """Return the tube's K along some points, for the middle of the ranges."""
        middle = self.verifier.cells.middle
        return tube_gains(self.dynamics, points, middle, self.weights, self.stop_stages)

    def manoeuvres(self, plan: Plan, free: range) -> Array | None:
        """Return this sample's `Ending.manoeuvres`."""
        input_bounds = self.constraints.bounds[:, self.dynamics.nx : self.dynamics.nz]
        return self.ending.manoeuvres(plan, free, input_bounds, seed=self.sample, p=self.p)

    def judge(self, objective: Objective, back_offs: Array) -> Judge:
        """Return the judge of paths from here."""
        return Judge(objective, self.constraints, x=self.x, p=self.p, back_offs=back_offs)

    def note_back_offs(self, plan: Plan, tube: Tube) -> None:
        """Keep what the tube of `plan` takes of each limit, for the planner."""
        dynamics = self.dynamics
        values = plan.points
        if dynamics.ng:
            g = dynamics.value(dynamics.arguments(values, self.p))[:, dynamics.n :]
            values = np.concatenate([values, g], axis=1)
        if math.isfinite(values.sum()):
            self.back_offs = np.array([tube.extent[0] - values, values - tube.extent[1]])
            body = self.constraints.scene.body
            if tube.sweep is not None and body is not None:
                path = values[:, : dynamics.n] * dynamics.scale[: dynamics.n]
                self.padding = CAUTION * padding_of(tube.sweep, body, path)
                self.planes = None

    def planes_for(self, plan: Plan) -> Planes | None:
        """Return the planner's rows for the obstacles near a plan, if there are any."""
        obstacles = self.constraints.obstacles
        if obstacles is None or not np.isfinite(plan.points).all():
            return None
        known = None if self.planes is None else self.planes.along(plan.points)
        if known is not None:
            return known
        early = self.stop_stages - self.ending.stop_stages
        last_moving = self.dynamics.stages - 1 - early
        self.planes = planes_along(self.dynamics, obstacles, plan.points, self.padding, last_moving)
        return self.planes


def _is_past(moment: float | None) -> bool:
    return moment is not None and time.perf_counter() > moment
