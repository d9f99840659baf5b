"""One step of recovery's search: a cost to lower, under ceilings that no plan may pass."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.qp.backend import SolverOptions
from safe_rlmpc_ros.mpc.qp.once import solve_once
from safe_rlmpc_ros.mpc.recovery.forecast import (
    OPEN,
    Forecast,
    Forecaster,
    drift_of,
    spread_stages,
)

# A state's distance from where the plan rests has the weight one. These are the weights on an
# input's distance, on the drift at the end, and on missing a desired command.
INPUT_WEIGHT = 1e-3
DRIFT_WEIGHT = 1e3
DESIRED_WEIGHT = 1e6
# An excess is judged by its greatest value in each of so many blocks of stages.
BLOCKS = 12
# An excess counts as no larger than this, in scales, which spares the program's digits.
FARTHEST = 10.0
# The share by which the Hessian's diagonal is raised, so that rounding leaves it definite.
RIDGE = 1e-13
# By how much a program may pass a ceiling, which leaves it an interior, and its answer that.
EASE = 1e-7
TOLERANCE = 1e-6
# Programs for equations are only first-order, so they may pass a ceiling by this much for each two
# stages that it lies ahead, and by a quarter of the room above it, up to the second figure.
CURVATURE_TOLERANCE = 1e-3
ROOMY_TOLERANCE = 0.02
# By what share a plan may pass the ceiling on its drift.
DRIFT_TOLERANCE = 0.5


@dataclass(frozen=True, eq=False)
class Ceilings:
    """What a plan must not pass.

    Attributes:
        excess: The bound on each side's excess, shape (stages, 2, limits).
        drift: The bound on the size of each entry of `Forecast.drift`.
    """

    excess: Array
    drift: Array

    def without(self, sides: Array) -> Ceilings:
        """Return these ceilings with none on some sides, given as a mask of shape (2, limits)."""
        return Ceilings(np.where(sides, OPEN, self.excess), self.drift)


@dataclass(frozen=True, eq=False)
class Goal:
    """The cost of moving, plus a far greater one on some sides' excess or on missing a command.

    Attributes:
        forecaster: The model.
        ceilings: No plan may pass these.
        fixed: How many of the first inputs stay as they are.
        anchor: The z to stay near. By default it is the plan's own last, so that the plant
            comes to rest wherever that is quickest.
        levels: To what each side's excess is to be lowered, shape (stages, 2, limits). It is
            `OPEN` for a side that does not count.
        urgency: The weight on an excess above its level, beside that on moving.
        drift_weight: The weight on not being at rest in the end.
        desired: The first free input to keep near to, shape (m,).
        counts_peak_only: Whether only each side's greatest excess counts, so that nothing is gained
            by coming back from it.
    """

    forecaster: Forecaster
    ceilings: Ceilings
    fixed: int
    anchor: Array | None = None
    levels: Array | None = None
    urgency: float = 0.0
    drift_weight: float = DRIFT_WEIGHT
    desired: Array | None = None
    counts_peak_only: bool = False

    def admits(self, plan: Forecast, is_solved: bool = False) -> bool:
        """Say whether `plan` stays under the ceilings.

        Only one that `is_solved` for by `step` may pass them by the equations' curvature. Any other
        could creep through a limit by that much at every sample.
        """
        overshoot = plan.excess - self.ceilings.excess
        if is_solved and not self.forecaster.is_linear:
            overshoot -= CURVATURE_TOLERANCE * np.arange(len(overshoot))[:, None, None] / 2
            overshoot -= np.clip(-self.ceilings.excess / 4, 0.0, ROOMY_TOLERANCE)
        comes_to_rest = (np.abs(plan.drift) <= (1 + DRIFT_TOLERANCE) * self.ceilings.drift).all()
        return bool(comes_to_rest and overshoot.max() <= 2 * TOLERANCE * _size(plan))

    def cost(self, plan: Forecast) -> float:
        """Return what is to be lowered."""
        misses = self._terms(plan.points[..., None], self.anchor, self.desired)
        total = float(np.vdot(misses, misses))
        if self.levels is not None:
            peaks = np.maximum.reduceat(plan.excess - self.levels, self._block_edges[:-1])
            total += float(np.square(self._block_roots[:, None, None] * peaks.clip(0.0)).sum())
        return total

    def step(self, plan: Forecast, options: SolverOptions) -> Array | None:
        """Return the best change of the variables to first order, or `None` if none is found.

        With L L' the cost's Hessian, v = v_free + L'^-1 y, and the program is for the least |y|.
        """
        first = self.fixed * self.forecaster.m
        # The anchor and the desired command are constants, so their own slopes are zero.
        slopes = self._terms(
            plan.slopes.points[..., first:], _zeros_like(self.anchor), _zeros_like(self.desired)
        )
        misses = self._terms(plan.points[..., None], self.anchor, self.desired)[:, 0]
        hessian = slopes.T.dot(slopes)
        factor, failure = dpotrf(hessian + np.diag(RIDGE * hessian.diagonal()), lower=True)
        if failure or not np.isfinite(factor).all():
            return None
        whiten = dtrtri(factor, lower=True)[0].T
        free = -whiten.dot(misses.dot(slopes).dot(whiten))
        rows, slacks, excess = self._rows(plan)
        moved = rows[:, first:].dot(free)
        excess += np.array([moved, -moved])
        if (excess > 0.0).any():
            G = np.hstack([rows[:, first:].dot(whiten), slacks])
            y = solve_once(G, excess, options, TOLERANCE * _size(plan), None)
            if y is None:
                return None
            free += whiten.dot(y[: len(free)])
        return np.append(np.zeros(first), free)

    def _terms(self, path: Array, anchor: Array | None, desired: Array | None) -> Array:
        """Return what is squared in the cost, for a path of shape (stages, nz, columns)."""
        forecaster = self.forecaster
        apart = path - (path[-1] if anchor is None else anchor[:, None])
        apart[:, forecaster.system.measured :] *= INPUT_WEIGHT**0.5
        drift = self.drift_weight**0.5 * drift_of(path, forecaster.nx)
        terms = [apart.reshape(-1, path.shape[2]), drift]
        if desired is not None:
            miss = path[self.fixed, forecaster.nx :] - desired[:, None]
            terms.append(DESIRED_WEIGHT**0.5 * miss)
        return np.concatenate(terms)

    def _rows(self, plan: Forecast) -> tuple[Array, Array, Array]:
        """Return the program's rows in v and in the slacks, and their excess, shape (2, rows)."""
        overshoot = (plan.excess - self.ceilings.excess).swapaxes(0, 1).reshape(2, -1) - EASE
        limits = plan.slopes.limits.reshape(overshoot.shape[1], -1)
        matters = (overshoot.max(axis=0) > -OPEN / 4) & limits.any(axis=1)
        rows = [limits[matters]]
        excess = [overshoot[:, matters]]
        if self.ceilings.drift.max() < OPEN:
            rows.append(drift_of(plan.slopes.points, self.forecaster.nx))
            excess.append(np.array([plan.drift, -plan.drift]) - self.ceilings.drift)
        count = sum(map(len, rows))
        if self.levels is None or (self.levels[0] >= OPEN).all():
            return np.vstack(rows), np.zeros((count, 0)), np.hstack(excess)
        # Each side that is to be lowered has a slack for each block: its greatest excess there.
        sides, limit = np.nonzero(self.levels[0] < OPEN)
        for side, row in zip(sides, limit, strict=True):
            above = plan.excess[:, side, row] - self.levels[:, side, row]
            above -= max(above.min() - FARTHEST, 0.0)
            rows.append((1 - 2 * side) * plan.slopes.limits[:, row])
            excess.append(np.array([above, np.full(len(above), -OPEN)]))
        slacks = np.kron(np.eye(len(sides)), self._slack_columns)
        return np.vstack(rows), np.pad(slacks, ((count, 0), (0, 0))), np.hstack(excess)

    @cached_property
    def _block_edges(self) -> Array:
        """The first stage of each block, and then the number of stages."""
        if self.counts_peak_only:
            return np.array([0, self.forecaster.stages])
        return spread_stages(self.forecaster.stages + 1, BLOCKS + 1)

    @cached_property
    def _block_roots(self) -> Array:
        """The root of the weight on each block's greatest excess."""
        return np.sqrt(self.urgency * np.diff(self._block_edges))

    @property
    def _slack_columns(self) -> Array:
        """The effect of one side's slacks on its excess, shape (stages, blocks)."""
        return np.repeat(np.diag(-1 / self._block_roots), np.diff(self._block_edges), axis=0)


def _zeros_like(vector: Array | None) -> Array | None:
    return None if vector is None else np.zeros(len(vector))


def _size(plan: Forecast) -> float:
    """Return the factor by which rounding grows, for a plant that is very far out."""
    return max(1.0, 1e-3 * float(plan.excess.max()))
