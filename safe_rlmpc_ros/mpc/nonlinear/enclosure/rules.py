"""How each operation carries the bounds on a second-order expansion, and a plain interval.

A result is c + L + Q + R. c is its value at the box's centre. L and Q are the terms of first and
second order, as CasADi's own derivatives have them. R is all the rest. At a kink, a jump or a
narrow peak Taylor's bound on R is of no use, and the interval gives one instead.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import casadi
from casadi import fabs, fmax, fmin

from safe_rlmpc_ros.mpc.nonlinear.enclosure.functions import (
    LARGEST,
    SMOOTH,
    SOFTPLUS,
    Interval,
    Smooth,
)
from safe_rlmpc_ros.problem.equations.symbolic import Symbol


class Term(NamedTuple):
    """c, the bounds on |L|, |Q| and |R|, and the least and the greatest value over the box."""

    value: Symbol
    first: Symbol
    second: Symbol
    rest: Symbol
    low: Symbol
    high: Symbol

    @property
    def interval(self) -> Interval:
        """`low` and `high`."""
        return Interval(self.low, self.high)

    @property
    def departure(self) -> Symbol:
        """A bound on |L + Q + R|."""
        return fmax(self.high - self.value, self.value - self.low)

    @property
    def nonlinear(self) -> Symbol:
        """A bound on |Q + R|."""
        return fmin(self.second + self.rest, self.departure + self.first)


def constant(value: Symbol) -> Term:
    """Return the term for a number."""
    return Term(value, 0, 0, 0, value, value)


def variable(centre: Symbol, radius: Symbol) -> Term:
    """Return the term for one side of the box."""
    return Term(centre, radius, 0, 0, centre - radius, centre + radius)


def unbounded(value: Symbol) -> Term:
    """Return the term for an operation that has no rule."""
    return Term(value, math.nan, math.nan, math.nan, -LARGEST, LARGEST)


def scaled(x: Term, factor: Symbol, is_negative: bool) -> Term:
    """Return x times a number of known sign, which takes far less work than a product."""
    size = -factor if is_negative else factor
    low, high = (x.high, x.low) if is_negative else (x.low, x.high)
    bounds = (size * x.first, size * x.second, size * x.rest)
    return Term(factor * x.value, *bounds, factor * low, factor * high)


def smooth(f: Smooth, x: Term) -> Term:
    """Return f(x), by Taylor's theorem."""
    c = casadi.SX.sym("c")
    derivative = casadi.jacobian(f.function(c), c)
    derivatives = casadi.Function("derivatives", [c], [derivative, casadi.jacobian(derivative, c)])
    signed_slope, curvature = derivatives(x.value)
    value = f.function(x.value)
    slope = fabs(signed_slope)
    bend = fabs(curvature) / 2
    # The square of the departure differs from L² by (Q + R) (departure + L).
    beyond_square = x.nonlinear * (x.departure + x.first)
    own_rest = bend * beyond_square + f.third(x.interval) * x.departure**3 / 6
    if f.bends_one_way:
        # f is then furthest from its tangent at an end, on the same side as its own square term.
        low, high = (
            fabs(f.function(end) - value - signed_slope * (end - x.value)) for end in x.interval
        )
        # Unlike fmax, this keeps a NaN from an end at which f is not defined.
        furthest = (low + high + fabs(low - high)) / 2
        square = bend * x.first**2
        own_rest = fmin(own_rest, casadi.if_else(square > furthest, square, furthest))
    return tightened(
        value=value,
        first=slope * x.first,
        second=slope * x.second + bend * x.first**2,
        rest=slope * x.rest + own_rest,
        interval=f.values(x.interval),
    )


def tightened(
    value: Symbol, first: Symbol, second: Symbol, rest: Symbol, interval: Interval
) -> Term:
    """Return the term in which the expansion and the interval have each narrowed the other.

    fmin and fmax pass over a NaN, so either serves where the other has no bound.
    """
    radius = first + second + rest
    low = fmax(fmax(interval.low, value - radius), -LARGEST)
    high = fmin(fmin(interval.high, value + radius), LARGEST)
    term = Term(value, first, second, rest, low, high)
    return term._replace(rest=fmin(rest, term.departure + first + second))


def _sum(x: Term, y: Term) -> Term:
    return Term(*(left + right for left, right in zip(x, y, strict=True)))


def _negated(x: Term) -> Term:
    return x._replace(value=-x.value, low=-x.high, high=-x.low)


def _difference(x: Term, y: Term) -> Term:
    return _sum(x, _negated(y))


def _product(x: Term, y: Term, interval: Interval | None = None) -> Term:
    if interval is None:
        interval = Interval.around(x.low * y.low, x.low * y.high, x.high * y.low, x.high * y.high)
    x_size = fabs(x.value)
    y_size = fabs(y.value)
    crossed = x.first * y.nonlinear + x.nonlinear * y.departure
    return tightened(
        value=x.value * y.value,
        first=x_size * y.first + y_size * x.first,
        second=x_size * y.second + y_size * x.second + x.first * y.first,
        rest=x_size * y.rest + y_size * x.rest + crossed,
        interval=interval,
    )


def _square(x: Term) -> Term:
    return _product(x, x, Interval(x.interval.nearest**2, x.interval.farthest**2))


def _quotient(x: Term, y: Term) -> Term:
    return _product(x, smooth(SMOOTH[casadi.OP_INV], y))


def _absolute(x: Term) -> Term:
    slope = casadi.sign(x.value)
    # |x| - slope x is convex and not negative, so it is greatest at an end.
    kink = fmax(fabs(x.low) - slope * x.low, fabs(x.high) - slope * x.high)
    first, second, rest = (fabs(slope) * bound for bound in (x.first, x.second, x.rest))
    interval = Interval(x.interval.nearest, x.interval.farthest)
    return tightened(fabs(x.value), first, second, rest + kink, interval)


def _extreme(choose: Callable[[Symbol, Symbol], Symbol], x: Term, y: Term) -> Term:
    """Return fmax or fmin. Its expansion is x's times a weight, and y's times the remainder."""
    a = casadi.SX.sym("a")
    b = casadi.SX.sym("b")
    weight = casadi.Function("weight", [a, b], [casadi.jacobian(choose(a, b), a)])(x.value, y.value)
    x_above = x.high - y.low
    y_above = y.high - x.low
    x_wins, y_wins = (x_above, y_above) if choose is fmax else (y_above, x_above)
    kink = fmax(fmax((1 - weight) * x_wins, weight * y_wins), 0)
    return tightened(
        value=choose(x.value, y.value),
        first=weight * x.first + (1 - weight) * y.first,
        second=weight * x.second + (1 - weight) * y.second,
        rest=weight * x.rest + (1 - weight) * y.rest + kink,
        interval=Interval(choose(x.low, y.low), choose(x.high, y.high)),
    )


def _angle(y: Term, x: Term) -> Term:
    """Return atan2(y, x), as its value at the centre plus the angle turned from there."""
    x_centre = constant(x.value)
    y_centre = constant(y.value)
    across = _difference(_product(x_centre, y), _product(y_centre, x))
    along = _sum(_product(x_centre, x), _product(y_centre, y))
    turned = smooth(SMOOTH[casadi.OP_ATAN], _quotient(across, along))
    # It jumps by a whole turn on the negative x axis.
    is_continuous = casadi.logic_or(x.low > 0, y.interval.nearest > 0)
    is_expanded = casadi.logic_and(is_continuous, along.low > 0)
    corners = [casadi.atan2(up, right) for up in y.interval for right in x.interval]
    return tightened(
        value=casadi.atan2(y.value, x.value),
        first=turned.first,
        second=turned.second,
        rest=casadi.if_else(is_expanded, turned.rest, LARGEST),
        interval=Interval.around(*corners).only_if(is_continuous, math.pi),
    )


def _flat(value: Symbol, low: Symbol, high: Symbol) -> Term:
    """Return the term for an operation that only jumps, and so has no slope."""
    term = Term(value, 0, 0, 0, low, high)
    return term._replace(rest=term.departure)


def _stairs(rising: Callable[[Symbol], Symbol], x: Term) -> Term:
    return _flat(rising(x.value), rising(x.low), rising(x.high))


def _is_nonzero(x: Term) -> Term:
    return _flat(x.value != 0, x.interval.nearest > 0, x.interval.farthest > 0)


def _is_zero(x: Term) -> Term:
    return _difference(constant(1), _is_nonzero(x))


def _gated(condition: Term, x: Term) -> Term:
    """Return x where the condition holds, and zero elsewhere, even if x is not defined there."""
    gate = _is_nonzero(condition)
    return Term(*(casadi.if_else(gate.high, each, 0) for each in _product(gate, x)))


def softplus(x: Term) -> Term:
    """Return log(1 + exp(x))."""
    return smooth(SOFTPLUS, x)


RULES: dict[int, Callable[..., Term]] = {
    **{operation: partial(smooth, function) for operation, function in SMOOTH.items()},
    casadi.OP_ADD: _sum,
    casadi.OP_SUB: _difference,
    casadi.OP_NEG: _negated,
    casadi.OP_TWICE: lambda x: _sum(x, x),
    casadi.OP_MUL: _product,
    casadi.OP_SQ: _square,
    casadi.OP_DIV: _quotient,
    casadi.OP_FABS: _absolute,
    casadi.OP_FMAX: partial(_extreme, fmax),
    casadi.OP_FMIN: partial(_extreme, fmin),
    casadi.OP_ATAN2: _angle,
    casadi.OP_SIGN: partial(_stairs, casadi.sign),
    casadi.OP_FLOOR: partial(_stairs, casadi.floor),
    casadi.OP_CEIL: partial(_stairs, casadi.ceil),
    casadi.OP_LT: lambda x, y: _flat(x.value < y.value, x.high < y.low, x.low < y.high),
    casadi.OP_LE: lambda x, y: _flat(x.value <= y.value, x.high <= y.low, x.low <= y.high),
    casadi.OP_EQ: lambda x, y: _is_zero(_difference(x, y)),
    casadi.OP_NE: lambda x, y: _is_nonzero(_difference(x, y)),
    casadi.OP_NOT: _is_zero,
    casadi.OP_AND: lambda x, y: _product(_is_nonzero(x), _is_nonzero(y)),
    casadi.OP_OR: lambda x, y: _is_nonzero(_sum(_is_nonzero(x), _is_nonzero(y))),
    casadi.OP_IF_ELSE_ZERO: _gated,
}
