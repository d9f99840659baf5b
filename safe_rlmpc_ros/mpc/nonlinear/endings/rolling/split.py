"""The split of a plant's states into motion and pose, and bounds on the slopes of its equations."""

from __future__ import annotations

import casadi
import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.enclosure.graph import normalised
from safe_rlmpc_ros.mpc.nonlinear.enclosure.taylor import enclose
from safe_rlmpc_ros.mpc.nonlinear.endings.rolling.slopes import factored
from safe_rlmpc_ros.mpc.nonlinear.model.dynamics import Dynamics
from safe_rlmpc_ros.problem.equations.symbolic import Symbol, column, symbols

# In scales a sample. A slope whose bound is larger has none.
STEEPEST = 1e12


class Split:
    """With w as the motion and the acting input, less their values at rest: change = slopes · w.

    The change is ds/dt times the sample time, or s+ - s in discrete time. All is in scales, and a
    box has its least values first.

    Args:
        dynamics: The equations.
        rests: The value at rest of each entry of w in its own unit, by its index in (s, a).
        slopes: From (s, a, p, d, shares) to the slopes of the right side.

    Attributes:
        motion: The indices of the states that must be at rest for the plant to stand.
        pose: Those of the others.
        moving: The indices of w in (s, a).
        rest: A z at rest, whose pose is zero.
        stop: The input at rest, shape (m,).
    """

    def __init__(
        self, dynamics: Dynamics, rests: dict[int, float], slopes: casadi.Function
    ) -> None:
        n = dynamics.n
        self.dynamics = dynamics
        self.moving = np.array(list(rests))
        self.motion = self.moving[: -dynamics.m]
        self.pose = np.setdiff1d(np.arange(n), self.motion)
        self._scale = np.append(dynamics.scale[:n], dynamics.scale[dynamics.nx :])
        values = np.array(list(rests.values())) / self._scale[self.moving]
        self.stop = values[-dynamics.m :]
        self.rest = np.append(np.zeros(n), np.resize(self.stop, dynamics.nz - n))
        self.rest[self.motion] = values[: -dynamics.m]
        self._at_rest = values
        self._bounds = dynamics.function(*self._enclosed(slopes))

    @classmethod
    def of(cls, dynamics: Dynamics, rests: dict[int, float]) -> Split | None:
        """Return the split for what `motion_at_rest` has found, if the equations have slopes."""
        equations = dynamics.equations
        s, a, d, p = symbols(*map(equations.right_side.nnz_in, range(4)))
        point = column([s, a, p, d])
        found = factored(equations.right_side(s, a, d, p), point, rests)
        if found is None:
            return None
        # In continuous time, the proof needs no least value for a state's slope in itself.
        is_own = np.arange(dynamics.n)[:, None] == list(rests)
        may_be_cut_off = is_own & (equations.duration is not None)
        if (found.is_cut_off & ~may_be_cut_off).any():
            return None
        slopes = casadi.Function("slopes", [column([point, found.shares])], [found.slopes])
        return cls(dynamics, rests, slopes)

    def departure(self, boxes: Array) -> Array:
        """Return w for values of (s, a), shape (..., n + m) to (..., len(w))."""
        return boxes[..., self.moving] - self._at_rest

    def around(self, states: Array, sides: Array) -> Array:
        """Return boxes of (s, a) with the poses of `states`, (2, ..., n), and w within `sides`."""
        boxes = np.zeros((*sides.shape[:-1], len(self._scale)))
        boxes[..., : self.dynamics.n] = states
        boxes[..., self.moving] = self._at_rest + sides
        return boxes

    def slopes(self, boxes: Array, unknowns: Array) -> Array:
        """Return bounds on the slopes for every disturbance, shape (2, ..., n, len(w)).

        A slope that has no bound is NaN.

        Args:
            boxes: Around (s, a), shape (2, ..., n + m).
            unknowns: Boxes around p, shape (2, ..., np) with the same leading axes.
        """
        low, high = np.concatenate([boxes, unknowns], axis=-1)
        found = self._bounds(np.concatenate([high + low, high - low], axis=-1) / 2)
        found = np.where(np.abs(found) < STEEPEST, found, np.nan)
        sides = found.reshape(-1, 2, self.dynamics.n, len(self.moving)).swapaxes(0, 1)
        return sides.reshape(2, *low.shape[:-1], *sides.shape[2:])

    def _enclosed(self, slopes: casadi.Function) -> tuple[Symbol, Symbol]:
        """Return the symbols of a box's centre and radii, and the slopes' bounds in them."""
        dynamics = self.dynamics
        equations = dynamics.equations
        n = dynamics.n
        point, radii = symbols(slopes.nnz_in(0), slopes.nnz_in(0))
        change = slopes(point)
        if equations.duration is None:
            change -= np.eye(len(self._scale))[:n, self.moving]
        units = (equations.duration or 1.0) * self._scale[self.moving] / self._scale[:n, None]
        entries = casadi.vec((change * units).T)
        # The last two fields of an enclosure are its least and its greatest values.
        bounds = enclose(normalised(entries, point), point, radii)[2 * entries.numel() :]
        anywhere = casadi.Function("bounds", [point, radii], [bounds])

        middle = dynamics.unknowns(np.zeros(dynamics.n_unknowns))
        sizes = np.append(self._scale, dynamics.unknowns(np.ones(dynamics.n_unknowns)) - middle)
        centre, half = symbols(len(sizes), len(sizes))
        widths = equations.half_widths
        shares = np.full(point.numel() - len(sizes) - len(widths), 0.5)
        own_centre = centre * sizes + np.append(0 * self._scale, middle)
        found = anywhere(
            column([own_centre, *0 * widths, *shares]), column([half * sizes, *widths, *shares])
        )
        return column([centre, half]), found


def motion_at_rest(dynamics: Dynamics, command: Array) -> dict[int, float] | None:
    """Return as few values of (s, a) as make the equations reduce to no change, by their indices.

    That is decided symbol for symbol. A speed rests at zero, and a motor may rest at its command.
    There is no result unless some states are among them. `command` is a. All is in its own unit.
    """
    equations = dynamics.equations
    s, _, d, p = symbols(*map(equations.right_side.nnz_in, range(4)))

    def change(rests: dict[int, float]) -> Symbol:
        state = column([rests.get(index, s[index]) for index in range(s.numel())])
        right = equations.right_side(state, casadi.SX(command), d, p)
        return right if equations.duration else right - state

    rests = dict.fromkeys(range(s.numel()), 0.0)
    for index in rests:
        values = (0.0, *map(float, command))
        rests[index] = next((v for v in values if change({index: v})[index].is_zero()), 0.0)
    if not change(rests).is_zero():
        return None
    for index in list(rests):
        others = {other: value for other, value in rests.items() if other != index}
        if change(others).is_zero():
            rests = others
    inputs = {dynamics.n + index: float(value) for index, value in enumerate(command)}
    return rests | inputs if rests else None
