"""Explicit MPC for the regions that the state has visited, so that a return needs no solver.

While the same sides stay active, the multipliers, the plan and every row's excess are affine in the
state. So one product gives the plan, and all that the KKT conditions ask of it.

Deriving that law takes longer than a solve, so it waits for `catch_up`. If nothing calls that,
a solve derives it at the first return, but only where limits bind so often that the median gains.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dposv

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.qp.program import PRIMAL_TOLERANCE
from safe_rlmpc_ros.mpc.qp.solver import Optimum
from safe_rlmpc_ros.mpc.tube.design.constraints import Tube

# At most 15 MB: patterns of broken sides, regions for each, and numbers in each region's law.
MAX_PATTERNS = 64
MAX_REGIONS = 3
MAX_ENTRIES = 10_000
# Larger active sets seldom come back.
MAX_SIDES = 20
# Demand grows if over two fifths of the solves meet a limit, and must outlast one short move.
DEMAND_RISE = 1.5
DEMAND_TO_START = 30.0
# A law checks G y without forming it, so it gets half the tolerance. The other half is for
# rounding, which stays far smaller while no term of G y exceeds this many limit scales.
TOLERANCE = PRIMAL_TOLERANCE / 2
MAX_TERM = 1e3


class Regions:
    """The latest active sets of one tube, filed under the sides that the feedback would break.

    Attributes:
        demand: A count that is positive while limits bind often. It rises by `DEMAND_RISE` for each
            solve that meets a limit, and the caller takes one off for each that meets none.
    """

    def __init__(self, tube: Tube) -> None:
        self._tube = tube
        system = tube.system
        self._fits = (2 * len(tube.E) + tube.horizon * system.nu) * (system.nx + 1) <= MAX_ENTRIES
        self._filed: dict[bytes, list[Region]] = {}
        self._unfiled: tuple[Array, Optimum] | None = None
        self.demand = -DEMAND_TO_START
        self._is_caught_up = False

    @property
    def patterns(self) -> list[list[Region]]:
        """The regions that are filed under each pattern of broken sides."""
        return list(self._filed.values())

    def find(self, error: Array, excess: Array) -> tuple[Optimum, Array] | None:
        """Return the optimum and its first v for the state x_r + error, if a known region holds it.

        `excess` is over each side for the feedback alone.
        """
        self.demand += DEMAND_RISE
        if not self._filed:
            return None
        regions = self._filed.get(np.signbit(excess).tobytes(), [])
        for region in regions:
            law = region.law
            if law is None:
                continue
            gain, offset = law
            outputs = gain.dot(error)
            outputs += offset
            checks = outputs[region.checks]
            if checks.item(checks.argmax()) <= TOLERANCE:
                if region is not regions[0]:
                    regions.insert(0, regions.pop(regions.index(region)))
                y = outputs[region.y]
                optimum = Optimum(y, float(y.dot(y)), region.sides, outputs[region.multipliers])
                return optimum, outputs[region.first]
        return None

    def add(self, excess: Array, optimum: Optimum) -> None:
        """Note the region of a solution that the solver had to find."""
        if self._fits and 0 < len(optimum.sides) <= MAX_SIDES:
            self._unfiled = excess, optimum
            if self.demand > 0 and not self._is_caught_up:
                self._file()

    def catch_up(self) -> None:
        """Derive the law of the region last noted. From now on, no solve derives one."""
        self._is_caught_up = True
        if self._unfiled is not None:
            _ = self._file().law

    def _file(self) -> Region:
        assert self._unfiled is not None
        excess, optimum = self._unfiled
        self._unfiled = None
        pattern = np.signbit(excess).tobytes()
        region = Region(self._tube, optimum.sides)
        self._filed[pattern] = [region, *self._filed.pop(pattern, ())][:MAX_REGIONS]
        if len(self._filed) > MAX_PATTERNS:
            del self._filed[next(iter(self._filed))]
        return region


class Region:
    """The states in which `sides` are the active ones. The slices are those of its outputs."""

    def __init__(self, tube: Tube, sides: Array) -> None:
        self._tube = tube
        self.sides = sides
        nu = tube.system.nu
        plan = tube.system.nu * (tube.horizon + 1)
        self.first = slice(nu)
        self.y = slice(nu, plan)
        self.multipliers = slice(plan, plan + len(sides))
        self.checks = slice(plan + len(sides), None)

    @property
    def is_derived(self) -> bool:
        """Whether `law` has been worked out yet."""
        return "law" in vars(self)

    @cached_property
    def law(self) -> tuple[Array, Array] | None:
        """The outputs' gain and offset in x - x_r, or `None` if rounding could spoil the checks."""
        tube = self._tube
        sides = self.sides
        normals = tube.outward_normals(sides)
        gram = normals.dot(normals.T)
        _, multipliers, failure = dposv(gram, tube.excess_law[sides])
        y = -normals.T.dot(multipliers)
        sizes = np.abs(y).dot(np.append(tube.system.scale[: tube.system.nx], 1.0))
        if failure or not tube.G.lengths.max() * sizes.dot(sizes) ** 0.5 <= MAX_TERM:
            return None
        moved = tube.G.dot(y)
        excess = tube.excess_law + np.concatenate([moved, -moved])
        # No side is broken, the active ones are met, and no multiplier is negative.
        checks = (excess, -excess[sides], -multipliers * gram.diagonal()[:, None])
        table = np.concatenate([tube.R.dot(y[: tube.system.nu]), y, multipliers, *checks])
        return np.asfortranarray(table[:, :-1]), table[:, -1].copy()
