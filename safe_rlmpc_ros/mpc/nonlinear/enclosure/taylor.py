"""Bounds on a whole function over a box, made by running its operations through their rules."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import casadi
import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.enclosure import graph, rules
from safe_rlmpc_ros.mpc.nonlinear.enclosure.cancellation import Result, sharpened
from safe_rlmpc_ros.mpc.nonlinear.enclosure.functions import power
from safe_rlmpc_ros.mpc.nonlinear.enclosure.rules import RULES, Term
from safe_rlmpc_ros.problem.equations.symbolic import Symbol, column, symbols

FIELDS = len(Term._fields)


class Enclosure(NamedTuple):
    """Bounds on each entry of a function over a box. A NaN means that none is known.

    Attributes:
        rest: A bound on all that its expansion to second order at the centre leaves out.
        nonlinear: A bound on all that its tangent there leaves out.
        low: A lower bound on its value.
        high: An upper bound on its value.
    """

    rest: Array
    nonlinear: Array
    low: Array
    high: Array

    @classmethod
    def of(cls, results: Array) -> "Enclosure":
        """Return the parts of what `enclose` evaluates to, shape (..., 4 entries)."""
        return cls(*np.split(results, len(cls._fields), axis=-1))


def enclose(results: Symbol, point: Symbol, radii: Symbol) -> Symbol:
    """Return the fields of `Enclosure` in one column, for the box within `radii` of `point`.

    Args:
        results: A column of expressions in `point`, as `graph.normalised` returns them.
        point: A column of symbols.
        radii: Another, of the same size.
    """
    function = casadi.Function("f", [point], [casadi.densify(results)], {"cse": True})
    arguments = [Result(column(rules.variable(point[i], radii[i]))) for i in range(point.numel())]
    try:
        found = graph.evaluate(function, arguments, _apply)
    except graph.UnknownOperationError:
        found = [Result(column(rules.unbounded(entry))) for entry in casadi.vertsplit(results)]
    terms = [_unpacked(_packed(each)) for each in found]
    return column([getattr(term, name) for name in Enclosure._fields for term in terms])


def _apply(operation: int, *operands: Result | float) -> Result:
    *others, last = operands
    if operation in (casadi.OP_DIV, casadi.OP_INV) and isinstance(last, Result):
        operands = (*others, sharpened(last))
    return Result(_term_of(operation, *operands), operation, operands)


def _term_of(operation: int, *operands: Result | float) -> Symbol:
    x, y = operands[0], operands[-1]
    if operation == casadi.OP_MUL and isinstance(x, float):
        return _scaled(y, x)
    if operation == casadi.OP_MUL and isinstance(y, float):
        return _scaled(x, y)
    if operation == casadi.OP_DIV and isinstance(y, float) and y:
        return _scaled(x, 1 / y)
    if operation == casadi.OP_CONSTPOW and isinstance(y, float):
        return column(rules.smooth(power(y), _unpacked(_packed(x))))
    exponent = _exponent_within(x) if operation == casadi.OP_LOG else None
    if exponent is not None:
        return _as_function(rules.softplus, 1)(_packed(exponent))
    columns = [_packed(operand) for operand in operands]
    if operation in RULES:
        return _as_function(RULES[operation], len(columns))(*columns)
    return column(rules.unbounded(graph.applied(operation, *(each[0] for each in columns))))


def _exponent_within(x: Result | float) -> Result | float | None:
    """Return y if x is 1 + exp(y)."""
    if isinstance(x, Result) and x.operation == casadi.OP_ADD:
        for one, other in (x.operands, x.operands[::-1]):
            if one == 1.0 and isinstance(other, Result) and other.operation == casadi.OP_EXP:
                return other.operands[0]
    return None


def _scaled(x: Result | float, factor: float) -> Symbol:
    return _scaling(factor < 0)(_packed(x), factor)


@cache
def _scaling(is_negative: bool) -> casadi.Function:
    x, factor = symbols(FIELDS, 1)
    scaled = rules.scaled(_unpacked(x), factor, is_negative)
    return casadi.Function("scaled", [x, factor], [column(scaled)])


@cache
def _as_function(rule: Callable[..., Term], operands: int) -> casadi.Function:
    """Return a rule as one CasADi call, which is many times quicker to apply than its Python."""
    arguments = symbols(*[FIELDS] * operands)
    result = column(rule(*map(_unpacked, arguments)))
    return casadi.Function("rule", arguments, [casadi.densify(result)], {"cse": True})


def _packed(operand: Result | float) -> Symbol:
    return operand.term if isinstance(operand, Result) else column(rules.constant(operand))


def _unpacked(packed: Symbol) -> Term:
    return Term(*casadi.vertsplit(packed))
