"""Which sign and tanh terms of a model's equations are switches."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import casadi
import numpy as np

from safe_rlmpc_ros.problem.equations.expressions import ExpressionError
from safe_rlmpc_ros.problem.equations.integration import Region
from safe_rlmpc_ros.problem.equations.model import SwitchingTerms
from safe_rlmpc_ros.problem.equations.symbolic import OPERATIONS, Batched, Symbol, column, depends

MAX_SWITCHES = 30
# A tanh is a switch if its argument crosses this many units over half of the limits' range.
STEEP = 20.0

# From the operations to use, to the equations' right side.
Evaluate = Callable[[Mapping[str, Callable[..., Symbol]]], Symbol]


def find_switches(
    evaluate: Evaluate, symbols: Sequence[Symbol], region: Region
) -> SwitchingTerms | None:
    """Return the switches of a right side in `symbols`, which are (s, a, d, p).

    Raises:
        ExpressionError: If there are too many, or a sign can be bounded in no way.
    """
    s, a, d, p = symbols
    are_switches = iter(_are_steep(evaluate, symbols, region))
    values: list[Symbol] = []
    arguments = []

    def as_free_value(name: str, y: Symbol) -> Symbol:
        if not next(are_switches):
            return OPERATIONS[name](y)
        if depends(y, column([d, p, *values])):
            if name == "tanh":
                return casadi.tanh(y)
            # Its slope is zero wherever it has one, so the tube would not see the jump.
            raise ExpressionError(
                "the argument of a sign may depend on no unknown, disturbance or other switch. "
                "Move them out of it, as in friction * sign(velocity)."
            )
        values.append(casadi.SX.sym("switch"))
        # A sign is the steepest of tanh.
        arguments.append(y if name == "tanh" else 1e30 * y)
        return values[-1]

    right = evaluate(_operations_with(as_free_value))
    if not values:
        return None
    right_side = Batched.of([*symbols, column(values)], [right]).function
    return SwitchingTerms(right_side, Batched.of([s, a], [column(arguments)]))


def _are_steep(evaluate: Evaluate, symbols: Sequence[Symbol], region: Region) -> list[bool]:
    """Judge each sign and tanh, in the order of evaluation. One Jacobian serves them all."""
    terms: list[tuple[str, Symbol]] = []

    def noted(name: str, y: Symbol) -> Symbol:
        terms.append((name, y))
        return OPERATIONS[name](y)

    evaluate(_operations_with(noted))
    if not terms:
        return []
    slopes = casadi.jacobian(column([y for _, y in terms]), column(symbols[:2]))
    crossings = Batched.of(symbols, [casadi.fabs(slopes) @ region.half_range])
    # Any d and p will do, since a tanh that depends on them stays as it is.
    least = region.values(crossings, *(np.ones(v.numel()) for v in symbols[2:])).min(axis=0)
    are_switches = [
        bool(crossing > STEEP) if name == "tanh" else not y.is_constant()
        for (name, y), crossing in zip(terms, least, strict=True)
    ]
    if sum(are_switches) > MAX_SWITCHES:
        raise ExpressionError(
            f"{sum(are_switches)} signs and steep tanh are over the limit of {MAX_SWITCHES}. "
            "Name one that repeats under model.let."
        )
    return are_switches


def _operations_with(
    replacement: Callable[[str, Symbol], Symbol],
) -> dict[str, Callable[..., Symbol]]:
    return OPERATIONS | {name: partial(replacement, name) for name in ("sign", "tanh")}
