"""The derivatives of the equations y(v), as CasADi expressions. Each is made when it is needed."""

from functools import cached_property

import casadi

from safe_rlmpc_ros.mpc.nonlinear.taylor import third_order_bound
from safe_rlmpc_ros.problem.symbolic import Batched, Symbol, symbols


class Derivatives:
    """The expressions, and the functions by which CasADi itself evaluates them.

    Attributes:
        radii: Symbols for how far v may depart from the point of expansion.
    """

    def __init__(self, v: Symbol, y: Symbol) -> None:
        self.v, self.y, self.slope = v, y, casadi.jacobian(y, v)
        (self.radii,) = symbols(v.numel())
        self.value_function = Batched.of([v], [y])

    @cached_property
    def hessians(self) -> list[Symbol]:
        """One for each entry of y."""
        return [casadi.hessian(entry, self.v)[0] for entry in casadi.vertsplit(self.y)]

    @cached_property
    def third_order(self) -> Symbol:
        """A bound on what the expansion to second order leaves out within `radii`."""
        return third_order_bound(self.value_function.function, self.v, self.radii)

    @cached_property
    def tangent_function(self) -> Batched:
        """From v to y and its Jacobian."""
        return Batched.of([self.v], [self.y, self.slope.T])

    @cached_property
    def expansion_function(self) -> Batched:
        """From v to those and the Hessians."""
        return Batched.of([self.v], [self.y, self.slope.T, casadi.horzcat(*self.hessians)])

    @cached_property
    def third_order_function(self) -> Batched:
        """From v and `radii` to `third_order`."""
        return Batched.of([self.v, self.radii], [self.third_order])
