"""For each smooth function of one argument, its range and its third derivative on an interval."""

import math
import sys
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import casadi
from casadi import fabs, fmax, fmin

from safe_rlmpc_ros.problem.equations.symbolic import Symbol

# Stands for "no bound". CasADi would simplify a comparison with infinity away.
LARGEST = sys.float_info.max


class Interval(NamedTuple):
    """The least and the greatest value of something. A NaN means that no bound is known."""

    low: Symbol
    high: Symbol

    @classmethod
    def around(cls, *values: Symbol) -> "Interval":
        """Return the smallest interval that holds all the values."""
        return cls(reduce(fmin, values), reduce(fmax, values))

    @property
    def nearest(self) -> Symbol:
        """The least magnitude."""
        return fmax(fmax(self.low, -self.high), 0)

    @property
    def farthest(self) -> Symbol:
        """The greatest magnitude."""
        return fmax(-self.low, self.high)

    def only_if(self, condition: Symbol, otherwise: float = LARGEST) -> "Interval":
        """Return this interval where the condition holds, and ±`otherwise` elsewhere."""
        low = casadi.if_else(condition, self.low, -otherwise)
        high = casadi.if_else(condition, self.high, otherwise)
        return Interval(low, high)


class Smooth(NamedTuple):
    """A function, with bounds that hold on any interval of its argument.

    Attributes:
        function: f.
        values: An interval that holds f.
        third: A bound on |f'''|. It is infinite or NaN where f has none.
        bends_one_way: Whether f is convex, or concave, wherever it is defined.
    """

    function: Callable[[Symbol], Symbol]
    values: Callable[[Interval], Interval]
    third: Callable[[Interval], Symbol]
    bends_one_way: bool = False


def power(exponent: float) -> Smooth:
    """Return x^exponent, for an exponent that is not a whole number."""

    def function(x: Symbol) -> Symbol:
        return casadi.sqrt(x) if exponent == 0.5 else x**exponent

    def values(x: Interval) -> Interval:
        return Interval.around(function(x.low), function(x.high)).only_if(x.low >= 0)

    def third(x: Interval) -> Symbol:
        factor = abs(exponent * (exponent - 1) * (exponent - 2))
        worst = x.high if exponent > 3 else x.low
        return factor * function(worst) / worst**3 / (x.low >= 0)

    return Smooth(function, values, third, bends_one_way=True)


def _rising(
    function: Callable[[Symbol], Symbol],
    third: Callable[[Interval], Symbol],
    bends_one_way: bool = False,
) -> Smooth:
    def values(x: Interval) -> Interval:
        return Interval(function(x.low), function(x.high))

    return Smooth(function, values, third, bends_one_way)


def _wave(function: Callable[[Symbol], Symbol]) -> Smooth:
    """Return sin or cos. Over less than a radian, the expansion itself bounds them well."""
    return Smooth(function, lambda x: Interval(-1, 1), lambda x: 1)


def _inverse_values(x: Interval) -> Interval:
    return Interval(1 / x.high, 1 / x.low).only_if(x.nearest > 0)


def _has_no_pole(x: Interval) -> Symbol:
    """Say whether tan is continuous on an interval."""
    return casadi.floor(x.low / math.pi + 0.5) == casadi.floor(x.high / math.pi + 0.5)


def _tan_values(x: Interval) -> Interval:
    return Interval(casadi.tan(x.low), casadi.tan(x.high)).only_if(_has_no_pole(x))


def _third_of_tan(x: Interval) -> Symbol:
    square = _tan_values(x).farthest ** 2
    return 2 * (1 + square) * (1 + 3 * square)


def _third_of_asin(x: Interval) -> Symbol:
    return (1 + 2 * x.farthest**2) / fmax(1 - x.farthest**2, 0) ** 2.5


def _third_of_atan(x: Interval) -> Symbol:
    return fmin(2, 6 / (1 + x.nearest**2) ** 2)


def _third_of_tanh(x: Interval) -> Symbol:
    return fmin(2, 4 / casadi.cosh(x.nearest) ** 2)


def _softplus(x: Symbol) -> Symbol:
    """Return log(1 + exp(x)), in a form that does not overflow."""
    above = x + casadi.log(1 + casadi.exp(-x))
    return casadi.if_else(x > 0, above, casadi.log(1 + casadi.exp(x)))


# The usual smooth stand-in for max(0, x). Bounds on its log and its exp in turn are far too wide.
SOFTPLUS = _rising(_softplus, lambda x: fmin(0.1, casadi.exp(-x.nearest)), bends_one_way=True)
SMOOTH = {
    casadi.OP_INV: Smooth(lambda x: 1 / x, _inverse_values, lambda x: 6 / x.nearest**4),
    casadi.OP_SQRT: power(0.5),
    casadi.OP_EXP: _rising(casadi.exp, lambda x: casadi.exp(x.high), bends_one_way=True),
    casadi.OP_LOG: _rising(casadi.log, lambda x: 2 / x.nearest**3, bends_one_way=True),
    casadi.OP_SIN: _wave(casadi.sin),
    casadi.OP_COS: _wave(casadi.cos),
    casadi.OP_TAN: Smooth(casadi.tan, _tan_values, _third_of_tan),
    casadi.OP_ASIN: _rising(casadi.asin, _third_of_asin),
    casadi.OP_ACOS: Smooth(
        casadi.acos, lambda x: Interval(casadi.acos(x.high), casadi.acos(x.low)), _third_of_asin
    ),
    casadi.OP_ATAN: _rising(casadi.atan, _third_of_atan),
    casadi.OP_TANH: _rising(casadi.tanh, _third_of_tanh),
    casadi.OP_SINH: _rising(casadi.sinh, lambda x: casadi.cosh(x.farthest)),
    casadi.OP_COSH: Smooth(
        casadi.cosh,
        lambda x: Interval(casadi.cosh(x.nearest), casadi.cosh(x.farthest)),
        lambda x: fabs(casadi.sinh(x.farthest)),
    ),
    casadi.OP_ASINH: _rising(casadi.asinh, lambda x: 1),
    casadi.OP_ERF: _rising(casadi.erf, lambda x: 4 / math.sqrt(math.pi)),
}
