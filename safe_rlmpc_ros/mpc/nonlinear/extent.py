"""Where (z, g) can be at each stage, over all cells, with room for the terms of higher order."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.cells import Cells
from safe_rlmpc_ros.mpc.nonlinear.constants import HOPELESS, WIDENING, WIDENINGS
from safe_rlmpc_ros.mpc.nonlinear.dynamics import Dynamics
from safe_rlmpc_ros.mpc.nonlinear.expansion import Expansion, Step
from safe_rlmpc_ros.mpc.nonlinear.higher_order import is_proved, margin_of, shortfall
from safe_rlmpc_ros.mpc.nonlinear.tail import Bounds
from safe_rlmpc_ros.mpc.nonlinear.zonotope import along_the_plan, each_held


@dataclass(frozen=True)
class Propagation:
    """How bounds follow from the steps. By default, along a plan whose last stage is held.

    Attributes:
        stands_from: The stage from which the plant stands still instead.
        headroom: If not zero, each stage is held on its own, and ρ counts this many times.
    """

    stands_from: int | None = None
    headroom: float = 0.0

    def __call__(self, step: Step, drift: Array) -> Bounds | None:
        """Return the bounds, or `None` if a plan has none."""
        if self.headroom:
            return each_held(step, drift, self.headroom)
        return along_the_plan(step, drift, self.stands_from)


def extent_of(
    dynamics: Dynamics, cells: Cells, noise: Array, paths: Array, gains: Array, how: Propagation
) -> tuple[Array, Array, bool] | None:
    """Return `Tube`'s extent, where that is a bound, and whether it is proved. Or else `None`.

    The arguments are those of `Expansion`.
    """
    if (kernels := dynamics.kernels) is not None:
        ending = (-1 if how.stands_from is None else how.stands_from, how.headroom)
        signs = dynamics.corner_signs[: len(gains)]
        return kernels.extent((cells.centres, cells.radii), noise, paths, gains, signs, ending)
    n, nz = dynamics.n, dynamics.nz
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        expansion = Expansion(dynamics, cells, noise, paths, gains)
        if not expansion.is_finite or (found := _widened(expansion, how)) is None:
            return None
        bounds, remainder, proved = found
        values = np.concatenate([paths, expansion.y[..., n:]], axis=2)
        reach = bounds.reach[..., : values.shape[2]].copy()
        reach[..., nz:] += (remainder + expansion.allowance)[..., n:]
        extent = np.array([(values + reach[0]).max(axis=0), (values - reach[1]).min(axis=0)])
        return extent, np.array(bounds.is_bounded.all(axis=0)), proved
    return None


def _widened(expansion: Expansion, propagate: Propagation) -> tuple[Bounds, Array, bool] | None:
    """Return bounds with room for the higher-order terms, their ρ, and whether that is proved."""
    step, drift = expansion.step(), expansion.dynamics.drift(expansion.path, expansion.y)
    extra, found = np.zeros_like(step.constant), None
    for _ in range(WIDENINGS):
        bounds = propagate(replace(step, constant=step.constant + extra), drift)
        if bounds is None:
            return None
        remainder, is_bounded = step.remainder(bounds.radii), bounds.is_bounded
        proofs = is_proved(expansion, bounds.radii) if found is None else None
        if proofs is not None and proofs.all() and is_bounded.all():
            return bounds, remainder, True
        lacking = shortfall(expansion, bounds.radii, margin_of(remainder) + extra)
        lacking[~is_bounded] = 0.0
        if proofs is not None and not (proofs[0] or propagate.headroom) and lacking[0].any():
            # Cells need much the same room, so the C spares the others their first try.
            lacking[1:] = lacking[0]
        is_covered = is_bounded & ~lacking.any(axis=2)
        found = (replace(bounds, is_bounded=is_covered), remainder + extra, False)
        if not lacking.any():
            break
        extra = extra + WIDENING * np.nan_to_num(lacking, nan=HOPELESS, posinf=HOPELESS)
    return found
