"""Equations whose last states are motors, each a first-order lag behind its input."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import casadi

from safe_rlmpc_ros.problem.attitude.steps import of_unit_length, pulled_to_unit_length
from safe_rlmpc_ros.problem.equations.lag import (
    affine_inputs,
    exact_shares,
    smooth_shares,
    stage_inputs,
)
from safe_rlmpc_ros.problem.equations.model import Equations, SwitchingTerms, runge_kutta
from safe_rlmpc_ros.problem.equations.symbolic import Batched, Symbol, column, symbols

# The right side divides by the lag. Where that may be zero, this share of a sample is its least.
SHORTEST_LAG = 1e-3


@dataclass(frozen=True, eq=False)
class LaggedEquations(Equations):
    """The right side is the plain ODE, but a step takes the motors' outputs in closed form.

    Attributes:
        driven: The file's equations, whose inputs are the motors' outputs.
    """

    driven: Equations = field(kw_only=True)

    @classmethod
    def of(cls, driven: Equations) -> LaggedEquations:
        """Return equations that have a lag, with the motors as further states."""
        switches = driven.switches
        if switches is not None:
            n, m = map(driven.right_side.nnz_in, range(2))
            s, a = symbols(n + m, m)
            arguments = Batched.of([s, a], [switches.arguments.function(s[:n], s[n:])])
            switches = SwitchingTerms(_with_motors(driven, switches.right_side), arguments)
        return cls(
            right_side=_with_motors(driven, driven.right_side),
            unknowns=driven.unknowns,
            disturbances=driven.disturbances,
            duration=driven.duration,
            substeps=driven.substeps,
            switches=switches,
            identity=f"{driven.identity} and its motors",
            quaternions=driven.quaternions,
            driven=driven,
        )

    def integrator(self, steps: int) -> Batched:
        """Return the function from (s, a, d, p) to the next state in `steps` steps, for any lag."""
        assert self.duration is not None
        h = self.duration / steps
        s, a, d, p, shares = symbols(*map(self.right_side.nnz_in, range(4)), 6)
        moved = self.step_with(lambda x: self.right_side(x, a, d, p), s, a, shares, h)
        step = Batched.of([s, a, d, p, shares], [moved]).function
        state, *held, _ = step.mx_in()
        held_shares = Batched.of([p], [exact_shares(p[-1], h)]).function(held[-1])
        end = of_unit_length(state, self.quaternions)
        for _ in range(steps):
            end = step(end, *held, held_shares)
        end = of_unit_length(end, self.quaternions)
        return Batched(casadi.Function("advance", [state, *held], [end]))

    def step_with(
        self, slope: Callable[[Symbol], Symbol], s: Symbol, a: Symbol, shares: Symbol, h: float
    ) -> Symbol:
        """Return s after one Runge-Kutta step of `h` seconds, with these `exact_shares`.

        `slope` gives the right side for any s. Its entries for the motors are not used.
        """
        own, gap = self._split(s, a)
        inputs = stage_inputs(a, gap, casadi.vertsplit(shares), self._is_affine)
        n = own.numel()
        moved = runge_kutta(lambda x, _: slope(column([x, next(inputs)]))[:n], own, h, 1)
        return column([moved, a + shares[-1] * gap])

    def bounded_step(
        self, s: Symbol, a: Symbol, d: Symbol, p: Symbol, ramp: Symbol = 0, level: Symbol = 0
    ) -> Symbol:
        """Return the controller's F, for a lag within its first range.

        A lag only smooths what a late command does, so `level` and `ramp` bound that at the
        motors' outputs too. What it leaves in them at the sample's end is in W.
        """
        assert self.duration is not None
        own, gap = self._split(s, a)
        shares = casadi.vertsplit(self._shares(p[-1]))
        inputs = stage_inputs(a + level, gap, shares, self._is_affine)

        def slope(x: Symbol, share: float) -> Symbol:
            return self.driven.bounded_slope(x, next(inputs) + (2 * share - 1) * ramp, d, p, share)

        moved = runge_kutta(slope, own, self.duration, self.substeps)
        for _ in range(self.substeps):
            gap = shares[-1] * gap
        return casadi.vertcat(pulled_to_unit_length(own, moved, self.quaternions), a + gap)

    @cached_property
    def _is_affine(self) -> casadi.DM:
        return casadi.DM(affine_inputs(self.driven.free_right_side))

    @cached_property
    def _shares(self) -> casadi.Function:
        assert self.duration is not None
        (lag,) = symbols(1)
        shares = smooth_shares(lag, self.duration / self.substeps, self.low[-1], self.high[-1])
        return Batched.of([lag], [casadi.SX(shares)]).function

    def _split(self, s: Symbol, a: Symbol) -> tuple[Symbol, Symbol]:
        """Return the file's states, and how far each motor's output is above its command."""
        n = self.driven.right_side.nnz_in(0)
        return s[:n], s[n:] - a


def _with_motors(driven: Equations, right_side: casadi.Function) -> casadi.Function:
    assert driven.duration is not None
    n, m, *others = map(right_side.nnz_in, range(right_side.n_in()))
    s, a, d, p, *values = symbols(n + m, m, *others)
    shortest = SHORTEST_LAG * driven.duration
    lag = p[-1] if driven.low[-1] >= shortest else casadi.fmax(p[-1], shortest)
    slopes = column([right_side(s[:n], s[n:], d, p, *values), (a - s[n:]) / lag])
    return Batched.of([s, a, d, p, *values], [slopes]).function
