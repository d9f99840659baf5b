"""A model as equations: s+ = F(s, a, d, p) + w, with disturbances d and unknowns p."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import casadi
import numpy as np

from safe_rlmpc_ros.arrays import Array, frozen
from safe_rlmpc_ros.problem.attitude.quaternions import Quaternions
from safe_rlmpc_ros.problem.attitude.steps import of_unit_length, pulled_to_unit_length
from safe_rlmpc_ros.problem.equations.symbolic import Batched, Symbol, symbols
from safe_rlmpc_ros.problem.model import LinearModel, Model, Unknown

# A value within ±1 that varies over a sample has the mean and the first moment of a ramp
# c + RAMP · r · (2 t / T - 1), for some c and r within ±1.
RAMP = 1.5
# How many steps the simulated plant takes for each of the controller's, and at least.
FINER = 4
FEWEST_FINE_STEPS = 8
FINE_STEPS_WITH_SWITCHES = 64


@dataclass(frozen=True, eq=False)
class SwitchingTerms:
    """Terms such as dry friction, sign(y) or a steep tanh(y), which no Hessian describes.

    Attributes:
        right_side: The equations in (s, a, d, p, values), with a free value for each such term.
        arguments: (s, a) to each term's y.
    """

    right_side: casadi.Function
    arguments: Batched

    @property
    def count(self) -> int:
        """How many terms."""
        return int(self.right_side.nnz_in(4))


@dataclass(frozen=True, eq=False)
class Equations:
    """The right side in (s, a, d, p), and how it makes one sample.

    Attributes:
        disturbances: Their half-widths, by name.
        duration: The sample time in seconds if the right side is ds/dt, or else `None`.
        substeps: How many Runge-Kutta steps the controller takes in a sample.
        identity: Text that differs whenever the equations do.
        has_lag: Whether each command reaches a through a lag, which is the last of the unknowns.
            These equations do not use it: their a is the motors' output. See `motors.py`.
        quaternions: The states that each step keeps of unit length.
    """

    right_side: casadi.Function
    unknowns: tuple[Unknown, ...]
    disturbances: dict[str, float]
    duration: float | None
    substeps: int
    switches: SwitchingTerms | None
    identity: str
    has_lag: bool = False
    quaternions: Quaternions = ()

    @cached_property
    def low(self) -> Array:
        """The unknowns' first minima, shape (unknowns,)."""
        return frozen([unknown.low for unknown in self.unknowns])

    @cached_property
    def high(self) -> Array:
        """The unknowns' first maxima, shape (unknowns,)."""
        return frozen([unknown.high for unknown in self.unknowns])

    @cached_property
    def values(self) -> Array:
        """The file's estimate of each unknown, shape (unknowns,)."""
        return frozen([unknown.value for unknown in self.unknowns])

    @cached_property
    def changes(self) -> Array:
        """A mask of the unknowns that may change at any sample."""
        return np.array([unknown.changes for unknown in self.unknowns], dtype=bool)

    @cached_property
    def half_widths(self) -> Array:
        """The bound on each disturbance, shape (disturbances,)."""
        return frozen(list(self.disturbances.values()))

    @cached_property
    def bounded_half_widths(self) -> Array:
        """Bounds on the d of `bounded_step`: disturbances, switches' levels, their ramps."""
        count = self.switches.count if self.switches else 0
        return frozen([*self.half_widths, *[1.0] * count * (2 if self.duration else 1)])

    @cached_property
    def advance(self) -> Batched:
        """(s, a, d, p) to the next state, integrated more finely than the controller does."""
        least = FINE_STEPS_WITH_SWITCHES if self.switches else FEWEST_FINE_STEPS
        return self.integrator(max(FINER * self.substeps, least))

    def integrator(self, steps: int) -> Batched:
        """Return the function from (s, a, d, p) to the next state in `steps` Runge-Kutta steps."""
        s, *rest = symbols(*map(self.right_side.nnz_in, range(4)))
        if self.duration is None:
            end: Symbol = self.right_side(of_unit_length(s, self.quaternions), *rest)
            return Batched.of([s, *rest], [of_unit_length(end, self.quaternions)])
        moved = runge_kutta(lambda x, _: self.right_side(x, *rest), s, self.duration / steps, 1)
        step = casadi.Function("step", [s, *rest], [casadi.densify(moved)])
        state, *held = step.mx_in()
        end = of_unit_length(state, self.quaternions)
        for _ in range(steps):
            end = step(end, *held)
        end = of_unit_length(end, self.quaternions)
        return Batched(casadi.Function("advance", [state, *held], [end]))

    def bounded_step(
        self, s: Symbol, a: Symbol, d: Symbol, p: Symbol, ramp: Symbol = 0, level: Symbol = 0
    ) -> Symbol:
        """Return the controller's F, in which each switch is a disturbance.

        A late command moves the input that acts: by `level` - `ramp` at the sample's start, and
        evenly on to `level` + `ramp` at its end.
        """
        mean = a + level

        def slope(x: Symbol, share: float) -> Symbol:
            return self.bounded_slope(x, mean + (2 * share - 1) * ramp, d, p, share)

        if self.duration is None:
            # A rule for whole samples, such as Euler's, need not keep a quaternion's length.
            return of_unit_length(slope(s, 0.0), self.quaternions)
        end = runge_kutta(slope, s, self.duration, self.substeps)
        return pulled_to_unit_length(s, end, self.quaternions)

    def bounded_slope(self, s: Symbol, a: Symbol, d: Symbol, p: Symbol, share: float) -> Symbol:
        """Return the right side at a share of the sample, for the d of `bounded_step`."""
        switches = self.switches
        if switches is None:
            return self.right_side(s, a, d, p)
        own = len(self.disturbances)
        values = d[own : own + switches.count]
        if self.duration is not None:
            values = values + RAMP * (2 * share - 1) * d[own + switches.count :]
        return switches.right_side(s, a, d[:own, 0], p, values)

    @property
    def free_right_side(self) -> casadi.Function:
        """The right side with a free value for each switch, if there is any."""
        return self.switches.right_side if self.switches else self.right_side


@dataclass(frozen=True, eq=False)
class EquationModel(Model):
    """A model that is written as equations.

    Attributes:
        linearised: The equations' tangent at one point where the plant works.
        typical_error: How far the disturbances and the unknowns move a step, shape (n,).
    """

    equations: Equations
    linearised: LinearModel
    typical_error: Array

    has_linear_observer = False

    @property
    def tangent(self) -> LinearModel:
        """`linearised`, which only gives sizes."""
        return self.linearised

    @property
    def unknowns(self) -> tuple[Unknown, ...]:
        """Those of the equations."""
        return self.equations.unknowns

    @property
    def uncertainty(self) -> Array:
        """Roughly how far a step may be off besides W, shape (n,). It only gives sizes."""
        return self.typical_error

    @property
    def digits(self) -> list[list[str]]:
        """What tells this model from another."""
        return [[self.equations.identity]]

    def predict(self, state: Array, action: Array) -> Array:
        """Return the next state without disturbances, at the unknowns' best estimates."""
        equations = self.equations
        state = np.asarray(state)
        action = np.asarray(action)
        return equations.advance(state, action, 0 * equations.half_widths, equations.values)[0]


def runge_kutta(slope: Symbol, state: Symbol, duration: float, steps: int) -> Symbol:
    """Integrate ds/dt = slope(s, t / duration) by the classical fourth-order rule."""
    h = duration / steps
    for step in range(steps):
        k1 = slope(state, step / steps)
        k2 = slope(state + h / 2 * k1, (step + 0.5) / steps)
        k3 = slope(state + h / 2 * k2, (step + 0.5) / steps)
        k4 = slope(state + h * k3, (step + 1) / steps)
        state = state + h / 6 * (k1 + 2 * (k2 + k3) + k4)
    return state
