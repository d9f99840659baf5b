"""The plant's model, limits and cost, and their delay-free form for the MPC."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag, expm, null_space

from safe_rlmpc_ros.arrays import Array, frozen


@dataclass(frozen=True, eq=False)
class Model:
    """s+ = A s + B a + offset + w, with A (n, n), B (n, m) and offset (n,)."""

    A: Array
    B: Array
    offset: Array

    def predict(self, state: Array, action: Array) -> Array:
        """Return the next state without noise, for one sample or for rows of samples."""
        return np.dot(state, self.A.T) + np.dot(action, self.B.T) + self.offset

    def discretised(self, sample_time: float) -> Model:
        """Read this model as ds/dt, and return its zero-order-hold equivalent."""
        n, m = self.B.shape
        generator = np.zeros((n + m + 1, n + m + 1))
        generator[:n] = np.column_stack([self.A, self.B, self.offset])
        with np.errstate(all="ignore"):
            held = expm(generator * sample_time)[:n]
        # Rounding dust in place of a zero differs between machines, and so would the fingerprint.
        held[np.abs(held) < 1e-15 * np.abs(held).max(axis=1, keepdims=True)] = 0.0
        return Model(frozen(held[:, :n]), frozen(held[:, n:-1]), frozen(held[:, -1]))


@dataclass(frozen=True, eq=False)
class Limits:
    """lower <= C s + D a <= upper, one named row a limit. One side of a row may be infinite."""

    names: tuple[str, ...]
    C: Array
    D: Array
    lower: Array
    upper: Array
    state_min: Array
    state_max: Array
    input_min: Array
    input_max: Array

    def margins(self, state: Array, action: Array) -> Array:
        """Return each row's distance to its nearer side, in its own unit: negative if broken."""
        values = np.dot(state, self.C.T) + np.dot(action, self.D.T)
        return np.minimum(self.upper - values, values - self.lower)

    def clip(self, action: Array) -> Array:
        """Return the nearest input within the input limits."""
        return np.minimum(np.maximum(action, self.input_min), self.input_max)


@dataclass(frozen=True, eq=False)
class Cost:
    """The stage cost |s - state_target|²_Q + |a - input_target|²_R, and its discount."""

    state_weight: Array
    input_weight: Array
    state_target: Array
    input_target: Array
    discount: float

    def stage(self, state: Array, action: Array, state_target: Array | None = None) -> Array:
        """Return the cost of one sample, or of rows of samples. Delayed inputs cost nothing."""
        target = self.state_target if state_target is None else state_target
        ds, da = state[..., : len(target)] - target, action - self.input_target
        if ds.ndim == 1:
            return ds.dot(self.state_weight).dot(ds) + da.dot(self.input_weight).dot(da)
        return ((ds @ self.state_weight) * ds).sum(-1) + ((da @ self.input_weight) * da).sum(-1)


@dataclass(frozen=True, eq=False)
class System:
    """A plant without delay, whose state is x = (s, oldest pending input, ..., newest).

    Attributes:
        measured: How many entries of x are the plant's own state. Noise enters only these.
        weight: The stage cost's weight on (x, u).
        scale: A typical size for each entry of (x, u). It changes with the units as they do, so
            dividing by it makes tolerances and learning rates free of units.
    """

    model: Model
    limits: Limits
    measured: int
    weight: Array
    input_target: Array
    scale: Array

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
        """A typical size for each limit, well above the rounding error of its bounds."""
        bounds = np.abs([self.limits.lower, self.limits.upper])
        magnitude = np.where(np.isfinite(bounds), bounds, 0.0).max(axis=0)
        return np.maximum(np.abs(self.limit_rows) @ self.scale, 1e-5 * magnitude)

    @cached_property
    def steady_rows(self) -> Array:
        """[A - I, B]: (x, u) is a steady state when its product with this is -offset."""
        return np.hstack([self.model.A - np.eye(self.nx), self.model.B])

    @cached_property
    def steady_basis(self) -> Array:
        """Columns that span the moves between steady states, each of length one in `scale`."""
        scaled = self.steady_rows * self.scale / self.scale[: self.nx, None]
        return self.scale[:, None] * null_space(scaled, rcond=1e-12)

    def target(self, state_target: Array) -> Array:
        """Return the (x, u) of least stage cost for a target on the plant's own state."""
        copies = (self.nx + self.nu - self.measured) // self.nu
        return np.concatenate([state_target, *[self.input_target] * copies])


def build_system(model: Model, limits: Limits, cost: Cost, delay: int) -> System:
    """Return the plant with its `delay` pending inputs appended to the state."""
    n, m = model.B.shape
    pending = delay * m
    scale = _typical_sizes(model, limits, cost)
    # The plant and the mixed limits see the oldest input; the queue moves up by one.
    dynamics = block_diag(np.hstack([model.A, model.B]), np.eye(pending))
    rows = np.hstack([limits.C, limits.D, np.zeros((len(limits.names), pending))])
    on_inputs_alone = ~limits.C.any(axis=1)
    rows[on_inputs_alone] = np.roll(rows[on_inputs_alone], pending, axis=1)
    return System(
        model=Model(
            frozen(dynamics[:, :-m]),
            frozen(dynamics[:, -m:]),
            frozen(np.pad(model.offset, (0, pending))),
        ),
        limits=Limits(**{**vars(limits), "C": frozen(rows[:, :-m]), "D": frozen(rows[:, -m:])}),
        measured=n,
        weight=frozen(
            block_diag(cost.state_weight, np.zeros((pending, pending)), cost.input_weight)
        ),
        input_target=cost.input_target,
        scale=frozen(np.concatenate([scale[:n], np.tile(scale[n:], delay + 1)])),
    )


def _typical_sizes(model: Model, limits: Limits, cost: Cost) -> Array:
    """Return half the range of each state and input, or a size implied by those that have one."""
    n = len(model.A)
    ranges = np.concatenate(
        [limits.state_max - limits.state_min, limits.input_max - limits.input_min]
    )
    sizes = np.where(np.isfinite(ranges), ranges / 2, 0.0)
    weights = np.concatenate([np.diag(cost.state_weight), np.diag(cost.input_weight)])
    # An unbounded signal is as large as one that costs the same, or as what drives it.
    typical_cost = float((weights * sizes**2).max()) or 1.0
    weighted = (sizes == 0) & (weights > 0)
    coupling = np.abs(np.hstack([model.A, model.B]))
    driven = np.pad((coupling * sizes).max(axis=1), (0, len(sizes) - n))
    sizes[weighted] = np.maximum(np.sqrt(typical_cost / weights[weighted]), driven[weighted])
    # One without a weight is as large as what drives it, or as what it takes to drive the others.
    for _ in range(len(sizes)):
        implied = np.pad((coupling * sizes).max(axis=1), (0, len(sizes) - n))
        if not implied[sizes == 0].any():
            known = sizes[:n] > 0
            effect = (coupling[known] / sizes[:n][known, None]).max(axis=0, initial=0.0)
            implied = np.divide(1.0, effect, out=np.zeros_like(effect), where=effect > 0)
        sizes = np.where(sizes > 0, sizes, implied)
    return np.where(sizes > 0, sizes, 1.0)
