"""The tube's own feedback and the number of cells, found once for a problem.

The cost's LQR often has too high a gain to leave a tube. So a search looks for the weights whose
tubes take the least of the limits, at steady states across the working range.
"""

import bisect
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.endings import ending_of
from safe_rlmpc_ros.mpc.nonlinear.endings.cutting import counts_for_journeys
from safe_rlmpc_ros.mpc.nonlinear.model.cells import Cells
from safe_rlmpc_ros.mpc.nonlinear.model.constraints import Constraints
from safe_rlmpc_ros.mpc.nonlinear.model.dynamics import RESTING_POINTS, Dynamics
from safe_rlmpc_ros.mpc.nonlinear.plan import Plan, riccati_gains
from safe_rlmpc_ros.mpc.nonlinear.verification.extent import Extent
from safe_rlmpc_ros.mpc.nonlinear.verification.verifier import Verifier
from safe_rlmpc_ros.problem.attitude.quaternions import normalised
from safe_rlmpc_ros.progress import ProgressBar

COUNTS = (1, 2, 3, 4, 6, 8, 12, 16)
MAX_CELLS = 32
# So many are allowed where fewer leave no tube at the start. Learning soon makes them fewer.
MAX_NEEDED_CELLS = 160
# Fewer cells are quicker, and are worth a tube this many times as large.
PRICE_OF_FEWER_CELLS = 1.6
INPUT_WEIGHTS = (1e-3, 1e-2, 1e-1, 1.0, 10.0, 100.0, 1e4)
# The second-order terms count this many times, since a plan in motion has a larger tube.
HEADROOM = 1.3
# Where that much cannot be had, this will do. It is found to within the step.
LEAST_HEADROOM = 1.09
HEADROOM_STEP = 0.05
CONTINUATION = (0.3, 0.5, 0.65, 0.8, 0.9, 1.0, 1.15)
UNBOUNDED = 10.0
WORTHWHILE = 0.98
MOVES = 3
# A limit that is nearer than this to a point is one that the plan can back away from.
LEAST_ROOM = 0.25


@dataclass(frozen=True, eq=False)
class Design:
    """The choices, and the steady states at which they were judged.

    Attributes:
        weights: On z, for the Riccati recursion, shape (nz,).
        counts: Into how many cells each first range is cut, shape (np,).
        points: Shape (points, nz). Those nearest to the start and the target come first.
        gains: K at each, shape (points, m, nx).
    """

    weights: Array
    counts: Array
    points: Array
    gains: Array


def resting_points(dynamics: Dynamics) -> Array:
    """Return steady states near the start and the target, and across the limits."""
    problem = dynamics.problem
    nz = dynamics.nz
    n = dynamics.n
    target = problem.system.operating_point / dynamics.scale
    bounds = dynamics.outer_bounds[:, :nz]
    upper, lower = bounds
    lower, upper = np.maximum(lower, target - 2), np.minimum(upper, target + 2)
    start = target.copy()
    if problem.simulation.initial_state is not None:
        start[:n] = problem.simulation.initial_state / dynamics.scale[:n]
    spread = np.random.default_rng(0).uniform(size=(4 * RESTING_POINTS, nz))
    spread[0] = 0.5
    p = dynamics.scaled_unknowns(dynamics.equations.values)
    found: list[Array] = []
    for guess in (start, target, *(lower + (upper - lower) * spread)):
        inside = np.clip(guess, 0.95 * lower + 0.05 * upper, 0.05 * lower + 0.95 * upper)
        if problem.quaternions:
            # From a short quaternion, the nearest steady one would be zero.
            inside = normalised(inside * dynamics.scale, problem.quaternions) / dynamics.scale
        point, is_steady = problem.derived(ending_of).resting_near(inside, p, bounds)
        if is_steady and all(np.abs(point - other).max() > 0.01 for other in found):
            found.append(point)
        if len(found) == RESTING_POINTS:
            break
    return np.reshape(found, (-1, nz))


def shares(dynamics: Dynamics, points: Array, tube: Extent) -> Array:
    """Return the share of each limit's room that `tube` takes at each point, (points, nz + ng)."""
    upper, lower = dynamics.outer_bounds
    nx = dynamics.nx
    nz = dynamics.nz
    taken = np.where(np.isfinite(upper) | np.isfinite(lower), 0.5, 0.05) * np.subtract(*tube.boxes)
    inputs = points[:, nx:]
    rooms = np.maximum([upper[nx:nz] - inputs, inputs - lower[nx:nz]], LEAST_ROOM)
    used = (np.abs(tube.boxes[:, :, nx:nz] - inputs) / rooms).max(axis=0)
    taken[:, nx:nz] = np.maximum(taken[:, nx:nz], used)
    return taken


class Search:
    """Finds the `Design` for the first ranges and a box |w| <= `noise`, shape (n,), in scales.

    It judges by proved tubes, unless it `allows_margin`. A `verifier_type` finds them.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        points: Array,
        noise: Array,
        allows_margin: bool = False,
        verifier_type: Callable[..., Verifier] = Verifier,
    ) -> None:
        self._dynamics = dynamics
        self._points = points
        self._noise = noise
        self._allows_margin = allows_margin
        self._verifier_type = verifier_type
        self._headroom = HEADROOM
        middle = dynamics.arguments(points, np.zeros(dynamics.n_unknowns))
        self._transitions = dynamics.transition(dynamics.tangent(middle)[1])

    def run(self) -> Design:
        """Return the design. A progress bar shows on a terminal, since it may take long."""
        dynamics = self._dynamics
        ending = dynamics.problem.derived(ending_of)
        if ending.tube_weights is not None:
            weights = self._on_z(ending.tube_weights)
            counts = counts_for_journeys(ending, self._points[0], weights, self._boxes_around)
            gains = np.zeros((len(self._points), dynamics.m, dynamics.nx))
            return Design(weights, counts, self._points, gains)
        with ProgressBar("Designing the tube", total=4) as self._bar:
            return self._searched()

    def _boxes_around(self, cells: Cells, plan: Plan) -> Array | None:
        dynamics = self._dynamics
        verifier = self._verifier_type(dynamics, cells, self._noise, self._allows_margin)
        tube = verifier.tube(plan.points[0, : dynamics.nx], plan, Constraints.outer(dynamics))
        return None if tube is None else tube.extent

    def _searched(self) -> Design:
        """Tune the weights on fine cells, take as few cells as will do, and tune again."""
        dynamics = self._dynamics
        equations = self._dynamics.equations
        is_cut = ~equations.changes & (equations.high > equations.low)
        levels = np.where(is_cut, len(COUNTS) - 1, 0)
        first = [np.append(np.ones(dynamics.n), [weight] * dynamics.m) for weight in INPUT_WEIGHTS]
        weights = min(first, key=lambda each: self._score(each, levels))
        self._bar.update()
        weights = self._tuned(weights, levels, 10.0)
        self._bar.update()
        if self._sizes(weights, levels, slice(None)).max() >= UNBOUNDED:
            weights = self._by_continuation(first, weights, levels)
        levels = self._coarsened(weights, levels)
        self._bar.update()
        weights = self._tuned(weights, levels, 4.0)
        if self._allows_margin and self._headroom_at_start(weights, levels) < 1:
            weights, levels = self._refined(weights, levels, is_cut)
        weights = self._on_z(weights)
        gains = _resting_gains(self._transitions, weights)
        return Design(weights, np.take(COUNTS, levels), self._points, gains)

    def _refined(self, weights: Array, levels: Array, is_cut: Array) -> tuple[Array, Array]:
        """Return weights and finer cells that hold the start, or else those that were given."""
        sturdier = weights
        finer = levels
        while np.take(COUNTS, finer).prod() <= MAX_NEEDED_CELLS:
            sturdier = self._sturdiest(sturdier, finer)
            self._headroom = self._headroom_at_start(sturdier, finer)
            if self._headroom >= LEAST_HEADROOM:
                return sturdier, finer
            units = np.eye(len(levels), dtype=int)[is_cut & (finer < len(COUNTS) - 1)]
            if not (len(units) and self._headroom):
                break
            finer = min(finer + units, key=partial(self._score, sturdier, chosen=slice(1)))
        return weights, levels

    def _sturdiest(self, weights: Array, levels: Array) -> Array:
        """Tune where the start's tube is about to be lost, while that puts the loss off."""
        reached = 0.0
        while True:
            self._headroom = self._headroom_at_start(weights, levels)
            if not reached < self._headroom < HEADROOM:
                return weights
            reached = self._headroom
            for factor in (10.0, 3.0):
                weights = self._tuned(weights, levels, factor, chosen=np.array([0]))

    def _headroom_at_start(self, weights: Array, levels: Array) -> float:
        """Return how many times the second-order terms may count before that tube is lost."""
        tries = np.arange(HEADROOM, 0.0, -HEADROOM_STEP)

        def has_tube(headroom: float) -> bool:
            return bool(self._sizes(weights, levels, slice(1), headroom)[0] < UNBOUNDED)

        first = bisect.bisect_left(tries, True, key=has_tube)
        return float(tries[first]) if first < len(tries) else 0.0

    def _by_continuation(self, first: list[Array], found: Array, levels: Array) -> Array:
        """Tune for weaker second-order terms first, since a tube that is lost gives no guidance."""
        self._headroom = CONTINUATION[0]
        weights = min(first, key=lambda each: self._score(each, levels))
        for self._headroom in CONTINUATION:
            weights = self._tuned(self._tuned(weights, levels, 10.0), levels, 3.0)
            if self._sizes(weights, levels, slice(None)).min() >= UNBOUNDED:
                break
        self._headroom = 1.0
        return min((found, weights), key=lambda each: self._score(each, levels))

    def _tuned(
        self, weights: Array, levels: Array, factor: float, chosen: Array | None = None
    ) -> Array:
        """Move each weight in turn by `factor`, for as long as that pays at the `chosen` points."""
        if chosen is None:
            chosen = self._hardest(weights, levels)
        best = self._score(weights, levels, chosen)
        for unit in np.eye(len(weights)):
            start = weights
            for move in (factor**unit, factor**-unit):
                for _ in range(MOVES):
                    score = self._score(weights * move, levels, chosen)
                    if not score < WORTHWHILE * best:
                        break
                    weights = weights * move
                    best = score
                if weights is not start:
                    break
        return weights

    def _coarsened(self, weights: Array, levels: Array) -> Array:
        """Cut less finely where that harms least, until the harm counts and the cells are few."""
        score = partial(self._score, weights, chosen=self._hardest(weights, levels))
        finest = score(levels)
        units = np.eye(len(levels), dtype=int)
        for unit in units:
            # An unknown that hardly matters needs no more than this one try.
            if WORTHWHILE * score(levels * (1 - unit)) <= finest:
                levels = levels * (1 - unit)
        while levels.any():
            options = [levels - unit for unit in units[levels > 0]]
            scores = [score(option) for option in options]
            is_few = math.prod(COUNTS[level] for level in levels) <= MAX_CELLS
            if is_few and min(scores) > PRICE_OF_FEWER_CELLS * finest:
                break
            levels = options[int(np.argmin(scores))]
        return levels

    def _hardest(self, weights: Array, levels: Array) -> Array:
        """Return a few points that stand for all: the worst, and the worst that has a tube."""
        sizes = self._sizes(weights, levels, slice(None))
        order = np.argsort(sizes)
        bounded = int((sizes < UNBOUNDED).sum())
        return np.unique(order[[max(bounded - 1, 0), min(bounded, len(order) - 1), -1]])

    def _score(self, weights: Array, levels: Array, chosen: Array | slice = slice(None)) -> float:
        return float(self._sizes(weights, levels, chosen).mean())

    def _sizes(
        self, weights: Array, levels: Array, chosen: Array | slice, headroom: float | None = None
    ) -> Array:
        """Return the size of each tube. One that is not bounded counts for far more."""
        self._bar.update(0)
        dynamics = self._dynamics
        equations = self._dynamics.equations
        points = self._points[chosen]
        cells = Cells.outermost(dynamics, equations.low, equations.high, np.take(COUNTS, levels))
        with suppress(np.linalg.LinAlgError):
            gains = _resting_gains(self._transitions[chosen], self._on_z(weights))
            verifier = self._verifier_type(dynamics, cells, self._noise, self._allows_margin)
            tube = verifier.at_rest(points, gains, headroom or self._headroom)
            if tube is not None:
                taken = np.minimum(shares(dynamics, points, tube), 1e6)
                # It is worth much to keep any one limit from being used up.
                sizes = np.linalg.norm(taken, axis=1) * (1 + np.minimum(taken.max(axis=1), 2) ** 4)
                lost = UNBOUNDED * (1 + np.log1p(sizes))
                return np.where(tube.is_bounded, UNBOUNDED * sizes / (UNBOUNDED + sizes), lost)
        return np.full(len(points), 100 * UNBOUNDED)

    def _on_z(self, weights: Array) -> Array:
        """Put in the pending inputs, which cost nothing."""
        return np.insert(weights, self._dynamics.n, np.zeros(self._dynamics.nx - self._dynamics.n))


def _resting_gains(transitions: Array, weights: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.array([riccati_gains(each[None], weights)[0] for each in transitions])
