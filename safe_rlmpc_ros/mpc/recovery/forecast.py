"""What recovery asks of a model: where a plan leads, and how that changes with its inputs.

Signals are in units of their scales, and limits in units of theirs. With z = (x, u), a plan is the
policy u_k = ū_k + K_k (x_k - x̄_k), and its variables v change ū, the first stage's first.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.problem.schema import Problem

# A horizon that is too short to stop in is a common cause of recovery, so it has its own.
FEWEST_STAGES = 31
MOST_STAGES = 101
# Beyond so many variables, the inputs' changes are interpolated between knots. There are at least
# this many of those, and the first few are at each stage.
MOST_VARIABLES = 84
FEWEST_KNOTS = 14
CONSECUTIVE = 3
# How far inside a side that is open a value counts as being.
OPEN = 1e12
# A limit is on the place if a move of one scale between steady states changes it by this much.
LEAST_AT_REST = 0.02
# A path that goes further than this, in scales, is as good as not finite.
OVERFLOWING = 1e100


@dataclass(frozen=True, eq=False)
class Slopes:
    """The model linearised along a plan.

    Attributes:
        gains: K, shape (stages, m, nx).
        points: The effect of v on the points, shape (stages, nz, variables).
        limits: The effect of v on each limit's value, shape (stages, limits, variables).
    """

    gains: Array
    points: Array
    limits: Array


@dataclass(frozen=True, eq=False)
class Forecast:
    """A plan's path from the present state.

    Attributes:
        forecaster: The model.
        points: z at each stage, shape (stages, nz).
        excess: How far each limit is broken, shape (stages, 2, limits), upper sides first.
        gains: The feedback that it took over from a plan nearby, if any.
    """

    forecaster: Forecaster
    points: Array
    excess: Array
    gains: Array | None

    @property
    def inputs(self) -> Array:
        """The inputs, shape (stages, m)."""
        return self.points[:, self.forecaster.nx :]

    @cached_property
    def drift(self) -> Array:
        """How far the state would move in another horizon at its last pace, shape (nx,)."""
        return drift_of(self.points, self.forecaster.nx)

    @cached_property
    def slopes(self) -> Slopes:
        """The linearisation, made on demand: it is costly, and most plans are only judged."""
        return self.forecaster.slopes(self)


def drift_of(path: Array, nx: int) -> Array:
    """Return `Forecast.drift` for some points, or its slope for their slopes."""
    return len(path) * (path[-1, :nx] - path[-2, :nx])


class Forecaster(ABC):
    """A model with its limits. The first limits are the rows of `system.limit_rows`.

    Attributes:
        is_linear: Whether a forecast's slopes are exact.
        gain_ratio: How many times stronger than in the model the inputs may be.
        variables: The size of v.
        is_hard: For each limit, whether it is on commands alone, so that any plan can keep it.
        is_direct: For each limit, whether the command changes it within the same sample.
        is_place: For each limit, whether it bounds where the plant may rest, and not only how it
            may move.
        input_step: Each input's largest change in a sample, shape (m,).
    """

    is_linear = False
    gain_ratio = 1.0

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        system = problem.system
        self.system = system
        self.nx = system.nx
        self.m = system.nu
        self.stages = min(max(problem.mpc.horizon + 1, FEWEST_STAGES), MOST_STAGES)
        self.variables = self.m * min(max(MOST_VARIABLES // self.m, FEWEST_KNOTS), self.stages)
        self.rows = system.limit_rows * system.scale / system.limit_scale[:, None]
        self.sides = np.array([system.limits.upper, -system.limits.lower]) / system.limit_scale
        self.is_hard = np.asarray(~system.limits.C[:, : system.measured].any(axis=1))
        self.is_direct = system.limits.D.any(axis=1)
        self.is_place = self.moves_at_rest(self.rows)
        unit = system.scale[self.nx :]
        self._input_bounds = problem.limits.input_min / unit, problem.limits.input_max / unit
        self.input_step = (1 - 1e-12) * problem.limits.input_step / unit

    @cached_property
    def is_obstacle(self) -> Array:
        """For each limit, whether it is a plane at one of the scene's obstacles."""
        return np.zeros(len(self.is_hard), dtype=bool)

    def moves_at_rest(self, rows: Array) -> Array:
        """Say of some rows on z whether their value differs between steady states."""
        resting = rows @ (self.system.steady_basis / self.system.scale[:, None])
        return np.linalg.norm(resting, axis=1) > LEAST_AT_REST

    @abstractmethod
    def advance(self, z: Array) -> Array:
        """Return the next x."""

    @abstractmethod
    def slopes(self, plan: Forecast) -> Slopes:
        """Linearise the model along a plan."""

    @abstractmethod
    def back_offs(self, plan: Forecast) -> Array:
        """Return how much the model's uncertainty can add to `plan.excess`, in the same shape."""

    def forecast(self, points: Array, gains: Array | None = None) -> Forecast | None:
        """Return the forecast along a path of the model, or `None` if it is not finite."""
        excess = self.excess(points)
        if not np.abs(points).max() + np.abs(excess).max() < OVERFLOWING:
            return None
        return Forecast(self, points, excess, gains)

    def forecasts(self, paths: Iterable[Array]) -> list[Forecast]:
        """Return the forecasts along those of some paths that are finite."""
        return [plan for plan in map(self.forecast, paths) if plan is not None]

    def allowed(self, x: Array, u: Array) -> Array:
        """Return the input nearest to u that its own limits and its rate's allow in the state x."""
        if self.system.limits_rates:
            last = x[-self.m :]
            u = np.minimum(np.maximum(u, last - self.input_step), last + self.input_step)
        return np.minimum(np.maximum(u, self._input_bounds[0]), self._input_bounds[1])

    def followed(self, x: Array, points: Array, gains: Array) -> Array:
        """Return the path that a plan takes from x with allowed inputs, shape (stages, nz)."""
        nx = self.nx
        path = np.empty(points.shape)
        offsets = points[:, nx:] - (gains @ points[:, :nx, None])[..., 0]
        for z, offset, gain in zip(path, offsets, gains, strict=True):
            z[:nx] = x
            z[nx:] = self.allowed(x, offset + gain.dot(x))
            x = self.advance(z)
        return path

    def moved(self, plan: Forecast, change: Array) -> Forecast | None:
        """Return the forecast for `plan` with its variables changed."""
        points = plan.points + plan.slopes.points.dot(change)
        gains = plan.slopes.gains
        if not self.is_linear:
            points = self.followed(plan.points[0, : self.nx], points, gains)
        return self.forecast(points, gains)

    def excess(self, points: Array) -> Array:
        """Return how far a path breaks each side of each limit, shape (stages, 2, limits)."""
        values = points.dot(self.rows.T)
        return np.maximum(np.stack([values, -values], axis=1) - self.sides, -OPEN)

    def responses(self, transitions: Array, gains: Array, pushes: Array | None = None) -> Array:
        """Return the closed loop's response to v, shape (stages, nz, variables).

        Args:
            transitions: [A B] at each stage, shape (stages, nx, nz).
            gains: K, shape (stages, m, nx).
            pushes: In place of v, what some causes add to the next x, shape (stages, nx, causes).
        """
        nx = self.nx
        A, B = transitions[..., :nx], transitions[..., nx:]
        added = B @ self._interpolation if pushes is None else pushes
        closed_loop = A + B @ gains
        states = np.zeros(added.shape)
        states[1:] = added[:-1]
        for k in range(1, self.stages - 1):
            states[k + 1] += closed_loop[k].dot(states[k])
        inputs = gains @ states
        if pushes is None:
            inputs += self._interpolation
        return np.concatenate([states, inputs], axis=1)

    @cached_property
    def _interpolation(self) -> Array:
        """The matrices that take v to the change of each ū, shape (stages, m, variables)."""
        knots = spread_stages(self.stages, self.variables // self.m)
        stages = range(self.stages)
        shares = np.transpose([np.interp(stages, knots, unit) for unit in np.eye(len(knots))])
        return np.kron(shares, np.eye(self.m)).reshape(self.stages, self.m, -1)


def spread_stages(stages: int, count: int) -> Array:
    """Return so many of the stages, from the first to the last. The first few are consecutive."""
    index = np.arange(count)
    late = np.maximum(index - CONSECUTIVE, 0) / (count - 1 - CONSECUTIVE)
    return index + np.floor((stages - count) * late**1.5).astype(int)
