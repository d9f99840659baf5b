"""A stage cost written as an expression. It is evaluated by numpy, so it needs no CasADi."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.problem.expressions import FUNCTIONS, Expression

_NUMPY_NAMES = {
    **{name: name.replace("a", "arc", 1) for name in ("asin", "acos", "atan", "atan2")},
    **{"min": "minimum", "max": "maximum", "negate": "negative", "number": "float64"},
    **{"+": "add", "-": "subtract", "*": "multiply", "/": "divide", "^": "power"},
}
OPERATIONS: dict[str, Callable[..., Any]] = {
    name: getattr(np, _NUMPY_NAMES.get(name, name)) for name in (*FUNCTIONS, *_NUMPY_NAMES)
}


@dataclass(frozen=True, eq=False)
class CostExpression:
    """ℓ(s, a, target).

    Attributes:
        names: Those of the states, the inputs and the target's entries, in that order.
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
