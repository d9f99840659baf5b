"""The verifier for a plant whose true state is only known to lie in a box. All is in scales."""

from __future__ import annotations

import copy
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.model.cells import Cells
from safe_rlmpc_ros.mpc.nonlinear.model.constraints import Constraints
from safe_rlmpc_ros.mpc.nonlinear.model.dynamics import Dynamics
from safe_rlmpc_ros.mpc.nonlinear.plan import Plan, later, lengthened, shifted
from safe_rlmpc_ros.mpc.nonlinear.sensed.plan_estimator import PlanEstimators
from safe_rlmpc_ros.mpc.nonlinear.sensed.sensors import Sensors
from safe_rlmpc_ros.mpc.nonlinear.verification.extent import (
    Extent,
    Propagation,
    extent_estimated,
    extent_estimated_at_rest,
)
from safe_rlmpc_ros.mpc.nonlinear.verification.output_feedback import Estimator
from safe_rlmpc_ros.mpc.nonlinear.verification.verifier import Tube, Verifier


@dataclass(frozen=True, eq=False)
class EstimatedPlan(Plan):
    """A plan whose feedback acts on the estimate that `estimator` makes."""

    estimator: Estimator

    def lengthened(self, count: int) -> EstimatedPlan:
        """Return the same policy, with its last stage written out `count` more times."""
        estimator = Estimator(*(lengthened(matrices, count) for matrices in self.estimator))
        return EstimatedPlan(**vars(super().lengthened(count)), estimator=estimator)

    def after(self, samples: int, stages: int) -> EstimatedPlan:
        """Return so many `stages` of the same policy, so many `samples` later."""
        rows = (later(each, samples, stages) for each in self._rows)
        points, gains, *estimator = rows
        return EstimatedPlan(points, gains, Estimator(*estimator))

    def then(self, following: EstimatedPlan) -> EstimatedPlan:
        """Return the policy that goes on with `following` after this one's last stage."""
        rows = map(np.concatenate, zip(self._rows, following._rows, strict=True))
        points, gains, *estimator = rows
        return EstimatedPlan(points, gains, Estimator(*estimator))

    @property
    def _rows(self) -> tuple[Array, ...]:
        return (self.points, self.gains, *self.estimator)


@dataclass(frozen=True, eq=False)
class EstimatedTube(Tube):
    """A tube that holds the true state, provided that the plan acts on `estimator`'s estimate.

    It holds for the ranges and the W of `verifier`.
    """

    estimator: Estimator = field(kw_only=True)
    verifier: Verifier = field(kw_only=True)

    def shifted(self) -> EstimatedTube:
        """Return what is left of it one sample later, which is yet to be checked."""
        estimator = Estimator(*map(shifted, self.estimator))
        return EstimatedTube(**vars(super().shifted()), estimator=estimator, verifier=self.verifier)


class EstimatingVerifier(Verifier):
    """Takes the x that it is given for the estimate, and starts each tube from a box of states.

    Args:
        sensors: What is measured. The other arguments are those of `Verifier`.
    """

    is_state_exact = False

    def __init__(
        self,
        sensors: Sensors,
        dynamics: Dynamics,
        cells: Cells,
        noise: Array,
        allows_margin: bool = False,
    ) -> None:
        super().__init__(dynamics, cells, noise, allows_margin)
        self._sensors = sensors
        self._estimators = PlanEstimators(sensors, cells, noise)
        self._box: Array | None = None
        self._unplaced = self

    def knowing(self, box: Array | None) -> EstimatingVerifier:
        """Return the verifier for one sample, in which s is within `box`.

        That has the greatest and the least values, shape (2, n). With `None`, the estimate is taken
        to be right, and so nothing is guaranteed.
        """
        placed = copy.copy(self)
        placed._box = box
        vars(placed).pop("refinements", None)
        if self.dynamics.problem.body is not None:
            placed.sweeper = self.sweeper
        return placed

    @cached_property
    def refinements(self) -> list[Verifier]:
        """Those of `Verifier`, which know what this one does."""
        return [each.knowing(self._box) for each in self._unplaced._finer]

    def tube(self, x: Array, plan: Plan, constraints: Constraints) -> EstimatedTube | None:
        """Return the tube of `plan` for the estimate x, shape (nx,), or `None` if it has none."""
        estimated = self.estimated(plan)
        if estimated is None:
            return None
        tube = super().tube(x, estimated, constraints)
        if tube is None:
            return None
        return EstimatedTube(**vars(tube), estimator=estimated.estimator, verifier=self)

    def estimated(self, plan: Plan) -> EstimatedPlan | None:
        """Return `plan` with an estimator of its own, if the equations have slopes along it."""
        try:
            with np.errstate(all="ignore"):
                estimator = self._estimators.along(plan.points)
        except np.linalg.LinAlgError:
            return None
        return EstimatedPlan(plan.points, plan.gains, estimator)

    def partial_extent(
        self, x: Array, plan: EstimatedPlan, cells: Cells, by_sampling: bool
    ) -> Array | None:
        """Return `Tube.extent` for only some of the cells, with the estimator that `plan` has."""
        how = self.ending.propagation(plan)
        if how is None:
            return None
        ends = [0, -1]
        guided = Cells(
            centres=np.concatenate([self.cells.centres[ends], cells.centres]),
            radii=np.concatenate([self.cells.radii[ends], cells.radii]),
        )
        return self._boxes(x, plan, guided, replace(how, by_sampling=by_sampling, is_guided=True))

    def at_rest(self, points: Array, gains: Array, headroom: float = 1.0) -> Extent | None:
        """Return the lasting tubes as `Verifier.at_rest` does, with the estimate's error."""
        if not self.ending.needs_feedback_at_rest:
            return self._with_sensor_errors(super().at_rest(points, gains, headroom))
        with np.errstate(all="ignore"):
            estimator = self._estimators.at_each(points)
        return extent_estimated_at_rest(
            self.dynamics,
            self.cells,
            self.noise,
            points=points,
            gains=gains,
            estimator=estimator,
            how=Propagation(headroom=headroom, by_sampling=self.allows_margin),
        )

    def _extent(self, x: Array, plan: Plan, cells: Cells, how: Propagation) -> Extent | None:
        assert isinstance(plan, EstimatedPlan)
        n = self.dynamics.n
        most, least = (x[:n], x[:n]) if self._box is None else self._box
        return extent_estimated(
            self.dynamics,
            cells,
            self.noise,
            x=np.append((most + least) / 2, x[n:]),
            start=np.diag((most - least) / 2),
            estimate=x[:n],
            points=plan.points,
            gains=plan.gains,
            estimator=plan.estimator,
            how=how,
        )

    @cached_property
    def _finer(self) -> list[EstimatingVerifier]:
        dynamics = self.dynamics
        cuts = (self.cells.halved(dynamics, times) for times in (0, 1, dynamics.n_unknowns))
        return [
            EstimatingVerifier(self._sensors, dynamics, cells, self.noise, self.allows_margin)
            for cells in cuts
        ]

    def _with_sensor_errors(self, extent: Extent | None) -> Extent | None:
        """Widen the tubes of a plant that stands still by what is not known of its place."""
        if extent is None:
            return None
        boxes = extent.boxes.copy()
        boxes[0][:, self._sensors.indices] += self._sensors.bounds
        boxes[1][:, self._sensors.indices] -= self._sensors.bounds
        return Extent(boxes, extent.is_bounded)
