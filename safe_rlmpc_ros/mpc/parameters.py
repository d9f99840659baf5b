"""θ, the parameters that learning changes, for each MPC family."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from safe_rlmpc_ros.arrays import Array, frozen
from safe_rlmpc_ros.errors import ParameterError
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.sets.noise import noise_rules

Family = TypeVar("Family", bound="Parameters")


@dataclass(frozen=True, eq=False)
class Origin:
    """The file that parameters were loaded from, and what it holds besides them.

    Attributes:
        residuals: The extreme residuals and the breaches on record, shape (points, n).
        evidence: The record itself, which takes a problem to read.
        is_outgrown: Whether the file itself says that W has yet to grow for an extreme residual.
    """

    source: str
    fingerprint: str
    version: int
    residuals: Array
    evidence: Mapping[str, Any]
    is_outgrown: bool = False


@dataclass(frozen=True, eq=False)
class Parameters:
    """What every family has: the noise set W = {w : M w <= m}, with M of shape (facets, n)."""

    M: Array
    m: Array
    origin: Origin | None = field(default=None, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        for attribute, given in self._items():
            name = attribute.rstrip("_")
            try:
                value = frozen(given)
            except (TypeError, ValueError, OverflowError):
                raise ParameterError(f"{name} is not an array of numbers") from None
            if not math.hypot(*value.ravel().tolist()) < 1e100:
                raise ParameterError(f"{name} is not finite")
            object.__setattr__(self, attribute, value if value.ndim else float(value))

    def as_dict(self) -> dict[str, Any]:
        """Return plain lists and numbers, under the names that `parameters.json` uses."""
        return {name.rstrip("_"): np.asarray(value).tolist() for name, value in self._items()}

    @cached_property
    def vector(self) -> Array:
        """Every entry in one flat array."""
        return np.concatenate([np.ravel(value) for _, value in self._items()])

    def towards(self: Family, goal: Family, alpha: float) -> Family:
        """Return θ + α (goal - θ)."""
        if alpha == 1 or self.M.shape != goal.M.shape:
            return goal
        return type(self)(**{n: v + alpha * (getattr(goal, n) - v) for n, v in self._items()})

    def has_policy_of(self, other: Parameters) -> bool:
        """Say whether `other` differs at most in what shapes the value alone."""
        return self._policy == other._policy

    def require_shapes(self, **shapes: tuple[int, ...]) -> None:
        """Raise `ParameterError` unless each named field has its given shape."""
        for name, shape in shapes.items():
            found = getattr(getattr(self, name), "shape", ())
            if found != shape:
                raise ParameterError(
                    f"{name.rstrip('_')} has shape {found}, but this problem needs {shape}"
                )

    def require_origin(self, problem: Problem) -> None:
        """Raise `ParameterError` if these come from a file that contradicts them or the problem."""
        if self.origin is None:
            return
        source, residuals = self.origin.source, self.origin.residuals
        if self.origin.fingerprint != problem.fingerprint:
            raise ParameterError(
                f"{source}: fingerprint: these parameters belong to another model or other limits "
                f"({self.origin.fingerprint}) than {problem.source} ({problem.fingerprint})"
            )
        self.require_shapes(M=(np.size(self.m), len(problem.states)))
        slack = 2 * np.abs(self.M) @ noise_rules(problem).resolution
        if len(residuals) and (residuals @ self.M.T > self.m + slack).any():
            raise ParameterError(f"{source}: the noise set leaves out a residual on record")

    @cached_property
    def _policy(self) -> list[bytes]:
        shaping = (v for name, v in self._items() if name not in ("Lambda", "lambda_", "l"))
        return [np.asarray(value).tobytes() for value in shaping]

    def _items(self) -> list[tuple[str, Any]]:
        return [(name, getattr(self, name)) for name in _names(type(self))]


@dataclass(frozen=True, eq=False)
class TubeParameters(Parameters):
    """θ of the tube MPC. With input delay, nx counts the pending inputs too.

    Attributes:
        Lambda: With `lambda_` and `l`, the initial cost s'Λs + λ's + l. It shapes the value and
            not the policy. Shapes (nx, nx), (nx,) and a number.
        H: The stage weight on (x - x_r, u - u_r), shape (nx + nu, nx + nu).
        x_r: With `u_r`, the steady state that the MPC steers to.
    """

    Lambda: Array
    lambda_: Array
    l: float  # noqa: E741
    H: Array
    x_r: Array
    u_r: Array

    @cached_property
    def reference(self) -> Array:
        """(x_r, u_r) in one array."""
        return frozen(np.concatenate([self.x_r, self.u_r]))

    def with_reference(self, reference: Array) -> TubeParameters:
        """Return θ with another (x_r, u_r)."""
        return replace(self, x_r=reference[: len(self.x_r)], u_r=reference[len(self.x_r) :])


@dataclass(frozen=True, eq=False)
class ProjectionParameters(Parameters):
    """θ of the scalar MPC, whose input is the safe one nearest to a_s - K s."""

    K: float
    a_s: float


def _names(family: type[Parameters]) -> tuple[str, ...]:
    return tuple(name for name in family.__dataclass_fields__ if name != "origin")


def parameters_from_dict(values: Any) -> Parameters:
    """Return the parameters that `Parameters.as_dict` describes."""
    if not isinstance(values, Mapping):
        raise ParameterError("the parameters are not a mapping from names to numbers")
    family = ProjectionParameters if "K" in values else TubeParameters
    names = {attribute.rstrip("_"): attribute for attribute in _names(family)}
    if missing := [name for name in names if name not in values]:
        raise ParameterError(f"the parameters lack {', '.join(missing)}")
    return family(**{attribute: values[name] for name, attribute in names.items()})
