"""The verifier, on which safety rests: the tube around a plan, and whether it keeps the limits.

It takes the plan as a given policy, and believes nothing else that the planner says.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.model.cells import Cells
from safe_rlmpc_ros.mpc.nonlinear.model.dynamics import Dynamics
from safe_rlmpc_ros.mpc.nonlinear.plan import Plan
from safe_rlmpc_ros.mpc.nonlinear.verification.constants import HOPELESS
from safe_rlmpc_ros.mpc.nonlinear.verification.extent import Propagation, extent_of
from safe_rlmpc_ros.mpc.nonlinear.verification.linearisation import tube_gains

TOLERANCE = 1e-10


@dataclass(frozen=True, eq=False)
class Tube:
    """Where (z, g) can be at each stage, over all cells. The last stage is all later time.

    Attributes:
        extent: The greatest and the least values, shape (2, stages, nz + ng).
        is_bounded: For each stage, whether `extent` is a bound, and not just a hint.
        is_proved: Whether the terms above second order are covered by proof, not by a margin.
        is_safe: Whether it is bounded and within every limit.
    """

    extent: Array
    is_bounded: Array
    is_proved: bool
    is_safe: bool

    def joined(self, other: "Tube") -> "Tube":
        """Return the tube over the cells of both."""
        most = np.maximum(self.extent[0], other.extent[0])
        least = np.minimum(self.extent[1], other.extent[1])
        return Tube(
            np.array([most, least]),
            self.is_bounded & other.is_bounded,
            self.is_proved and other.is_proved,
            self.is_safe and other.is_safe,
        )


class Verifier:
    """Tubes for one set of cells, and for the box |w| <= `noise`, shape (n,), in scales.

    Attributes:
        allows_margin: Whether a plan that is not proved safe gets a second try, in which a sampled
            margin covers the terms above second order.
    """

    def __init__(
        self, dynamics: Dynamics, cells: Cells, noise: Array, allows_margin: bool = False
    ) -> None:
        self.dynamics = dynamics
        self.cells = cells
        self.noise = noise
        self.allows_margin = allows_margin

    @cached_property
    def refinements(self) -> list["Verifier"]:
        """The verifiers with these cells cut in two along no unknown, along one, and along each."""
        cuts = (self.cells.halved(self.dynamics, axes) for axes in (0, 1, self.dynamics.np))
        return [Verifier(self.dynamics, cells, self.noise, self.allows_margin) for cells in cuts]

    def gains(self, points: Array, weights: Array, idle: int) -> Array:
        """Return `tube_gains` for the middle of the ranges."""
        return tube_gains(self.dynamics, points, self.cells.middle, weights, idle)

    def tube(self, x: Array, plan: Plan) -> Tube | None:
        """Return the tube of `plan` from the state x, or `None` if it has no bound.

        A plan that fails mostly does so at a corner of the ranges. So a tube that is not safe may
        leave the other cells out.
        """
        stands_from = None
        standstill = self.dynamics.standstill
        if standstill is not None:
            stands_from = standstill.stands_from(plan.points[:, self.dynamics.nx :], plan.gains)
            if stands_from >= self.dynamics.stages:
                return None
        proved = self._over_all_cells(x, plan, Propagation(stands_from))
        if not self.allows_margin or (proved is not None and proved.is_safe):
            return proved
        return self._over_all_cells(x, plan, Propagation(stands_from, by_sampling=True)) or proved

    def _over_all_cells(self, x: Array, plan: Plan, how: Propagation) -> Tube | None:
        whole = None
        for cells in self.cells.corners_first:
            paths = self.dynamics.rollout(x, plan.points, plan.gains, cells.centres)
            part = self._tube(cells, paths, plan.gains, how)
            if part is None or not part.is_bounded.all():
                return None
            whole = part if whole is None else whole.joined(part)
            if not whole.is_safe:
                break
        return whole

    def at_rest(self, points: Array, gains: Array, headroom: float = 1.0) -> Tube | None:
        """Return, as if they were stages, the lasting tubes that holding some points leaves.

        Shapes (points, nz) and (points, m, nx). The second-order terms count `headroom` times.
        This guides the design, and verifies no plan. Where a margin is allowed, it is used.
        """
        dynamics = self.dynamics
        centres = self.cells.centres[:, None]
        if dynamics.standstill is not None:
            return self._standing(points, gains)
        held, steady = (
            np.repeat(each[:, None], dynamics.stages, axis=1) for each in (points, gains)
        )
        paths = dynamics.rollout(points[:, : dynamics.nx], held, steady, centres)[:, :, -1]
        # A cell that runs away still leaves the other points their say.
        is_near = np.abs(paths - points).max(axis=2, keepdims=True) < HOPELESS
        paths = np.where(is_near, paths, points)
        how = Propagation(headroom=headroom, by_sampling=self.allows_margin)
        return self._tube(self.cells, paths, gains, how)

    def _standing(self, points: Array, gains: Array) -> Tube | None:
        """Return the last stage of each plan that stands still from its start."""
        plans = (
            Plan.holding(*each, self.dynamics.stages) for each in zip(points, gains, strict=True)
        )
        tubes = [
            tube for plan in plans if (tube := self.tube(plan.points[0, : self.dynamics.nx], plan))
        ]
        if len(tubes) < len(points):
            return None
        return Tube(
            np.stack([tube.extent[:, -1] for tube in tubes], axis=1),
            np.ones(len(tubes), dtype=bool),
            all(tube.is_proved for tube in tubes),
            all(tube.is_safe for tube in tubes),
        )

    def _tube(self, cells: Cells, paths: Array, gains: Array, how: Propagation) -> Tube | None:
        found = extent_of(self.dynamics, cells, self.noise, paths, gains, how)
        if found is None or not np.isfinite(found[0]).all():
            return None
        most, least = found[0]
        upper, lower = self.dynamics.bounds
        is_within = np.maximum(most - upper, lower - least).max() <= TOLERANCE
        return Tube(
            *found, is_proved=not how.by_sampling, is_safe=bool(is_within and found[1].all())
        )
