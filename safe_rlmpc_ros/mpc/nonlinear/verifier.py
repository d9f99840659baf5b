"""The verifier, on which safety rests: the tube around a plan, and whether it keeps the limits.

It takes the plan as a given policy, and believes nothing else that the planner says.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.cells import Cells
from safe_rlmpc_ros.mpc.nonlinear.dynamics import Dynamics
from safe_rlmpc_ros.mpc.nonlinear.expansion import Expansion, Step
from safe_rlmpc_ros.mpc.nonlinear.higher_order import is_proved, margin_of, shortfall
from safe_rlmpc_ros.mpc.nonlinear.plan import Plan
from safe_rlmpc_ros.mpc.nonlinear.tail import HOPELESS, Tail, bound_tail

# How often the tube is widened for what sampling finds, and by how many times that.
WIDENINGS, WIDENING = 3, 2.0
TOLERANCE = 1e-10

# From the steps and the drift at each stage to bounds at each stage.
Propagation = Callable[[Step, Array], Tail | None]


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


class Verifier:
    """Tubes for one set of cells, and for the box |w| <= `noise`, shape (n,), in scales."""

    def __init__(self, dynamics: Dynamics, cells: Cells, noise: Array) -> None:
        self.dynamics, self.cells, self.noise = dynamics, cells, noise

    @cached_property
    def finer(self) -> "Verifier":
        """The verifier with the cells cut in two along each unknown, as far as that can be."""
        cells = self.cells.halved(self.dynamics)
        return self if cells is self.cells else Verifier(self.dynamics, cells, self.noise)

    def tube(self, x: Array, plan: Plan) -> Tube | None:
        """Return the tube of `plan` from the state x, or `None` if it grows beyond all use."""
        stands_from = None
        if (standstill := self.dynamics.standstill) is not None:
            stands_from = standstill.stands_from(plan.points[:, self.dynamics.nx :], plan.gains)
            if stands_from >= self.dynamics.stages:
                return None
        paths = self.dynamics.rollout(x, plan.points, plan.gains, self.cells.centres)
        return self._tube(paths, plan.gains, partial(_along_the_plan, stands_from))

    def at_rest(self, points: Array, gains: Array, headroom: float = 1.0) -> Tube | None:
        """Return, as if they were stages, the lasting tubes that holding some points leaves.

        Shapes (points, nz) and (points, m, nx). The second-order terms count `headroom` times.
        This guides the design, and verifies no plan.
        """
        dynamics, centres = self.dynamics, self.cells.centres[:, None]
        if dynamics.standstill is not None:
            return self._standing(points, gains)
        held, steady = (
            np.repeat(each[:, None], dynamics.stages, axis=1) for each in (points, gains)
        )
        paths = dynamics.rollout(points[:, : dynamics.nx], held, steady, centres)[:, :, -1]
        # A cell that runs away still leaves the other points their say.
        is_near = np.abs(paths - points).max(axis=2, keepdims=True) < HOPELESS
        return self._tube(np.where(is_near, paths, points), gains, partial(_each_held, headroom))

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
            np.array([tube.is_bounded.all() for tube in tubes]),
            all(tube.is_proved for tube in tubes),
            all(tube.is_safe for tube in tubes),
        )

    def _tube(self, paths: Array, gains: Array, propagate: Propagation) -> Tube | None:
        dynamics, n, nz = self.dynamics, self.dynamics.n, self.dynamics.nz
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            expansion = Expansion(dynamics, self.cells, self.noise, paths, gains)
            if not expansion.is_finite or (found := _widened(expansion, propagate)) is None:
                return None
            bounds, remainder, proved = found
            values = np.concatenate([paths, expansion.y[..., n:]], axis=2)
            reach = bounds.reach[..., : values.shape[2]].copy()
            reach[..., nz:] += (remainder + expansion.allowance)[..., n:]
            most, least = (values + reach[0]).max(axis=0), (values - reach[1]).min(axis=0)
            if np.isfinite(most - least).all():
                upper, lower = dynamics.bounds
                is_within = np.maximum(most - upper, lower - least).max() <= TOLERANCE
                is_bounded = np.array(bounds.is_bounded.all(axis=0))
                is_safe = bool(is_within and is_bounded.all())
                return Tube(np.array([most, least]), is_bounded, proved, is_safe)
        return None


def _widened(expansion: Expansion, propagate: Propagation) -> tuple[Tail, Array, bool] | None:
    """Return bounds with room for the higher-order terms, their ρ, and whether that is proved."""
    step, drift = expansion.step(), expansion.dynamics.drift(expansion.path, expansion.y)
    extra, found = np.zeros_like(step.constant), None
    for _ in range(WIDENINGS):
        bounds = propagate(replace(step, constant=step.constant + extra), drift)
        if bounds is None:
            return None
        remainder, is_bounded = step.remainder(bounds.radii), bounds.is_bounded
        proved = bool(is_bounded.all()) and is_proved(expansion, bounds.radii)
        if proved or not is_bounded.all(axis=0).any():
            return bounds, remainder + extra, proved
        lacking = shortfall(expansion, bounds.radii, margin_of(remainder) + extra)
        lacking[~is_bounded] = 0.0
        is_covered = is_bounded & ~lacking.any(axis=2)
        found = (replace(bounds, is_bounded=is_covered), remainder + extra, False)
        if not lacking.any():
            break
        extra = extra + WIDENING * np.nan_to_num(lacking, nan=HOPELESS, posinf=HOPELESS)
    return found


def _along_the_plan(stands_from: int | None, step: Step, drift: Array) -> Tail | None:
    """Carry a zonotope from the measured state to the last stage, and bound the tail from there."""
    cells, stages, nx, kept = step.persistent.shape
    n, fresh = step.axes.shape[3], step.fresh.shape[3]
    columns = np.zeros((cells, nx, kept + (stages - 1) * (fresh + n)))
    radii, used = np.empty(step.rows.shape[:3]), kept
    for k in range(stages - 1 if stands_from is None else stands_from):
        here, known = step.at(k), columns[:, :, :used]
        radii[:, k] = np.abs(here.rows @ known).sum(axis=2)
        known[...] = here.closed @ known
        known[:, :, :kept] += here.persistent
        columns[:, :, used : used + fresh] = here.fresh
        used += fresh + n
        columns[:, :, used - n : used] = here.axes * here.remainder(radii[:, k])[:, None, :n]
    if not np.abs(columns).sum(axis=2).max() < HOPELESS:
        return None
    if stands_from is not None:
        radii[:, stands_from:] = np.abs(step.rows[:, stands_from:] @ columns[:, None]).sum(axis=3)
        return Tail(np.array([radii, radii]), radii, np.ones((cells, stages), dtype=bool))
    tail = bound_tail(step.at(-1), drift[:, -1], columns[:, :, :kept], columns[:, :, kept:])
    radii[:, -1] = tail.radii
    reach = np.array([radii, radii])
    reach[:, :, -1] = tail.reach
    return Tail(reach, radii, np.repeat(tail.is_bounded[:, None], stages, axis=1))


def _each_held(headroom: float, step: Step, drift: Array) -> Tail:
    """Bound the tail of each stage on its own, from e = 0."""
    shape = drift.shape[:2]
    flat = Step(
        *(each.reshape(shape[0] * shape[1], *each.shape[2:]) for each in vars(step).values())
    )
    flat.axes = headroom * flat.axes
    drift = drift.reshape(-1, drift.shape[2])
    tail = bound_tail(flat, drift, 0 * flat.persistent, flat.axes[:, :, :0])
    return Tail(
        tail.reach.reshape(2, *shape, -1),
        tail.radii.reshape(*shape, -1),
        tail.is_bounded.reshape(shape),
    )
