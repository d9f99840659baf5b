"""The plant's model, limits and cost in the delay-free form that the MPC works on."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.problem.cost import Cost
from safe_rlmpc_ros.problem.limits import Limits
from safe_rlmpc_ros.problem.model import LinearModel
from safe_rlmpc_ros.problem.scales import FAR

# What a weight of zero counts as when it is raised, as a share of the largest, in scales.
LEAST_WEIGHT = 1e-3


@dataclass(frozen=True, eq=False)
class System:
    """A plant without delay, whose state is x = (s, oldest past command, ..., newest).

    The past commands are those that are still pending, or else the last, if rates are limited.

    Attributes:
        tangent: A linear plant's own model. For any other it is `Model.tangent`, which only gives
            sizes.
        measured: How many entries of x are the plant's own state. Noise enters only these.
        acting: Where in (x, u) the input is that drives the plant in this sample.
        weight: The stage cost's weight on (x, u), for designing feedback and references.
        scale: A typical size for each entry of (x, u). It changes with the units as they do, so
            dividing by it makes tolerances and learning rates free of units.
        operating_point: The file's target for (x, u), moved within the state and input limits.
    """

    tangent: LinearModel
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
        return int(self.tangent.B.shape[0])

    @cached_property
    def nu(self) -> int:
        """The size of u."""
        return int(self.tangent.B.shape[1])

    @cached_property
    def limit_rows(self) -> Array:
        """[C D], shape (limits, nx + nu)."""
        return np.hstack([self.limits.C, self.limits.D])

    @cached_property
    def limit_scale(self) -> Array:
        """A typical size for each limit, well above the rounding error of its nearer side."""
        lower = self.limits.lower
        upper = self.limits.upper
        value = self.limit_rows @ self.operating_point
        nearer = np.where(value - lower < upper - value, lower, upper)
        return np.maximum(np.abs(self.limit_rows) @ self.scale, 1e-5 * np.abs(nearer))

    @cached_property
    def expression_scale(self) -> Array:
        """A typical size for each limit that is an expression: its change over each scale."""
        expressions = self.limits.expressions
        if expressions is None:
            return np.zeros(0)
        n = self.measured
        size = self.measured + self.nu
        point = self.operating_point[:size]
        moves = np.diag(self.scale[:size])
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
        n = self.measured
        bounds = np.array([self.limits.state_min, self.limits.state_max])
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
        return np.hstack([self.tangent.A - np.eye(self.nx), self.tangent.B])

    @cached_property
    def steady_basis(self) -> Array:
        """Columns that span the moves between steady states, each of length one in `scale`."""
        from scipy.linalg import null_space

        scaled = self.steady_rows * self.scale / self.scale[: self.nx, None]
        return self.scale[:, None] * null_space(scaled, rcond=1e-12)

    @cached_property
    def _scaled_sides(self) -> tuple[Array, Array]:
        scale = np.tile(self.limit_scale, 2)
        bounds = np.append(self.limits.upper, -self.limits.lower)
        return np.vstack([self.limit_rows, -self.limit_rows]) / scale[:, None], bounds / scale

    def reweighted(self, factors: Array) -> Array:
        """Return `weight` with each state's and input's part multiplied by its factor.

        `factors` has shape (n + m,), or (0,) for none.
        """
        if not factors.size:
            return self.weight
        n = self.measured
        diagonal = np.diag(self.weight)
        multiples = np.concatenate([factors[:n], np.ones(self.nx - n), factors[n:]])
        least = LEAST_WEIGHT * (diagonal * self.scale**2).max() / self.scale**2
        raised = np.where(diagonal > 0, 0.0, least * np.maximum(multiples - 1, 0.0))
        return self.weight * np.sqrt(np.outer(multiples, multiples)) + np.diag(raised)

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
            # Slightly less, so that rounding does not carry the difference past it.
            last = x[-self.nu :]
            step = (1 - 1e-12) * self.limits.input_step
            u = np.minimum(np.maximum(u, last - step), last + step)
        return self.limits.clip(u)

    def least_margin(self, x: Array, u: Array) -> float:
        """Return the least distance to a limit, as a share of its scale: negative if broken."""
        rows, bounds = self._scaled_sides
        margins = (bounds - rows.dot(np.concatenate((x, u)))).tolist()
        expressions = self.limits.expressions
        if expressions is not None:
            own = expressions.margins(x[: self.measured], self.acting_input(x, u))
            margins += (own / self.expression_scale).tolist()
        return min(margins)

    def target(self, state_target: Array) -> Array:
        """Return the (x, u) of least stage cost for a target on the plant's own state."""
        copies = (self.nx + self.nu - self.measured) // self.nu
        return np.concatenate([state_target, *[self.cost.input_target] * copies])

    def resting_target(self, point: Array, moves: Array) -> Array:
        """Return the state target, shape (n,), whose steady state of least cost is `point`.

        The input's weight pulls the plant away from its target, so this leans the other way.

        Args:
            point: A steady (x, u).
            moves: Columns that span the moves between steady states near it.
        """
        state = point[: self.measured]
        scale = self.scale[: self.measured]
        slopes = moves.T @ self.weight
        pull = slopes @ (point - self.target(state))
        lean = np.linalg.lstsq(slopes[:, : self.measured] * scale, pull, rcond=1e-9)[0]
        return state + lean * scale
