"""θ, the parameters that learning changes. Each family adds its own fields."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from safe_rlmpc_ros.arrays import Array, frozen
from safe_rlmpc_ros.errors import ParameterError
from safe_rlmpc_ros.mpc.tuning import Tuning, offset_target, require_factors
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.sets.noise import noise_rules
from safe_rlmpc_ros.sets.polytope import Polytope
from safe_rlmpc_ros.sets.record import recorded_residuals

Theta = TypeVar("Theta", bound="Parameters")
# The least and the greatest value of each unknown.
Ranges = tuple[Array, Array]
Noisy = TypeVar("Noisy", bound="NoiseParameters")
Tuned = TypeVar("Tuned", bound="TunedParameters")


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
    """What every θ can do. A family's subclass adds its fields, which are numbers or arrays.

    Attributes:
        value_only: The names of the parts that shape the value and not the policy.
        optional: The names of the parts that are left out while they are empty.
    """

    value_only = frozenset[str]()
    optional = frozenset[str]()

    origin: Origin | None = field(default=None, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        for name, attribute in self.names().items():
            try:
                value = frozen(getattr(self, attribute))
            except (TypeError, ValueError, OverflowError):
                raise ParameterError(f"{name} is not an array of numbers") from None
            if not math.hypot(*value.ravel().tolist()) < 1e100:
                raise ParameterError(f"{name} is not finite")
            object.__setattr__(self, attribute, value if value.ndim else float(value))

    @classmethod
    def names(cls) -> dict[str, str]:
        """Return each field's attribute, under the name that `parameters.json` uses."""
        return {name.rstrip("_"): name for name in cls.__dataclass_fields__ if name != "origin"}

    @classmethod
    def from_dict(cls: type[Theta], values: Any) -> Theta:
        """Return the parameters that `as_dict` describes."""
        if not isinstance(values, Mapping):
            raise ParameterError("the parameters are not a mapping from names to numbers")
        missing = [name for name in cls.names() if name not in cls.optional.union(values)]
        if missing:
            raise ParameterError(f"the parameters lack {', '.join(missing)}")
        return cls(**{field: values[name] for name, field in cls.names().items() if name in values})

    @property
    def reference(self) -> Array | None:
        """The steady state (x, u) that the MPC steers to, if θ names one."""
        return None

    @property
    def epoch(self) -> int:
        """How many contradictions of a learned model θ has answered, by starting afresh."""
        return 0

    def as_dict(self) -> dict[str, Any]:
        """Return plain lists and numbers, under the names that `parameters.json` uses."""
        return {name: np.asarray(value).tolist() for name, value in self._parts.items()}

    @cached_property
    def vector(self) -> Array:
        """Every entry in one flat array."""
        return np.concatenate([np.ravel(value) for value in self._parts.values()])

    def towards(self: Theta, goal: Theta, alpha: float) -> Theta:
        """Return θ + α (goal - θ)."""
        if alpha == 1 or self.vector.shape != goal.vector.shape:
            return goal
        between = {
            name: part + alpha * (goal._parts[name] - part) for name, part in self._parts.items()
        }
        return self.from_dict(between)

    def noise_set(self, problem: Problem) -> Polytope:
        """Return W, which is the problem's first unless θ holds its own."""
        return noise_rules(problem).first

    def residuals_in(self, evidence: Any) -> Array:
        """Return the residuals in a file's `evidence` that θ's own W must hold, a row each."""
        return np.zeros((0, 0))

    def tuning(self, problem: Problem) -> Tuning:
        """Return how θ aims and weighs, which is as the problem file says unless θ holds that."""
        return Tuning.neutral(len(problem.states), len(problem.states) + len(problem.inputs))

    def offset_target(self, target: Array, problem: Problem) -> Array:
        """Return where θ heads for a target, shape (..., n): itself, unless θ holds an offset."""
        return target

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
        """Raise `ParameterError` if these come from a file for another plant."""
        origin = self.origin
        if origin is not None and origin.fingerprint != problem.fingerprint:
            raise ParameterError(
                f"{origin.source}: fingerprint: these parameters belong to another model or other "
                f"limits ({origin.fingerprint}) than {problem.source} ({problem.fingerprint})"
            )

    @cached_property
    def _policy(self) -> list[bytes]:
        shaping = (part for name, part in self._parts.items() if name not in self.value_only)
        return [np.asarray(part).tobytes() for part in shaping]

    @cached_property
    def _parts(self) -> dict[str, Any]:
        parts = {name: getattr(self, attribute) for name, attribute in self.names().items()}
        return {
            name: part for name, part in parts.items() if name not in self.optional or np.size(part)
        }


@dataclass(frozen=True, eq=False)
class NoiseParameters(Parameters):
    """A θ that holds the noise set W = {w : M w <= m}, with M of shape (facets, n)."""

    M: Array
    m: Array

    @classmethod
    def first(cls: type[Noisy], problem: Problem, **own: Any) -> Noisy:
        """Return θ with the problem's first W, and these values of the family's own fields."""
        rules = noise_rules(problem)
        return cls(M=rules.first.M, m=rules.first_offsets(), **own)

    def noise_set(self, problem: Problem) -> Polytope:
        """Return W."""
        return Polytope(self.M, self.m)

    def residuals_in(self, evidence: Any) -> Array:
        """Return the extreme residuals and the breaches in a file's `evidence`, a row each."""
        if np.ndim(self.M) != 2:
            raise ParameterError("M is not a matrix")
        return recorded_residuals(evidence, self.M.shape[1])

    def require_origin(self, problem: Problem) -> None:
        """Raise `ParameterError` if these come from a file that contradicts them or the problem."""
        super().require_origin(problem)
        if self.origin is None:
            return
        self.require_shapes(M=(np.size(self.m), len(problem.states)))
        residuals = self.origin.residuals
        slack = 2 * np.abs(self.M) @ noise_rules(problem).resolution
        if len(residuals) and (residuals @ self.M.T > self.m + slack).any():
            raise ParameterError(
                f"{self.origin.source}: the noise set leaves out a residual on record"
            )


@dataclass(frozen=True, eq=False)
class TunedParameters(NoiseParameters):
    """A θ that can also be fitted to a true cost.

    Attributes:
        aim_offset: That of its `Tuning`. It is empty until one is learned.
        weight_factors: Likewise.
    """

    optional = frozenset({"aim_offset", "weight_factors"})

    aim_offset: Array = field(default_factory=lambda: np.zeros(0), kw_only=True)
    weight_factors: Array = field(default_factory=lambda: np.zeros(0), kw_only=True)

    def tuning(self, problem: Problem) -> Tuning:
        """Return how θ aims and weighs, which is as the problem file says until that is learned."""
        if self.aim_offset.size:
            return Tuning(self.aim_offset, self.weight_factors)
        return super().tuning(problem)

    def with_tuning(self: Tuned, tuning: Tuning) -> Tuned:
        """Return θ with these two fields changed. `Learning.tuned` changes what follows."""
        return replace(self, aim_offset=tuning.aim_offset, weight_factors=tuning.weight_factors)

    def offset_target(self, target: Array, problem: Problem) -> Array:
        """Return a target, shape (..., n), with `aim_offset` added."""
        return offset_target(target, self.aim_offset, problem.limits)

    def require_tuning(self, problem: Problem) -> None:
        """Raise `ParameterError` unless the tuning is absent, or fits the problem."""
        if np.shape(self.aim_offset) == np.shape(self.weight_factors) == (0,):
            return
        n, m = len(problem.states), len(problem.inputs)
        self.require_shapes(aim_offset=(n,), weight_factors=(n + m,))
        require_factors(self.weight_factors)


def within_both(between: Ranges, start: Ranges, goal: Ranges) -> Ranges:
    """Return interpolated ranges, with no end that rounding has carried past both of its own."""
    low = np.maximum(between[0], np.minimum(start[0], goal[0]))
    high = np.minimum(between[1], np.maximum(start[1], goal[1]))
    return low, high
