"""The stage cost: a quadratic, or an expression that numpy evaluates without CasADi."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from safe_rlmpc_ros.arrays import Array, block_diagonal, frozen
from safe_rlmpc_ros.problem.equations.expressions import FUNCTIONS, Expression

# The operations that numpy knows under another name.
_NUMPY_NAMES = {
    "asin": "arcsin",
    "acos": "arccos",
    "atan": "arctan",
    "atan2": "arctan2",
    "min": "minimum",
    "max": "maximum",
    "negate": "negative",
    "number": "float64",
    "+": "add",
    "-": "subtract",
    "*": "multiply",
    "/": "divide",
    "^": "power",
}
OPERATIONS: dict[str, Callable[..., Any]] = {
    name: getattr(np, _NUMPY_NAMES.get(name, name)) for name in (*FUNCTIONS, *_NUMPY_NAMES)
}


@dataclass(frozen=True, eq=False)
class CostExpression:
    """A stage cost ℓ(s, a, target) that the problem file gives as an expression.

    Attributes:
        formula: The expression.
        names: The names of the states, the inputs and the target's entries, in that order.
        constants: The values of the model's constants that it needs.
        terms: The model's named terms that the formula needs, each after those that it uses.
    """

    formula: Expression
    names: tuple[str, ...]
    constants: Mapping[str, float]
    terms: Mapping[str, Expression]

    def __call__(self, state: Array, action: Array, target: Array) -> Array:
        """Return the cost of one sample, or of rows of samples. It may not be finite."""
        parts = (state[..., : target.shape[-1]], action, target)
        columns = [part[..., index] for part in parts for index in range(part.shape[-1])]
        values: dict[str, Any] = {**self.constants, **dict(zip(self.names, columns, strict=True))}
        with np.errstate(all="ignore"):
            for name, term in self.terms.items():
                values[name] = term.evaluate(values, OPERATIONS)
            return self.formula.evaluate(values, OPERATIONS) + np.zeros(state.shape[:-1])


@dataclass(frozen=True, eq=False)
class Cost:
    """The stage cost |s - state_target|²_Q + |a - input_target|²_R, and its discount.

    With an `expression`, or if the cost is `measured`, that quadratic is only the first guess.

    Attributes:
        state_weight: Q, shape (n, n).
        input_weight: R, shape (m, m).
        state_target: The state that costs nothing, shape (n,).
        input_target: The input that costs nothing, shape (m,).
        discount: The factor γ by which a cost one sample later counts less.
        expression: The true cost, if it is known and is not the quadratic.
        measured: Whether the true cost comes from readings.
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

    @property
    def target(self) -> Array:
        """The target for (s, a), shape (n + m,)."""
        return np.append(self.state_target, self.input_target)

    @cached_property
    def weight(self) -> Array:
        """The weight on (s, a), shape (n + m, n + m): half the stage cost's Hessian."""
        return frozen(block_diagonal(self.state_weight, self.input_weight))

    def stage(self, state: Array, action: Array, state_target: Array | None = None) -> Array:
        """Return the `expression` if there is one, and else `quadratic`."""
        if self.expression is None:
            return self.quadratic(state, action, state_target)
        target = self.state_target if state_target is None else state_target
        return self.expression(state, action, target)

    def quadratic(self, state: Array, action: Array, state_target: Array | None = None) -> Array:
        """Return the cost of one sample, or of rows of samples. Delayed inputs cost nothing."""
        error = self._error(state, action, state_target)
        if error.ndim == 1:
            return error.dot(self.weight).dot(error)
        terms = error.dot(self.weight) * error
        n = len(self.state_target)
        return terms[..., :n].sum(axis=-1) + terms[..., n:].sum(axis=-1)

    def gradient(
        self, state: Array, action: Array, state_target: Array | None = None
    ) -> tuple[Array, Array]:
        """Return the slopes of `quadratic` in s and in a, shapes (..., n) and (..., m)."""
        slope = 2 * self._error(state, action, state_target).dot(self.weight)
        n = len(self.state_target)
        return slope[..., :n], slope[..., n:]

    def _error(self, state: Array, action: Array, state_target: Array | None) -> Array:
        target = self.state_target if state_target is None else state_target
        errors = (state[..., : len(target)] - target, action - self.input_target)
        return np.concatenate(errors, axis=-1)
