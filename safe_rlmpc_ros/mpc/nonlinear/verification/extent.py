"""Where (z, g) can be at each stage, over all cells, with room for the terms of higher order."""

import itertools
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.model.cells import Cells
from safe_rlmpc_ros.mpc.nonlinear.model.dynamics import Dynamics
from safe_rlmpc_ros.mpc.nonlinear.verification.constants import (
    HOPELESS,
    MARGIN,
    PROOF_TRIES,
    PROOF_WIDENING,
    WIDENING,
    WIDENINGS,
)
from safe_rlmpc_ros.mpc.nonlinear.verification.expansion import Expansion, Step
from safe_rlmpc_ros.mpc.nonlinear.verification.higher_order import (
    margin_of,
    rigorous_bound,
    shortfall,
)
from safe_rlmpc_ros.mpc.nonlinear.verification.tail import Bounds
from safe_rlmpc_ros.mpc.nonlinear.verification.zonotope import along_the_plan, each_held


@dataclass(frozen=True)
class Propagation:
    """How bounds follow from the steps. By default, along a plan whose last stage is held.

    Attributes:
        stands_from: The stage from which the plant stands still instead.
        headroom: If not zero, each stage is held on its own, and ρ counts this many times.
        by_sampling: Whether a sampled margin stands in for the proof of the higher-order terms.
    """

    stands_from: int | None = None
    headroom: float = 0.0
    by_sampling: bool = False

    def __call__(self, step: Step, drift: Array) -> Bounds | None:
        """Return the bounds, or `None` if a plan has none."""
        if self.headroom:
            return each_held(step, drift, self.headroom)
        return along_the_plan(step, drift, self.stands_from)


def extent_of(
    dynamics: Dynamics, cells: Cells, noise: Array, paths: Array, gains: Array, how: Propagation
) -> tuple[Array, Array] | None:
    """Return `Tube`'s extent and the stages at which that is a bound, or `None` if there is none.

    The other arguments are those of `Expansion`.
    """
    kernels = dynamics.kernels
    if kernels is not None:
        stands_from = -1 if how.stands_from is None else how.stands_from
        method = (stands_from, how.headroom, how.by_sampling)
        signs = dynamics.corner_signs[: len(gains)]
        return kernels.extent((cells.centres, cells.radii), noise, paths, gains, signs, method)
    n = dynamics.n
    nz = dynamics.nz
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        expansion = Expansion(dynamics, cells, noise, paths, gains)
        if not expansion.is_finite:
            return None
        found = _sampled(expansion, how) if how.by_sampling else _proved(expansion, how)
        if found is None:
            return None
        bounds, remainder = found
        values = np.concatenate([paths, expansion.y[..., n:]], axis=2)
        reach = bounds.reach[..., : values.shape[2]].copy()
        reach[..., nz:] += (remainder + expansion.allowance)[..., n:]
        extent = np.array([(values + reach[0]).max(axis=0), (values - reach[1]).min(axis=0)])
        return extent, np.array(bounds.is_bounded.all(axis=0))
    return None


def _proved(expansion: Expansion, propagate: Propagation) -> tuple[Bounds, Array] | None:
    """Return bounds whose allowance provably holds the higher-order terms, and their ρ.

    If the rigorous bound over a tube fits the allowance that the tube was made with, then by
    induction on time the plant never leaves it. Otherwise the allowance grows, for another try.
    """
    if not propagate.headroom:
        # Along a plan, cells need much the same room. So the others start with the first one's.
        if _with_enough_allowance(expansion, propagate, cells=1) is None:
            return None
        expansion.allowance = np.maximum(expansion.allowance, expansion.allowance[0])
    return _with_enough_allowance(expansion, propagate, cells=len(expansion.path))


def _with_enough_allowance(
    expansion: Expansion, propagate: Propagation, cells: int
) -> tuple[Bounds, Array] | None:
    """Raise the allowance of the first few `cells` until it is proved, or the tries run out."""
    drift = expansion.dynamics.drift(expansion.path, expansion.y)[:cells]
    allowance = expansion.allowance[:cells]
    for tries in itertools.count(1):
        step = expansion.step().take(np.s_[:cells])
        bounds = propagate(step, drift)
        if bounds is None:
            break
        needed = rigorous_bound(expansion, bounds.radii)
        needed[~bounds.is_bounded] = 0.0
        fits = np.asarray((needed <= allowance).all(axis=2))
        if fits.all() or (tries == PROOF_TRIES and propagate.headroom):
            proved = replace(bounds, is_bounded=bounds.is_bounded & fits)
            return proved, step.remainder(bounds.radii)
        if tries == PROOF_TRIES:
            break
        raised = np.maximum(allowance, np.minimum(PROOF_WIDENING * needed, HOPELESS))
        lacks_room = ~fits.all(axis=1)
        allowance[lacks_room] = raised[lacks_room]
    return None


def _sampled(expansion: Expansion, propagate: Propagation) -> tuple[Bounds, Array] | None:
    """Return bounds with a margin that holds at some corners of each stage, and their ρ."""
    step = expansion.step(MARGIN)
    drift = expansion.dynamics.drift(expansion.path, expansion.y)
    extra = np.zeros_like(step.constant)
    found = None
    for _ in range(WIDENINGS):
        bounds = propagate(replace(step, constant=step.constant + extra), drift)
        if bounds is None:
            return None
        remainder = step.remainder(bounds.radii)
        lacking = shortfall(expansion, bounds.radii, margin_of(remainder) + extra)
        lacking[~bounds.is_bounded] = 0.0
        is_covered = bounds.is_bounded & ~lacking.any(axis=2)
        found = (replace(bounds, is_bounded=is_covered), remainder + extra)
        if not lacking.any():
            break
        extra = extra + WIDENING * np.nan_to_num(lacking, nan=HOPELESS, posinf=HOPELESS)
    return found
