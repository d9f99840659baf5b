"""Steps 2 to 6 in their order: the box that holds (z, g) at each stage, over all cells."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.constants import (
    DIVERGED,
    MARGIN,
    PROOF_TRIES,
    PROOF_WIDENING,
    WIDENING,
    WIDENINGS,
)
from safe_rlmpc_ros.mpc.nonlinear.model.cells import Cells
from safe_rlmpc_ros.mpc.nonlinear.model.dynamics import Dynamics
from safe_rlmpc_ros.mpc.nonlinear.verification.expansion import Expansion
from safe_rlmpc_ros.mpc.nonlinear.verification.higher_order import (
    margin_of,
    rigorous_bound,
    shortfall,
)
from safe_rlmpc_ros.mpc.nonlinear.verification.output_feedback import (
    Estimator,
    OutputFeedback,
    rollout_estimated,
)
from safe_rlmpc_ros.mpc.nonlinear.verification.step import Step, drift_of, start_of, step_of
from safe_rlmpc_ros.mpc.nonlinear.verification.tail import Bounds
from safe_rlmpc_ros.mpc.nonlinear.verification.zonotope import each_held, until_held, until_still


@dataclass(frozen=True)
class Propagation:
    """How bounds follow from the steps. By default, along a plan whose last stage is held.

    Attributes:
        still_from: The stage from which nothing moves, if the plan ends so instead.
        headroom: If this is not zero, the stages are no plan. Each is held on its own, and ρ counts
            this many times.
        by_sampling: Whether a sampled margin stands in for the proof of the higher-order terms.
        is_guided: Whether the first two cells only choose the axes, and are left out of the extent.
            A few cells that are bounded apart from the rest often have no good axes of their own.
    """

    still_from: int | None = None
    headroom: float = 0.0
    by_sampling: bool = False
    is_guided: bool = False

    def bounds(self, step: Step, start: Array, drift: Array) -> Bounds | None:
        """Return the bounds, or `None` if a plan has none."""
        if self.headroom:
            return each_held(step, drift, self.headroom)
        if self.still_from is None:
            return until_held(step, start, drift)
        return until_still(step, start, self.still_from)


class Extent(NamedTuple):
    """Where (z, g) can be.

    Attributes:
        boxes: The greatest and the least values, shape (2, stages, nz + ng).
        is_bounded: For each stage, whether its box is a bound, and not just a hint.
    """

    boxes: Array
    is_bounded: Array


def extent_of(
    dynamics: Dynamics,
    cells: Cells,
    noise: Array,
    paths: Array,
    gains: Array,
    how: Propagation,
    feedback: OutputFeedback | None = None,
) -> Extent | None:
    """Return the extent around one path for each cell, or `None` if no finite one is found.

    Args:
        dynamics: The equations.
        cells: The boxes of the unknowns.
        noise: The half-widths of a box around W, shape (n,).
        paths: z at each cell's centre, shape (cells, stages, nz).
        gains: K, shape (stages, m, nx).
        how: Says how the plan ends, and whether a margin may serve.
        feedback: The estimator and its paths, if the plan acts on an estimate.
    """
    # An estimate moves on while the plant stands still, and so would an input that follows it.
    if feedback is not None and how.still_from is not None and gains[how.still_from :].any():
        return None
    if dynamics.kernels is not None:
        found = dynamics.kernels.extent(
            centres=cells.centres,
            radii=cells.radii,
            noise=noise,
            paths=paths,
            gains=gains,
            signs=dynamics.corner_signs(len(gains)),
            still_from=how.still_from,
            headroom=how.headroom,
            by_sampling=how.by_sampling,
            is_guided=how.is_guided,
            feedback=feedback,
        )
    else:
        try:
            with np.errstate(all="ignore"):
                expansion = Expansion(dynamics, cells, noise, paths, gains, feedback, how.is_guided)
                found = _in_numpy(expansion, how)
        except np.linalg.LinAlgError:
            return None
    if found is None or not np.isfinite(found[0]).all():
        return None
    return Extent(*found)


def extent_estimated(
    dynamics: Dynamics,
    cells: Cells,
    noise: Array,
    *,
    x: Array,
    start: Array,
    estimate: Array,
    points: Array,
    gains: Array,
    estimator: Estimator,
    how: Propagation,
) -> Extent | None:
    """Roll out a plan that acts on an estimate, and return the extent of the true (z, g).

    The arguments are those of `rollout_estimated`, `OutputFeedback` and `extent_of`.
    """
    paths, estimates = rollout_estimated(
        dynamics, x, estimate, points, gains, estimator, p=cells.centres
    )
    feedback = OutputFeedback(estimator, start, points, estimates)
    return extent_of(dynamics, cells, noise, paths, gains, how, feedback)


def extent_estimated_at_rest(
    dynamics: Dynamics,
    cells: Cells,
    noise: Array,
    *,
    points: Array,
    gains: Array,
    estimator: Estimator,
    how: Propagation,
) -> Extent | None:
    """Let each cell settle at each of some steady points, and bound the tail from there.

    `points`, `gains` and `estimator` have a row for each point, and `how` has some headroom.
    """
    n = dynamics.n
    paths = np.tile(points, (len(cells.centres), 1, 1))
    estimates = paths[..., :n].copy()

    def held(rows: Array, index: int) -> Array:
        return np.repeat(rows[index : index + 1], dynamics.stages, axis=0)

    for index, point in enumerate(points):
        path, estimate = rollout_estimated(
            dynamics,
            x=point[: dynamics.nx],
            estimate=point[:n],
            points=held(points, index),
            gains=held(gains, index),
            estimator=Estimator(*(held(matrices, index) for matrices in estimator)),
            p=cells.centres,
        )
        # A cell that runs away still leaves the other points their say.
        is_near = np.abs(path[:, -1] - point).max(axis=1) < DIVERGED
        paths[is_near, index] = path[is_near, -1]
        estimates[is_near, index] = estimate[is_near, -1]
    feedback = OutputFeedback(estimator, np.zeros((n, 0)), points, estimates)
    return extent_of(dynamics, cells, noise, paths, gains, how, feedback)


def _in_numpy(expansion: Expansion, how: Propagation) -> Extent | None:
    if not expansion.is_finite:
        return None
    found = _sampled(expansion, how) if how.by_sampling else _proved(expansion, how)
    if found is None:
        return None
    bounds, remainder = found
    n = expansion.dynamics.n
    nz = expansion.dynamics.nz
    values = np.concatenate([expansion.path, expansion.y[..., n:]], axis=2)
    reach = bounds.reach[..., expansion.estimated :][..., : values.shape[2]].copy()
    # The reach of each g is to first order so far.
    reach[..., nz:] += (remainder + expansion.allowance)[..., n:]
    most = (values + reach[0]).max(axis=0)
    least = (values - reach[1]).min(axis=0)
    return Extent(np.array([most, least]), np.array(bounds.is_bounded.all(axis=0)))


def _proved(expansion: Expansion, how: Propagation) -> tuple[Bounds, Array] | None:
    """Return bounds whose allowance provably holds the higher-order terms, and their ρ.

    If the rigorous bound over a tube fits the allowance that the tube was made with, then by
    induction on time the plant never leaves it. Otherwise the allowance grows, for another try.
    """
    allowance = expansion.allowance
    for leader, followers in _leaders(len(allowance), how):
        if _with_enough_allowance(expansion, how, leader) is None:
            return None
        allowance[followers] = np.maximum(allowance[followers], allowance[leader])
    return _with_enough_allowance(expansion, how, slice(None))


def _leaders(count: int, how: Propagation) -> list[tuple[slice, slice]]:
    """Return the cells that find their room first, each with those that then start from it.

    Along a plan, cells need much the same room, and the first and the last are far apart.
    """
    if how.headroom:
        return []
    return [(np.s_[:1], np.s_[1:]), (np.s_[-1:], np.s_[1:-1])][: count - 1]


def _with_enough_allowance(
    expansion: Expansion, how: Propagation, cells: slice
) -> tuple[Bounds, Array] | None:
    """Raise the allowance of some `cells` until it is proved, or the tries run out."""
    start = start_of(expansion)[cells]
    drift = drift_of(expansion)[cells]
    # This is a view, so raising it changes the next try's step.
    allowance = expansion.allowance[cells]
    for tries_left in reversed(range(PROOF_TRIES)):
        step = step_of(expansion).take(cells)
        bounds = how.bounds(step, start, drift)
        if bounds is None:
            return None
        needed = rigorous_bound(expansion, cells, bounds.radii)
        needed[~bounds.is_bounded] = 0.0
        fits = np.asarray((needed <= allowance).all(axis=2))
        # Stages that are held on their own count one by one, but a plan needs them all.
        if fits.all() or (how.headroom and not tries_left):
            proved = replace(bounds, is_bounded=bounds.is_bounded & fits)
            return proved, step.remainder(bounds.radii)
        raised = np.maximum(allowance, np.minimum(PROOF_WIDENING * needed, DIVERGED))
        lacks_room = ~fits if how.headroom else ~fits.all(axis=1)
        allowance[lacks_room] = raised[lacks_room]
    return None


def _sampled(expansion: Expansion, how: Propagation) -> tuple[Bounds, Array] | None:
    """Return bounds with a margin that holds at some corners of each stage, and their ρ."""
    extra = np.zeros(expansion.y.shape)
    for leader, followers in _leaders(len(extra), how):
        if _with_enough_extra(expansion, how, leader, extra[leader]) is None:
            return None
        extra[followers] = extra[leader]
    return _with_enough_extra(expansion, how, slice(None), extra)


def _with_enough_extra(
    expansion: Expansion, how: Propagation, cells: slice, extra: Array
) -> tuple[Bounds, Array] | None:
    """Raise in place what is added to ρ in some `cells`, until no sampled corner needs more."""
    step = step_of(expansion, MARGIN).take(cells)
    start = start_of(expansion)[cells]
    drift = drift_of(expansion)[cells]
    for tries_left in reversed(range(WIDENINGS)):
        bounds = how.bounds(replace(step, constant=step.constant + extra), start, drift)
        if bounds is None:
            return None
        remainder = step.remainder(bounds.radii)
        lacking = shortfall(expansion, cells, bounds.radii, room=margin_of(remainder) + extra)
        lacking[~bounds.is_bounded] = 0.0
        if not lacking.any() or (how.headroom and not tries_left):
            is_covered = bounds.is_bounded & ~lacking.any(axis=2)
            return replace(bounds, is_bounded=is_covered), remainder + extra
        extra += WIDENING * np.nan_to_num(lacking, nan=DIVERGED, posinf=DIVERGED)
    return None
