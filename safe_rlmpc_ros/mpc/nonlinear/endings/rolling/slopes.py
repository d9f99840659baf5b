"""Writes f(w) - f(rest) as slopes · (w - rest), exactly, with an expression for each slope.

A Jacobian would not do. It says nothing at a jump, and its bounds lose that a drag such as
speed · |speed| always brakes. Here that term is |speed| times the speed.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import casadi
import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.enclosure import graph
from safe_rlmpc_ros.mpc.nonlinear.enclosure.functions import SMOOTH
from safe_rlmpc_ros.problem.equations.symbolic import Symbol, column, depends

# A sign's slope, 1 / |x|, has no bound. It is cut off this near to zero, so that rounding does not
# swamp the rest of the bounds. That understates it, which is harmless only in a brake.
STICKING = 1e-7


class Factors(NamedTuple):
    """The slopes of a column of expressions.

    Attributes:
        slopes: A row for each expression, and a column for each entry of w.
        shares: A column of further symbols in them. The identity holds for some value of each
            between 0 and 1, or else for some mean of the slopes at such values.
        is_cut_off: Which slopes have passed a sign, in the same shape.
    """

    slopes: Symbol
    shares: Symbol
    is_cut_off: Array


@dataclass(frozen=True, eq=False)
class _Node:
    """One operation's result.

    Attributes:
        value: Its expression.
        rest: The same with w at rest.
        slopes: A row with an entry for each of w, or `None` if there is no rule for it.
        roughness: How many operations that are not arithmetic the slopes have passed.
    """

    value: Symbol
    rest: Symbol
    slopes: Symbol | None
    roughness: int = 0

    @property
    def known_slopes(self) -> Symbol:
        """The slopes of a node that is known to have them."""
        assert self.slopes is not None
        return self.slopes

    @property
    def is_fixed(self) -> bool:
        return self.slopes is not None and bool(self.slopes.is_zero())

    @property
    def vanishes(self) -> bool:
        return self.slopes is not None and bool(self.rest.is_zero())


def factored(f: Symbol, point: Symbol, rests: dict[int, float]) -> Factors | None:
    """Return the slopes of a column f, shape (len(f), len(rests)), or `None` if one has no rule.

    Args:
        f: Expressions in `point`.
        point: A column of symbols.
        rests: For each entry of w, its index in `point` and its value at rest.
    """
    rules = _Rules(len(rests))
    arguments = [rules.fixed(entry) for entry in casadi.vertsplit(point)]
    for place, (index, rest) in enumerate(rests.items()):
        arguments[index] = _Node(point[index], casadi.SX(rest), casadi.SX.eye(len(rests))[place, :])
    function = casadi.Function("f", [point], [casadi.densify(f)])
    try:
        results = graph.evaluate(function, arguments, rules.apply)
    except graph.UnknownOperationError:
        return None
    nodes = [rules.node(result) for result in results]
    rows = [node.slopes for node in nodes if node.slopes is not None]
    if len(rows) < len(nodes):
        return None
    slopes = casadi.densify(casadi.vertcat(*rows))
    is_cut_off = [depends(slopes[index], rules.sticking) for index in np.ndindex(slopes.shape)]
    return Factors(
        slopes=casadi.substitute(slopes, rules.sticking, casadi.SX(STICKING)),
        shares=column(rules.shares),
        is_cut_off=np.reshape(is_cut_off, slopes.shape),
    )


class _Rules:
    """Carries the slopes through each operation."""

    def __init__(self, size: int) -> None:
        self._zeros = casadi.SX(1, size)
        self.shares: list[Symbol] = []
        self.sticking = casadi.SX.sym("sticking")

    def fixed(self, value: Symbol) -> _Node:
        return _Node(casadi.SX(value), casadi.SX(value), self._zeros)

    def node(self, operand: _Node | float) -> _Node:
        return operand if isinstance(operand, _Node) else self.fixed(operand)

    def apply(self, operation: int, *operands: _Node | float) -> _Node:
        nodes = [self.node(operand) for operand in operands]
        value = graph.applied(operation, *(node.value for node in nodes))
        if all(node.is_fixed for node in nodes):
            return self.fixed(value)
        rest = graph.applied(operation, *(node.rest for node in nodes))
        x = nodes[0]
        y = nodes[-1]
        if operation in (casadi.OP_MUL, casadi.OP_SQ):
            # Where a factor vanishes at rest, the other one is simply its slope.
            x, y = sorted((x, y), key=lambda node: (not node.vanishes, node.roughness))
            if x.vanishes:
                return _Node(value, casadi.SX(0), x.known_slopes * y.value, x.roughness)
        if operation == casadi.OP_DIV and x.vanishes:
            return _Node(value, rest, x.known_slopes / y.value, x.roughness)
        roughness = x.roughness + y.roughness
        if x.slopes is None or y.slopes is None:
            return _Node(value, rest, None, roughness)
        slopes = _of_arithmetic(operation, x, y)
        if slopes is not None:
            return _Node(value, rest, slopes, roughness)
        return _Node(value, rest, self._of_function(operation, x, y), roughness + 1)

    def _of_function(self, operation: int, x: _Node, y: _Node) -> Symbol | None:
        """Return the slopes by the mean value theorem, or a closer rule where there is one."""
        dx = x.known_slopes
        dy = y.known_slopes
        share = casadi.SX.sym("share")
        self.shares.append(share)

        def between(node: _Node) -> Symbol:
            return node.value if node.is_fixed else (1 - share) * node.rest + share * node.value

        if operation == casadi.OP_SIGN and x.vanishes:
            return dx / (casadi.fabs(x.value) + self.sticking)
        if operation == casadi.OP_TANH and x.vanishes:
            # tanh(x) / x lies between 1 / (1 + |x|) and 1.
            return dx / (1 + share * casadi.fabs(x.value))
        if operation == casadi.OP_FABS:
            return casadi.sign(between(x)) * dx
        if operation in (casadi.OP_FMAX, casadi.OP_FMIN):
            lead = casadi.sign(between(x) - between(y))
            weight = (1 + lead) / 2 if operation == casadi.OP_FMAX else (1 - lead) / 2
            return weight * dx + (1 - weight) * dy
        is_power = operation in (casadi.OP_POW, casadi.OP_CONSTPOW) and y.is_fixed
        if not (is_power or operation in SMOOTH):
            return None
        argument = casadi.SX.sym("argument")
        result = graph.applied(operation, argument, *[y.value] * is_power)
        derivative = casadi.jacobian(result, argument)
        return casadi.substitute(derivative, argument, between(x)) * dx


def _of_arithmetic(operation: int, x: _Node, y: _Node) -> Symbol | None:
    dx = x.known_slopes
    dy = y.known_slopes
    if operation in (casadi.OP_ADD, casadi.OP_TWICE):
        return dx + dy
    if operation == casadi.OP_SUB:
        return dx - dy
    if operation == casadi.OP_NEG:
        return -1 * dx
    if operation in (casadi.OP_MUL, casadi.OP_SQ):
        return dx * y.value + x.rest * dy
    if operation == casadi.OP_DIV:
        return (dx - x.rest / y.rest * dy) / y.value
    return None
