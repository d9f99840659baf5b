"""The verifier, on which safety rests: the tube around a plan, and whether it keeps the limits.

It takes the plan as a given policy, and believes nothing else that the planner says.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.constants import SETTLING_STAGES
from safe_rlmpc_ros.mpc.nonlinear.endings import ending_of
from safe_rlmpc_ros.mpc.nonlinear.model.cells import Cells
from safe_rlmpc_ros.mpc.nonlinear.model.constraints import Constraints
from safe_rlmpc_ros.mpc.nonlinear.model.dynamics import Dynamics
from safe_rlmpc_ros.mpc.nonlinear.plan import Plan
from safe_rlmpc_ros.mpc.nonlinear.verification.extent import Extent, Propagation, extent_of
from safe_rlmpc_ros.mpc.nonlinear.verification.sweep import Sweeper
from safe_rlmpc_ros.scene.body import Sweep


@dataclass(frozen=True, eq=False)
class Tube:
    """Where (z, g) can be at each stage, over all cells. The last stage is all later time.

    Attributes:
        extent: The greatest and the least values, shape (2, stages, nz + ng).
        is_proved: Whether the terms above second order are covered by proof, not by a margin.
        is_safe: Whether it keeps every constraint that it was checked against.
        moving_samples: After how many samples the plant is at rest, which may be never.
        sweep: Where the body can be, if the tube was checked against obstacles.
    """

    extent: Array
    is_proved: bool
    is_safe: bool
    moving_samples: float = math.inf
    sweep: Sweep | None = None

    def shifted(self) -> Tube:
        """Return what is left of it one sample later, which is yet to be checked."""
        extent = np.concatenate([self.extent[:, 1:], self.extent[:, -1:]], axis=1)
        return Tube(extent, self.is_proved, is_safe=False, moving_samples=self.moving_samples - 1)


class Verifier:
    """Finds and checks tubes for one set of ranges and one W.

    Args:
        dynamics: The equations.
        cells: Boxes that cover the ranges of the unknowns.
        noise: The half-widths of a box around W in scales, shape (n,).
        allows_margin: Whether a plan that is not proved safe gets a second try, in which a sampled
            margin covers the terms above second order.

    Attributes:
        is_state_exact: Whether x is the true state. If not, a sweep starts from a tube's first box.
    """

    is_state_exact = True

    def __init__(
        self, dynamics: Dynamics, cells: Cells, noise: Array, allows_margin: bool = False
    ) -> None:
        self.dynamics = dynamics
        self.cells = cells
        self.noise = noise
        self.allows_margin = allows_margin
        self.ending = dynamics.problem.derived(ending_of)

    @cached_property
    def sweeper(self) -> Sweeper:
        """Bounds the motion between the samples. Only a problem with a body has one."""
        body = self.dynamics.problem.body
        assert body is not None
        return Sweeper(self.ending, body, self.cells, self.noise)

    @cached_property
    def refinements(self) -> list[Verifier]:
        """The verifiers with these cells as they are, halved once, and once for each unknown."""
        dynamics = self.dynamics
        cuts = (self.cells.halved(dynamics, times) for times in (0, 1, dynamics.n_unknowns))
        return [Verifier(dynamics, cells, self.noise, self.allows_margin) for cells in cuts]

    def tube(self, x: Array, plan: Plan, constraints: Constraints) -> Tube | None:
        """Return the tube of `plan` from the state x, shape (nx,), or `None` if it has no bound."""
        how = self.ending.propagation(plan)
        if how is None:
            return None
        proved = self._over_all_cells(x, plan, constraints, how)
        is_proved_safe = proved is not None and proved.is_safe
        if is_proved_safe or not self.allows_margin:
            return proved
        sampled = self._over_all_cells(x, plan, constraints, replace(how, by_sampling=True))
        return sampled or proved

    def checked(self, x: Array, tube: Tube, constraints: Constraints) -> Tube:
        """Return a tube that holds the plant from the state x on, with a new verdict."""
        if not constraints.are_kept_by(tube.extent):
            return replace(tube, is_safe=False)
        if constraints.obstacles is None:
            return replace(tube, is_safe=True)
        start = x if self.is_state_exact else None
        is_pursued = bool(constraints.obstacles.speeds.any())
        sweep = self.sweeper.sweep(start, tube.extent, tube.moving_samples, is_pursued)
        is_clear = sweep is not None and constraints.obstacles.are_cleared_by(sweep)
        return replace(tube, is_safe=is_clear, sweep=sweep)

    def at_rest(self, points: Array, gains: Array, headroom: float = 1.0) -> Extent | None:
        """Return, as if they were stages, the lasting tubes that resting at some points leaves.

        This guides the design, and verifies no plan. Where a margin is allowed, it is used.

        Args:
            points: Steady states, shape (points, nz).
            gains: K at each, shape (points, m, nx).
            headroom: How many times the second-order terms count.
        """
        how = Propagation(headroom=headroom, by_sampling=self.allows_margin)
        return self.ending.extent_at_rest(self.cells, self.noise, points, gains, how)

    def _over_all_cells(
        self, x: Array, plan: Plan, constraints: Constraints, how: Propagation
    ) -> Tube | None:
        """Join the tubes of all cells.

        A plan that fails mostly does so at a corner of the ranges. So those cells come first, and a
        tube that is not safe may leave the others out.
        """
        is_proved = not how.by_sampling
        joined = None
        for cells in self.cells.corners_first:
            boxes = self._boxes(x, plan, cells, how)
            if boxes is None:
                return None
            joined = boxes if joined is None else hull(joined, boxes)
            if not constraints.are_kept_by(joined):
                return Tube(joined, is_proved, is_safe=False)
        assert joined is not None
        if self.dynamics.problem.body is None:
            return Tube(joined, is_proved, is_safe=True)
        moving_samples = self.ending.moving_samples(plan, joined)
        tube = Tube(joined, is_proved, is_safe=False, moving_samples=moving_samples)
        return self.checked(x, tube, constraints)

    def _boxes(self, x: Array, plan: Plan, cells: Cells, how: Propagation) -> Array | None:
        """Return `Tube.extent` for some of the cells, or `None` if it has no bound."""
        followed = plan.lengthened(SETTLING_STAGES) if how.still_from is None else plan
        extent = self._extent(x, followed, cells, how)
        if extent is None or not extent.is_bounded.all():
            return None
        folded = _folded(extent.boxes, len(plan.points))
        return self.ending.lasting(folded, how, self.cells, self.noise)

    def _extent(self, x: Array, plan: Plan, cells: Cells, how: Propagation) -> Extent | None:
        """Roll a plan out from x for some cells, and bound the departures from those paths."""
        paths = self.dynamics.rollout(x, plan.points, plan.gains, p=cells.centres)
        return extent_of(self.dynamics, cells, self.noise, paths=paths, gains=plan.gains, how=how)


def _folded(boxes: Array, stages: int) -> Array:
    """Return so many `stages` of some boxes, with the last one holding all that follow it."""
    folded = boxes[:, :stages].copy()
    folded[0, -1] = boxes[0, stages - 1 :].max(axis=0)
    folded[1, -1] = boxes[1, stages - 1 :].min(axis=0)
    return folded


def hull(first: Array, second: Array) -> Array:
    """Return the boxes around two sets of boxes, each of shape (2, stages, nz + ng)."""
    most = np.maximum(first[0], second[0])
    least = np.minimum(first[1], second[1])
    return np.array([most, least])
