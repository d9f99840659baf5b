"""How finely a model's equations are integrated, and their tangent where the plant works."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property

import casadi
import numpy as np

from safe_rlmpc_ros.arrays import Array, frozen
from safe_rlmpc_ros.problem.equations.lag import affine_inputs, share_values, stage_inputs
from safe_rlmpc_ros.problem.equations.model import Equations, runge_kutta
from safe_rlmpc_ros.problem.equations.symbolic import Batched

SUBSTEPS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
POINTS = 40
# The integration's error may take this share of W at all but the worst tenth of the points, which
# pair full speed with full input. Where W is zero, it may take this share of a state's range.
SHARE_OF_NOISE = 0.5
WORST_SHARE = 0.1
SHARE_OF_RANGE = 1e-7
# An open or a very distant limit says nothing about where the plant goes.
FAR = 1e4
# A step may always be off by this share of a state's size, or of its unit, as far as sizes go.
PLAUSIBLE = 1e-3


@dataclass(frozen=True, eq=False)
class Region:
    """The box of (s, a) that the limits allow, and the target. All of shape (n + m,)."""

    lower: Array
    upper: Array
    target: Array
    states: int

    @cached_property
    def box(self) -> tuple[Array, Array]:
        """The limits, with each open side closed near the target."""
        inside = np.clip(self.target, self.lower, self.upper)
        size = np.maximum(np.abs(inside), 1.0)
        lower = np.where(inside - self.lower < FAR * size, self.lower, inside - size)
        return lower, np.where(self.upper - inside < FAR * size, self.upper, inside + size)

    @property
    def half_range(self) -> Array:
        """Half the width of `box`."""
        return (self.box[1] - self.box[0]) / 2

    @cached_property
    def points(self) -> Array:
        """The middle of `box`, then points spread over it, shape (POINTS, n + m)."""
        shares = np.random.default_rng(0).uniform(size=(POINTS, len(self.lower)))
        shares[0] = 0.5
        return self.box[0] + 2 * shares * self.half_range

    def values(self, function: Batched, *rest: Array) -> Array:
        """Return a function of (s, a, *rest) at each of `points`."""
        return function(*np.split(self.points, [self.states], axis=1), *rest)[0]


def enough_substeps(equations: Equations, region: Region, noise: Array) -> int | None:
    """Return the fewest Runge-Kutta steps whose error fits a W of size `noise`, shape (n,)."""
    if equations.duration is None:
        return 1
    allowed = np.maximum(SHARE_OF_NOISE * noise, SHARE_OF_RANGE * region.half_range[: len(noise)])
    moved = cache(lambda substeps: _moved(equations, region, substeps))
    for substeps in SUBSTEPS:
        with np.errstate(all="ignore"):
            errors = (np.abs(moved(substeps) - moved(2 * substeps)) / allowed).max(axis=1)
        if np.isnan(errors).any():
            # Where the motion leaves the equations' domain, no number of steps helps.
            errors = errors[~np.isnan(moved(2 * SUBSTEPS[-1])).any(axis=1)]
        if len(errors) and (errors <= 1).mean() >= 1 - WORST_SHARE:
            return substeps
    return None


def tangent(equations: Equations, region: Region) -> tuple[Array, Array, Array]:
    """Return A, B and the offset at the first of the region's points where they are finite."""
    n = region.states
    zero_d = 0 * equations.bounded_half_widths
    # MX calls the right side, where SX would copy it into each stage of each step.
    pair = casadi.MX.sym("pair", len(region.lower))
    step = equations.bounded_step(
        pair[:n], pair[n:], casadi.DM(zero_d), casadi.DM(equations.values)
    )
    evaluate = Batched.of([pair], [casadi.horzcat(casadi.jacobian(step, pair), step)])
    point = next((p for p in region.points if np.isfinite(evaluate(p)[0]).all()), region.points[0])
    found = np.nan_to_num(evaluate(point)[0].reshape(-1, n).T, posinf=0.0, neginf=0.0)
    slopes = found[:, :-1]
    value = found[:, -1]
    return frozen(slopes[:, :n]), frozen(slopes[:, n:]), frozen(value - slopes @ point)


def typical_error(equations: Equations, region: Region) -> Array:
    """Return how far the disturbances and the unknowns typically move a step, shape (n,).

    Such a model's W is tiny, and beside W alone every limit would seem too far away to matter.
    """
    zero_d = 0 * equations.half_widths
    n = region.states
    cases = [(d, equations.values) for d in np.diag(equations.half_widths)]
    cases += [
        (zero_d, np.where(one, equations.high, equations.low)) for one in np.eye(len(equations.low))
    ]
    usual = region.values(equations.advance, zero_d, equations.values)
    total = np.zeros(n)
    for case in cases:
        with np.errstate(all="ignore"):
            change = np.abs(region.values(equations.advance, *case) - usual)
        total += np.median(np.nan_to_num(change, posinf=0.0), axis=0)
    plausible = PLAUSIBLE * np.maximum(np.abs(np.clip(region.target, *region.box)[:n]), 1.0)
    return frozen(np.minimum(total + plausible, region.half_range[:n]))


def _moved(equations: Equations, region: Region, substeps: int) -> Array:
    """Return the controller's next state from each point, shape (POINTS, n).

    A row is infinite if its integration diverges, and NaN if it leaves the equations' domain.
    """
    start, action = np.split(region.points, [region.states], axis=1)
    ends = np.array([equations.low, equations.high])[np.arange(POINTS) % 2]
    held = [0 * equations.half_widths, ends]
    switches = equations.switches
    right_side = Batched(equations.free_right_side)
    held += [np.zeros(switches.count)] if switches else []
    far = FAR**2 * region.half_range[: region.states]
    has_diverged = np.zeros(POINTS, dtype=bool)
    inputs = _acting(equations, action, ends, substeps)

    def slope(state: Array, _: float) -> Array:
        has_diverged[(np.abs(state - start) > far).any(axis=1)] = True
        return right_side(state, next(inputs), *held)[0]

    with np.errstate(all="ignore"):
        end = runge_kutta(slope, start, equations.duration or 0.0, substeps)
    return np.where(has_diverged[:, None], np.inf, end)


def _acting(equations: Equations, action: Array, unknowns: Array, substeps: int) -> Iterator[Array]:
    """Return the inputs at one stage after another. Motors start from another point's command."""
    if not equations.has_lag:
        return itertools.repeat(action)
    assert equations.duration is not None
    shares = share_values(unknowns[:, -1], equations.duration / substeps)
    gap = np.roll(action, 1, axis=0) - action
    return stage_inputs(action, gap, np.hsplit(shares, 6), affine_inputs(equations.free_right_side))
