"""The plant's model, limits and cost, and their delay-free form for the MPC."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from safe_rlmpc_ros.arrays import Array, block_diagonal, frozen
from safe_rlmpc_ros.problem.cost_expression import CostExpression
from safe_rlmpc_ros.problem.scales import FAR

# What a weight of zero counts as when it is raised, as a share of the largest, in scales.
LEAST_WEIGHT = 1e-3


def digits(values: Array) -> list[str]:
    """Return ten digits of each: few enough that another machine's exponential gives the same."""
    return [f"{value + 0.0:.9e}" for value in values.flat]


@dataclass(frozen=True, eq=False)
class Model:
    """s+ = A s + B a + offset + w, with A (n, n), B (n, m) and offset (n,).

    `continuous` is the model of ds/dt that this one was made from, if it was.
    """

    A: Array
    B: Array
    offset: Array
    continuous: Model | None = field(default=None, kw_only=True)

    @property
    def digits(self) -> list[list[str]]:
        """What tells this model from another."""
        return [digits(part) for part in (self.A, self.B, self.offset)]

    @property
    def uncertainty(self) -> Array:
        """Roughly how far a step may be off besides W, shape (n,). It only gives sizes."""
        return np.zeros(len(self.A))

    @cached_property
    def matrix(self) -> Array:
        """[A B], shape (n, n + m)."""
        return np.hstack([self.A, self.B])

    def predict(self, state: Array, action: Array) -> Array:
        """Return the next state without noise, for one sample or for rows of samples."""
        return np.dot(state, self.A.T) + np.dot(action, self.B.T) + self.offset

    def predict_pair(self, pair: Array) -> Array:
        """Return the same for one (s, a) in one array. One product suits the controller's pace."""
        return self.matrix.dot(pair) + self.offset

    def discretised(self, sample_time: float) -> Model:
        """Read this model as ds/dt, and return its zero-order-hold equivalent."""
        # Imported late, since launch files read problems in a Python that has only ROS.
        from scipy.linalg import expm

        n, m = self.B.shape
        generator = np.zeros((n + m + 1, n + m + 1))
        generator[:n] = np.column_stack([self.matrix, self.offset])
        with np.errstate(all="ignore"):
            held = expm(generator * sample_time)[:n]
        # Rounding dust in place of a zero differs between machines, and so would the fingerprint.
        held[np.abs(held) < 1e-15 * np.abs(held).max(axis=1, keepdims=True)] = 0.0
        return Model(*map(frozen, (held[:, :n], held[:, n:-1], held[:, -1])), continuous=self)


@dataclass(frozen=True, eq=False)
class ExpressionLimits:
    """g(s, a) <= 0, one named row a limit.

    Attributes:
        function: From s and a, or from rows of them, to a list that holds g.
        identity: Text that differs whenever g does.
    """

    names: tuple[str, ...]
    function: Callable[[Array, Array], list[Array]]
    identity: str

    def margins(self, state: Array, action: Array) -> Array:
        """Return -g. A limit that cannot be evaluated counts as broken."""
        return np.nan_to_num(-self.function(state, action)[0], nan=-1.0, posinf=1e15, neginf=-1e15)


@dataclass(frozen=True, eq=False)
class Limits:
    """lower <= C s + D a <= upper, one named row a limit. One side of a row may be infinite.

    `expressions` are further limits, on the plant's own state and the input that acts on it.
    `input_step` is each input's largest change from one sample to the next, shape (m,).
    """

    names: tuple[str, ...]
    C: Array
    D: Array
    lower: Array
    upper: Array
    state_min: Array
    state_max: Array
    input_min: Array
    input_max: Array
    input_step: Array
    expressions: ExpressionLimits | None = None

    def margins(self, state: Array, action: Array) -> Array:
        """Return each row's distance to its nearer side, in its own unit: negative if broken."""
        values = np.dot(state, self.C.T) + np.dot(action, self.D.T)
        return np.minimum(self.upper - values, values - self.lower)

    def clip(self, action: Array) -> Array:
        """Return the nearest input within the input limits."""
        return np.minimum(np.maximum(action, self.input_min), self.input_max)


@dataclass(frozen=True, eq=False)
class Cost:
    """The stage cost |s - state_target|²_Q + |a - input_target|²_R, and its discount.

    With an `expression`, or if the cost is `measured`, that quadratic is only the first guess.
    """

    state_weight: Array
    input_weight: Array
    state_target: Array
    input_target: Array
    discount: float
    expression: CostExpression | None = None
    measured: bool = False

    @property
    def is_quadratic(self) -> bool:
        """Whether the MPC's own cost is the true one."""
        return self.expression is None and not self.measured

    @cached_property
    def weight(self) -> Array:
        """The weight on (s, a), shape (n + m, n + m): half the stage cost's Hessian."""
        return frozen(block_diagonal(self.state_weight, self.input_weight))

    def stage(self, state: Array, action: Array, state_target: Array | None = None) -> Array:
        """Return the `expression` if there is one, and else `quadratic`."""
        if self.expression is None:
            return self.quadratic(state, action, state_target)
        return self.expression(
            state, action, self.state_target if state_target is None else state_target
        )

    def quadratic(self, state: Array, action: Array, state_target: Array | None = None) -> Array:
        """Return the cost of one sample, or of rows of samples. Delayed inputs cost nothing."""
        miss = self._miss(state, action, state_target)
        if miss.ndim == 1:
            return miss.dot(self.weight).dot(miss)
        terms, n = miss.dot(self.weight) * miss, len(self.state_target)
        return terms[..., :n].sum(axis=-1) + terms[..., n:].sum(axis=-1)

    def gradient(
        self, state: Array, action: Array, state_target: Array | None = None
    ) -> tuple[Array, Array]:
        """Return the slopes of `quadratic` in s and in a, shapes (..., n) and (..., m)."""
        slope, n = (
            2 * self._miss(state, action, state_target).dot(self.weight),
            len(self.state_target),
        )
        return slope[..., :n], slope[..., n:]

    def _miss(self, state: Array, action: Array, state_target: Array | None) -> Array:
        target = self.state_target if state_target is None else state_target
        return np.concatenate((state[..., : len(target)] - target, action - self.input_target), -1)


@dataclass(frozen=True, eq=False)
class System:
    """A plant without delay, whose state is x = (s, oldest past command, ..., newest).

    The past commands are those that are still pending, or else the last, if rates are limited.

    Attributes:
        measured: How many entries of x are the plant's own state. Noise enters only these.
        acting: Where in (x, u) the input is that drives the plant in this sample.
        weight: The stage cost's weight on (x, u), for designing feedback and references.
        scale: A typical size for each entry of (x, u). It changes with the units as they do, so
            dividing by it makes tolerances and learning rates free of units.
        operating_point: The file's target for (x, u), moved within the state and input limits.
    """

    model: Model
    limits: Limits
    measured: int
    acting: slice
    weight: Array
    cost: Cost
    scale: Array
    operating_point: Array

    @cached_property
    def nx(self) -> int:
        """The size of x."""
        return int(self.model.B.shape[0])

    @cached_property
    def nu(self) -> int:
        """The size of u."""
        return int(self.model.B.shape[1])

    @cached_property
    def limit_rows(self) -> Array:
        """[C D], shape (limits, nx + nu)."""
        return np.hstack([self.limits.C, self.limits.D])

    @cached_property
    def limit_scale(self) -> Array:
        """A typical size for each limit, well above the rounding error of its nearer side."""
        lower, upper = self.limits.lower, self.limits.upper
        value = self.limit_rows @ self.operating_point
        nearer = np.where(value - lower < upper - value, lower, upper)
        return np.maximum(np.abs(self.limit_rows) @ self.scale, 1e-5 * np.abs(nearer))

    @cached_property
    def expression_scale(self) -> Array:
        """A typical size for each limit that is an expression: its change over each scale."""
        if (expressions := self.limits.expressions) is None:
            return np.zeros(0)
        n, size = self.measured, self.measured + self.nu
        point, moves = self.operating_point[:size], np.diag(self.scale[:size])
        points = point + np.array([0 * moves, moves, -moves])
        values = expressions.function(points[..., :n], points[..., n:])[0]
        changes = np.nan_to_num(np.abs(values[1:] - values[0]), posinf=0.0).max(axis=0).sum(axis=0)
        return np.where(changes > 0, changes, 1.0)

    @cached_property
    def has_far_range(self) -> bool:
        """Whether some state or input has two limits that are too far apart to give its scale."""
        ranges = self.limits.upper / 2 - self.limits.lower / 2
        return bool((np.isfinite(ranges) & (ranges > np.abs(self.limit_rows) @ self.scale)).any())

    @cached_property
    def near_sides(self) -> Array:
        """Which sides are neither open nor far, shape (2, limits), upper sides first."""
        value = self.limit_rows @ self.operating_point
        room = np.array([self.limits.upper - value, value - self.limits.lower])
        return room <= FAR * (np.abs(self.limit_rows) @ self.scale)

    @cached_property
    def near_state_limits(self) -> Array:
        """The plant's state minima and maxima, shape (2, n), with each far side left open."""
        n, bounds = self.measured, np.array([self.limits.state_min, self.limits.state_max])
        is_far = np.abs(bounds - self.operating_point[:n]) > FAR * self.scale[:n]
        return np.where(is_far, [[-np.inf], [np.inf]], bounds)

    @cached_property
    def state_magnitude(self) -> Array:
        """How large each of the plant's states gets where its limits say so, or 0, shape (n,)."""
        bounds = np.array([self.limits.state_min, self.limits.state_max])
        near = self.near_state_limits
        reached = np.where(np.isfinite(near), near, self.operating_point[: self.measured])
        return np.where(np.isfinite(bounds), np.abs(reached), 0.0).max(axis=0)

    @cached_property
    def steady_rows(self) -> Array:
        """[A - I, B]: (x, u) is a steady state when its product with this is -offset."""
        return np.hstack([self.model.A - np.eye(self.nx), self.model.B])

    @cached_property
    def steady_basis(self) -> Array:
        """Columns that span the moves between steady states, each of length one in `scale`."""
        from scipy.linalg import null_space

        scaled = self.steady_rows * self.scale / self.scale[: self.nx, None]
        return self.scale[:, None] * null_space(scaled, rcond=1e-12)

    @cached_property
    def _scaled_sides(self) -> tuple[Array, Array]:
        scale, bounds = (
            np.tile(self.limit_scale, 2),
            np.append(self.limits.upper, -self.limits.lower),
        )
        return np.vstack([self.limit_rows, -self.limit_rows]) / scale[:, None], bounds / scale

    def reweighted(self, factors: Array) -> Array:
        """Return `weight` with each state's and input's part multiplied by its factor.

        `factors` has shape (n + m,), or (0,) for none.
        """
        if not factors.size:
            return self.weight
        n, diagonal = self.measured, np.diag(self.weight)
        spread = np.concatenate([factors[:n], np.ones(self.nx - n), factors[n:]])
        least = LEAST_WEIGHT * (diagonal * self.scale**2).max() / self.scale**2
        raised = np.where(diagonal > 0, 0.0, least * np.maximum(spread - 1, 0.0))
        return self.weight * np.sqrt(np.outer(spread, spread)) + np.diag(raised)

    def acting_input(self, x: Array, u: Array) -> Array:
        """Return the input that drives the plant in this sample: the oldest pending one, or u."""
        return x[self.acting] if self.acting.start < self.nx else u

    @cached_property
    def limits_rates(self) -> bool:
        """Whether some input's rate is limited."""
        return bool(np.isfinite(self.limits.input_step).any())

    def clip(self, x: Array, u: Array) -> Array:
        """Return the input nearest to u within its rate's limit, and above all within its own."""
        if self.limits_rates:
            # A hair less, so that rounding does not carry the difference past it.
            last, step = x[-self.nu :], (1 - 1e-12) * self.limits.input_step
            u = np.minimum(np.maximum(u, last - step), last + step)
        return self.limits.clip(u)

    def least_margin(self, x: Array, u: Array) -> float:
        """Return the least distance to a limit, as a share of its scale: negative if broken."""
        rows, bounds = self._scaled_sides
        margins = (bounds - rows.dot(np.concatenate((x, u)))).tolist()
        if (expressions := self.limits.expressions) is not None:
            own = expressions.margins(x[: self.measured], self.acting_input(x, u))
            margins += (own / self.expression_scale).tolist()
        return min(margins)

    def target(self, state_target: Array) -> Array:
        """Return the (x, u) of least stage cost for a target on the plant's own state."""
        copies = (self.nx + self.nu - self.measured) // self.nu
        return np.concatenate([state_target, *[self.cost.input_target] * copies])
