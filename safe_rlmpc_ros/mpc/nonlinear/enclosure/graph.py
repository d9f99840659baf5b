"""A CasADi function as a list of operations, which another arithmetic can run."""

from collections.abc import Callable, Sequence
from typing import Any

import casadi

from safe_rlmpc_ros.problem.equations.symbolic import Symbol, column

# A root has no slope at zero, though speed * sqrt(speed^2) has one. So its argument is raised by
# this much, which is far below rounding and still leaves two finite derivatives.
ROOT_OFFSET = 1e-100


class UnknownOperationError(Exception):
    """The function calls something whose inside is hidden, such as an interpolant."""


def evaluate(
    function: casadi.Function, arguments: Sequence[Any], apply: Callable[..., Any]
) -> list[Any]:
    """Run a function from one dense column to another, and return the entries of its result.

    Args:
        function: Made of `SX` symbols.
        arguments: One value for each entry of its argument.
        apply: From CasADi's code of an operation and its operands to its result. An operand or a
            result that is a constant is a float.

    Raises:
        UnknownOperationError: If the function calls another one.
    """
    slots: dict[int, Any] = {}
    results: list[Any] = [0.0] * function.nnz_out(0)
    for index in range(function.n_instructions()):
        operation = function.instruction_id(index)
        if operation == casadi.OP_CALL:
            raise UnknownOperationError
        sources = function.instruction_input(index)
        target = function.instruction_output(index)[-1]
        if operation == casadi.OP_INPUT:
            slots[target] = arguments[sources[1]]
        elif operation == casadi.OP_CONST:
            slots[target] = float(function.instruction_constant(index))
        elif operation == casadi.OP_OUTPUT:
            results[target] = slots[sources[0]]
        else:
            slots[target] = apply(operation, *(slots[source] for source in sources))
    return results


def applied(operation: int, *operands: Symbol) -> Symbol:
    """Return the expression for one of CasADi's operations, given by its code."""
    build = casadi.SX.unary if len(operands) == 1 else casadi.SX.binary
    return build(operation, *map(casadi.SX, operands))


def normalised(results: Symbol, arguments: Symbol) -> Symbol:
    """Return the same column, in the operations that have rules, and with slopes for its roots."""
    function = casadi.Function("f", [arguments], [casadi.densify(results)])
    used = {function.instruction_id(index) for index in range(function.n_instructions())}
    if casadi.OP_CALL in used or not used & _REWRITES.keys():
        return results

    def apply(operation: int, *operands: Symbol) -> Symbol:
        if operation in _REWRITES:
            return _REWRITES[operation](*operands)
        return applied(operation, *operands)

    return column(evaluate(function, casadi.vertsplit(arguments), apply))


def _root(x: Symbol) -> Symbol:
    return casadi.sqrt(x + ROOT_OFFSET)


def _power(base: Symbol, exponent: Symbol) -> Symbol:
    if not isinstance(exponent, float):
        return casadi.exp(exponent * casadi.log(base + ROOT_OFFSET))
    if not exponent.is_integer():
        return applied(casadi.OP_CONSTPOW, base + ROOT_OFFSET, exponent)
    half, is_odd = divmod(int(abs(exponent)), 2)
    even = _power(base * base, float(half)) if half else 1.0
    power = base * even if is_odd else even
    return power if exponent >= 0 else 1 / power


def _truncated(x: Symbol) -> Symbol:
    return casadi.sign(x) * casadi.floor(casadi.fabs(x))


_REWRITES: dict[int, Callable[..., Symbol]] = {
    casadi.OP_SQRT: _root,
    casadi.OP_POW: _power,
    casadi.OP_CONSTPOW: _power,
    casadi.OP_HYPOT: lambda x, y: _root(x * x + y * y),
    casadi.OP_LOG1P: lambda x: casadi.log(1 + x),
    casadi.OP_EXPM1: lambda x: casadi.exp(x) - 1,
    casadi.OP_ACOSH: lambda x: casadi.log(x + _root(x * x - 1)),
    casadi.OP_ATANH: lambda x: casadi.log((1 + x) / (1 - x)) / 2,
    casadi.OP_COPYSIGN: lambda x, y: casadi.fabs(x) * (1 - 2 * (y < 0)),
    casadi.OP_FMOD: lambda x, y: x - y * _truncated(x / y),
    casadi.OP_REMAINDER: lambda x, y: x - y * casadi.floor(x / y + 0.5),
}
