"""A plan that is verified over several samples, a few cells in each. All is in scales.

Its tube starts from the observer's box in the sample in which it was begun. So it holds the plant
only if the plant gets the draft's own commands from that sample on.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.model.cells import Cells
from safe_rlmpc_ros.mpc.nonlinear.model.constraints import Constraints
from safe_rlmpc_ros.mpc.nonlinear.plan import later
from safe_rlmpc_ros.mpc.nonlinear.planning.pace import stage_work
from safe_rlmpc_ros.mpc.nonlinear.sensed.verifier import (
    EstimatedPlan,
    EstimatedTube,
    EstimatingVerifier,
)
from safe_rlmpc_ros.mpc.nonlinear.verification.verifier import Tube, hull


@dataclass(frozen=True, eq=False)
class Draft:
    """A plan, and how far its verification has come.

    Attributes:
        plan: The policy from the first sample on. It may have more stages than the MPC's plans.
        verifier: The one of that sample.
        x: The estimate in that sample, shape (nx,).
        constraints: Those of that sample.
        batches: The verifier's cells. The n-th batch is verified n samples after the first.
        age: How many samples have passed since the first.
        so_far: The tube over the batches that are done, or `None` if none is or it has no bound.
    """

    plan: EstimatedPlan
    verifier: EstimatingVerifier
    x: Array
    constraints: Constraints
    batches: tuple[Cells, ...]
    age: int = 0
    so_far: Tube | None = None

    @property
    def has_failed(self) -> bool:
        """Whether some cell's tube has no bound, or breaks a limit."""
        return self.age > 0 and (self.so_far is None or not self.so_far.is_safe)

    @property
    def has_passed(self) -> bool:
        """Whether every cell's tube is safe."""
        return self.age == len(self.batches) and not self.has_failed

    def advanced(self) -> Draft:
        """Return the draft one sample later, with one more batch verified."""
        # Once one batch has needed a margin, no proof of the others would be of any use.
        may_prove = self.so_far is None or self.so_far.is_proved
        tube = self._with_next_batch(by_sampling=False) if may_prove else None
        if self.verifier.allows_margin and (tube is None or not tube.is_safe):
            tube = self._with_next_batch(by_sampling=True)
        return replace(self, age=self.age + 1, so_far=tube)

    def when_due(self) -> tuple[EstimatedPlan, EstimatedTube | None]:
        """Return the plan from its `lead` on, and what is known of its tube, yet to be checked."""
        samples = lead(self.batches)
        stages = self.verifier.dynamics.stages
        plan = self.plan.after(samples, stages)
        if self.so_far is None:
            return plan, None
        tube = EstimatedTube(
            extent=np.array([later(side, samples, stages) for side in self.so_far.extent]),
            is_proved=self.so_far.is_proved,
            is_safe=False,
            estimator=plan.estimator,
            verifier=self.verifier,
        )
        return plan, tube

    def _with_next_batch(self, by_sampling: bool) -> Tube | None:
        cells = self.batches[self.age]
        extent = self.verifier.partial_extent(self.x, self.plan, cells, by_sampling)
        if extent is None:
            return None
        if self.so_far is not None:
            extent = hull(self.so_far.extent, extent)
        return Tube(extent, is_proved=not by_sampling, is_safe=self.constraints.are_kept_by(extent))


def lead(batches: tuple[Cells, ...]) -> int:
    """Return after how many samples a draft is due. The first of them only plans it."""
    return len(batches) + 1


def batches_of(verifier: EstimatingVerifier, work: float) -> tuple[Cells, ...]:
    """Return as few batches as take `work` each, or else single cells. The corners come first."""
    parts = verifier.cells.corners_first
    centres = np.concatenate([part.centres for part in parts])
    radii = np.concatenate([part.radii for part in parts])
    cells = len(radii)
    for count in range(1, cells + 1):
        # The longer a draft takes, the more stages it needs before its new ones.
        stages = verifier.dynamics.stages + count + 1
        if math.ceil(cells / count) * stages * stage_work(verifier) <= work:
            break
    return tuple(map(Cells, np.array_split(centres, count), np.array_split(radii, count)))
