"""The derivatives of the equations y(v), as CasADi expressions. Each is made when it is needed."""

from functools import cached_property

import casadi

from safe_rlmpc_ros.mpc.nonlinear.enclosure.graph import normalised
from safe_rlmpc_ros.mpc.nonlinear.enclosure.taylor import enclose
from safe_rlmpc_ros.problem.equations.symbolic import Batched, Symbol, symbols


class Derivatives:
    """The expressions, and the functions by which CasADi itself evaluates them.

    Attributes:
        radii: Symbols for how far v may depart from the point of expansion.
    """

    def __init__(self, v: Symbol, y: Symbol) -> None:
        self.v = v
        self.y = normalised(y, v)
        self.slope = casadi.jacobian(self.y, v)
        (self.radii,) = symbols(v.numel())
        self.value_function = Batched.of([v], [self.y])

    @cached_property
    def hessians(self) -> list[Symbol]:
        """One for each entry of y."""
        return [casadi.hessian(entry, self.v)[0] for entry in casadi.vertsplit(self.y)]

    @cached_property
    def enclosure(self) -> Symbol:
        """The fields of `Enclosure` within `radii` of v, in one column."""
        return enclose(self.y, self.v, self.radii)

    @cached_property
    def tangent_function(self) -> Batched:
        """From v to y and its Jacobian."""
        return Batched.of([self.v], [self.y, self.slope.T])

    @cached_property
    def expansion_function(self) -> Batched:
        """From v to those and the Hessians."""
        return Batched.of([self.v], [self.y, self.slope.T, casadi.horzcat(*self.hessians)])

    @cached_property
    def enclosure_function(self) -> Batched:
        """From v and `radii` to `enclosure`."""
        return Batched.of([self.v, self.radii], [self.enclosure])
