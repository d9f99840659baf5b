"""A rigorous bound on all that a second-order expansion leaves out, in exact arithmetic.

Each intermediate result of the function is c + L + Q + R, with L linear and Q quadratic in the
arguments' departure. Bounds on |L|, |Q| and |R| are carried through one operation at a time.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import casadi
from casadi import fabs, fmax

from safe_rlmpc_ros.problem.symbolic import Symbol, column


class _Term(NamedTuple):
    value: Symbol
    first: Symbol
    second: Symbol
    rest: Symbol

    @property
    def radius(self) -> Symbol:
        return self.first + self.second + self.rest


def third_order_bound(function: casadi.Function, point: Symbol, radii: Symbol) -> Symbol:
    """Return, for each output, a bound on |R| within `radii` of `point`.

    It is infinite or NaN near a pole, and after an operation that has no rule here.
    """
    zero = casadi.SX(0)
    terms: dict[int, _Term] = {}
    bounds = [zero] * function.nnz_out(0)
    for index in range(function.n_instructions()):
        operation = function.instruction_id(index)
        sources, places = function.instruction_input(index), function.instruction_output(index)
        if operation == casadi.OP_INPUT:
            terms[places[0]] = _Term(point[sources[1]], radii[sources[1]], zero, zero)
        elif operation == casadi.OP_CONST:
            terms[places[0]] = _constant(function.instruction_constant(index))
        elif operation == casadi.OP_OUTPUT:
            bounds[places[1]] = terms[sources[0]].rest
        elif operation in _RULES:
            terms[places[0]] = _RULES[operation](*(terms[source] for source in sources))
        else:
            return casadi.SX.ones(len(bounds)) * math.nan
    return column(bounds)


def _constant(value: float) -> _Term:
    return _Term(casadi.SX(value), *[casadi.SX(0)] * 3)


def _sum(x: _Term, y: _Term) -> _Term:
    return _Term(*(left + right for left, right in zip(x, y, strict=True)))


def _negated(x: _Term) -> _Term:
    return x._replace(value=-x.value)


def _product(x: _Term, y: _Term) -> _Term:
    a, b = fabs(x.value), fabs(y.value)
    return _Term(
        x.value * y.value,
        a * y.first + b * x.first,
        a * y.second + b * x.second + x.first * y.first,
        a * y.rest + b * x.rest + x.first * (y.second + y.rest) + (x.second + x.rest) * y.radius,
    )


def _smooth(f: Callable, third: Callable[[Symbol, Symbol], Symbol]) -> Callable[[_Term], _Term]:
    """Return the rule for f, where `third(c, r)` bounds its third derivative within r of c."""
    c = casadi.SX.sym("c")
    slope = casadi.jacobian(f(c), c)
    derivatives = casadi.Function(
        "f", [c], [f(c), fabs(slope), fabs(casadi.jacobian(slope, c)) / 2]
    )

    def rule(x: _Term) -> _Term:
        (value, slope, bend), radius = derivatives(x.value), x.radius
        if radius.is_zero():
            return _Term(value, radius, radius, radius)
        rest = (
            bend * (x.second + x.rest) * (radius + x.first) + third(x.value, radius) * radius**3 / 6
        )
        return _Term(
            value, slope * x.first, slope * x.second + bend * x.first**2, slope * x.rest + rest
        )

    return rule


def _nearest(c: Symbol, r: Symbol) -> Symbol:
    """Return the least magnitude within r of c."""
    return fmax(fabs(c) - r, 0)


def _absolute(x: _Term) -> _Term:
    return x._replace(value=fabs(x.value), rest=x.rest + 2 * fmax(x.radius - fabs(x.value), 0))


def _greater(x: _Term, y: _Term) -> _Term:
    return _product(_constant(0.5), _sum(_sum(x, y), _absolute(_sum(x, _negated(y)))))


def _power(x: _Term, y: _Term) -> _Term:
    if not y.value.is_constant():
        return _exp(_product(y, _log(x)))
    k = float(y.value)

    def third(c: Symbol, r: Symbol) -> Symbol:
        # A root is not defined beyond zero, and dividing by the test says so.
        defined = 1 if k.is_integer() else c > r
        size = (fabs(c) + r if k >= 3 else _nearest(c, r)) ** (k - 3)
        return abs(k * (k - 1) * (k - 2)) * size / defined

    return _smooth(lambda c: c**k, third)(x)


def _third_of_tan(c: Symbol, r: Symbol) -> Symbol:
    return 6 / fmax(fabs(casadi.cos(c)) - r, 0) ** 4


def _third_of_asin(c: Symbol, r: Symbol) -> Symbol:
    return 3 / fmax(1 - (fabs(c) + r) ** 2, 0) ** 2.5


_exp = _smooth(casadi.exp, lambda c, r: casadi.exp(c + r))
_log = _smooth(casadi.log, lambda c, r: 2 / _nearest(c, r) ** 3)
_inverse = _smooth(lambda c: 1 / c, lambda c, r: 6 / _nearest(c, r) ** 4)
_RULES: dict[int, Callable[..., _Term]] = {
    casadi.OP_ADD: _sum,
    casadi.OP_SUB: lambda x, y: _sum(x, _negated(y)),
    casadi.OP_NEG: _negated,
    casadi.OP_TWICE: lambda x: _sum(x, x),
    casadi.OP_MUL: _product,
    casadi.OP_SQ: lambda x: _product(x, x),
    casadi.OP_DIV: lambda x, y: _product(x, _inverse(y)),
    casadi.OP_INV: _inverse,
    casadi.OP_POW: _power,
    casadi.OP_CONSTPOW: _power,
    casadi.OP_SQRT: lambda x: _power(x, _constant(0.5)),
    casadi.OP_EXP: _exp,
    casadi.OP_LOG: _log,
    casadi.OP_SIN: _smooth(casadi.sin, lambda c, r: 1),
    casadi.OP_COS: _smooth(casadi.cos, lambda c, r: 1),
    casadi.OP_TAN: _smooth(casadi.tan, _third_of_tan),
    casadi.OP_ASIN: _smooth(casadi.asin, _third_of_asin),
    casadi.OP_ACOS: _smooth(casadi.acos, _third_of_asin),
    casadi.OP_ATAN: _smooth(casadi.atan, lambda c, r: 2),
    casadi.OP_TANH: _smooth(casadi.tanh, lambda c, r: 2),
    casadi.OP_SINH: _smooth(casadi.sinh, lambda c, r: casadi.cosh(fabs(c) + r)),
    casadi.OP_COSH: _smooth(casadi.cosh, lambda c, r: casadi.cosh(fabs(c) + r)),
    casadi.OP_FABS: _absolute,
    casadi.OP_FMAX: _greater,
    casadi.OP_FMIN: lambda x, y: _negated(_greater(_negated(x), _negated(y))),
}
