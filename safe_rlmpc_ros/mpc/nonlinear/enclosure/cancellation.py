"""Sharper bounds on a polynomial whose terms cancel, such as the determinant of an inertia.

The rules add up magnitudes, so in m11 m22 - m12² they miss that both products rise together. A
quotient's bound grows with the cube of that error. So a denominator is read as a polynomial P in
some earlier results x_i. With g and H as its gradient and its Hessian at the centre, it has

    L = Σ g_i L_i        Q = Σ g_i Q_i + Σ H_ij L_i L_j / 2

and the terms cancel within g and H, before any magnitude is taken.
"""

from __future__ import annotations

from typing import NamedTuple

import casadi

from safe_rlmpc_ros.mpc.nonlinear.enclosure import graph
from safe_rlmpc_ros.mpc.nonlinear.enclosure.rules import Term, tightened
from safe_rlmpc_ros.problem.equations.symbolic import Symbol, column

POLYNOMIAL = frozenset(
    (casadi.OP_ADD, casadi.OP_SUB, casadi.OP_NEG, casadi.OP_TWICE, casadi.OP_MUL, casadi.OP_SQ)
)
# A result that is so many operations back counts as one of the x_i, whatever made it.
DEPTH = 12


class Result(NamedTuple):
    """A `Term` as one column, and the operation that made it, if any."""

    term: Symbol
    operation: int | None = None
    operands: tuple[Result | float, ...] = ()

    @property
    def is_polynomial(self) -> bool:
        """Whether it is a polynomial in its operands."""
        if self.operation == casadi.OP_DIV:
            return isinstance(self.operands[1], float)
        return self.operation in POLYNOMIAL


def sharpened(result: Result) -> Result:
    """Return the same result, with bounds that allow for what cancels within it."""
    reading = _Reading()
    polynomial = reading.expression(result, DEPTH)
    if not reading.has_repeats:
        return result
    variables = column(reading.variables)
    hessian, gradient = casadi.hessian(polynomial, variables)
    sizes = casadi.Function("sizes", [variables], [casadi.fabs(gradient), casadi.fabs(hessian)])
    x = Term(*casadi.horzsplit(casadi.horzcat(*reading.terms).T))
    slopes, bends = sizes(x.value)
    first = casadi.sum1(slopes * x.first)
    second = casadi.sum1(slopes * x.second) + casadi.sum1(x.first * (bends @ x.first)) / 2
    known = Term(*casadi.vertsplit(result.term))
    term = tightened(
        value=known.value,
        first=casadi.fmin(known.first, first),
        second=casadi.fmin(known.second, second),
        rest=known.rest,
        interval=known.interval,
    )
    return result._replace(term=column(term))


class _Reading:
    """Reads a result as a polynomial.

    Attributes:
        variables: A symbol for each x_i.
        terms: The column of each x_i.
        has_repeats: Whether anything occurs twice. If not, nothing can cancel.
    """

    def __init__(self) -> None:
        self.variables: list[Symbol] = []
        self.terms: list[Symbol] = []
        self.has_repeats = False
        self._known: dict[int, Symbol] = {}

    def expression(self, result: Result | float, depth: int) -> Symbol:
        """Return `result` in the `variables`, going back by at most `depth` operations."""
        if isinstance(result, float):
            return result
        if id(result) in self._known:
            self.has_repeats = True
        elif depth and result.is_polynomial:
            assert result.operation is not None
            operands = [self.expression(operand, depth - 1) for operand in result.operands]
            self._known[id(result)] = graph.applied(result.operation, *operands)
        else:
            self.variables.append(casadi.SX.sym("x"))
            self.terms.append(result.term)
            self._known[id(result)] = self.variables[-1]
        return self._known[id(result)]
