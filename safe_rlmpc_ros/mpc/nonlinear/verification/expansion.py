"""How a departure e from a path grows in one step of a policy, to second order.

    e+ = A e + F_p δp + G ξ + U diag(ρ) ξ',   with every entry of δp, ξ and ξ' within ±1

A is the closed loop. δp stays the same from step to step. G has the disturbances, the unknowns
that change, and W. ρ bounds the second-order terms along the axes U. Those are the terms' own
principal axes, since a box along the states would forget that a model's error acts like a force.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.model.cells import Cells
from safe_rlmpc_ros.mpc.nonlinear.model.dynamics import Dynamics
from safe_rlmpc_ros.mpc.nonlinear.verification.constants import (
    ALLOWANCE,
    FORCE_SHARE,
    LIMIT_ALLOWANCE,
    ROUNDING,
    TYPICAL_RADIUS,
)


@dataclass(eq=False)
class Step:
    """The terms of the step, each with the leading axes (cells, stages).

    Attributes:
        closed: A, shape (nx, nx).
        persistent: F_p, shape (nx, np).
        fresh: G, shape (nx, columns).
        axes: U, shape (nx, n).
        rows: What is watched of e, shape (rows, nx): z, g to first order, then the terms δp × e.
        quadratic: With `linear` and `constant`, how ρ follows from the radii of those rows.
    """

    closed: Array
    persistent: Array
    fresh: Array
    axes: Array
    rows: Array
    quadratic: Array
    linear: Array
    constant: Array

    def take(self, index: Any) -> Step:
        """Return each term at an index into the leading axes."""
        return Step(*[terms[index] for terms in vars(self).values()])

    def remainder(self, radii: Array) -> Array:
        """Return ρ, then the same bound for each g, from `radii` of shape (..., rows)."""
        own = radii[..., : self.quadratic.shape[-1], None]
        bent = (self.quadratic @ own[..., None, :, :])[..., 0]
        return (bent @ own + self.linear @ radii[..., None])[..., 0] + self.constant


class Expansion:
    """The equations around one path for each cell.

    Args:
        dynamics: The equations.
        cells: The unknowns.
        noise: The half-widths of a box around W, shape (n,).
        path: z, shape (cells, stages, nz).
        gains: K, shape (stages, m, nx).

    Attributes:
        y: With `slope` and `curvature`, the equations and their derivatives at `v`.
        spread: The half-widths of (d, p), shape (cells, 1, nd + np).
        turn: Turns y onto the axes, and leaves g as it is. Shape (stages, n + ng, n + ng).
        allowance: What is set aside in each entry of y for the terms above second order.
    """

    def __init__(
        self, dynamics: Dynamics, cells: Cells, noise: Array, path: Array, gains: Array
    ) -> None:
        self.dynamics = dynamics
        self.path = path
        self._gains = gains
        self._noise = noise
        n = dynamics.n
        own = dynamics.own
        self.v = dynamics.arguments(path, cells.centres[:, None])
        self.y, self.slope, self.curvature = dynamics.expansion(self.v)
        self.is_finite = bool(np.isfinite(self.slope.sum() + self.curvature.sum() + self.y.sum()))
        if not self.is_finite:
            return
        self.spread = np.hstack([np.ones((len(path), dynamics.nd)), cells.radii])[:, None]
        self._pushes = self.slope[..., :n, own:] * self.spread[..., None, :]
        disturbed = np.abs(self._pushes[..., : dynamics.nd]).sum(axis=-1)
        self.allowance = np.full(self.y.shape, LIMIT_ALLOWANCE)
        self.allowance[..., :n] = ALLOWANCE * (noise + disturbed) + ROUNDING
        self.turn = np.tile(np.eye(self.y.shape[-1]), (path.shape[1], 1, 1))
        self.turn[:, :n, :n] = self._principal_axes().swapaxes(1, 2)

    def step(self, margin: float = 1.0) -> Step:
        """Return each cell's step at each stage. The second-order terms count `margin` times."""
        dynamics = self.dynamics
        cells, stages, outputs = self.y.shape
        n = dynamics.n
        nx = dynamics.nx
        nd = dynamics.nd
        own = dynamics.own
        feedback = np.concatenate([np.tile(np.eye(nx), (stages, 1, 1)), self._gains], axis=1)
        flat = self.curvature.reshape(cells, stages, outputs, -1)
        turned = margin * (self.turn @ flat).reshape(self.curvature.shape)
        turned[..., own:, :] *= self.spread[..., None, :, None]
        # The terms δp × e are linear in e, so they keep how the feedback offsets the state.
        crossed = turned[:, :, :n, own + nd :, :own].reshape(cells, stages, -1, own)
        watched = np.concatenate([self.slope[..., n:, :own], crossed], axis=2) @ feedback[:, :own]
        rows = np.concatenate([np.broadcast_to(feedback, (cells, *feedback.shape)), watched], 2)

        sizes = np.abs(turned)
        linear = np.zeros((cells, stages, outputs, rows.shape[2]))
        linear[..., :own] = sizes[..., own : own + nd, :own].sum(axis=-2)
        linear[..., :n, dynamics.nz + dynamics.ng :] = np.repeat(np.eye(n), dynamics.np, axis=1)
        constant = (sizes[..., own:, own:].sum(axis=-2) * self.spread[..., None, :]).sum(axis=-1)

        is_fresh = np.append(np.ones(nd, bool), dynamics.equations.changes)
        box = (self._noise + self.allowance[..., :n])[..., None] * np.eye(n)
        axes = np.broadcast_to(self.turn[:, :n, :n].swapaxes(1, 2), box.shape)
        return Step(
            closed=dynamics.transition(self.slope) @ feedback,
            persistent=self._padded(self._pushes[..., ~is_fresh]),
            fresh=self._padded(np.concatenate([self._pushes[..., is_fresh], box], axis=-1)),
            axes=self._padded(axes),
            rows=rows,
            quadratic=sizes[..., :own, :own] / 2,
            linear=linear,
            constant=constant / 2,
        )

    def _principal_axes(self) -> Array:
        """Return an orthonormal basis for each stage, shape (stages, n, n). Any would be sound."""
        n = self.dynamics.n
        own = self.dynamics.own
        radii = np.append(np.full(own, TYPICAL_RADIUS), self.spread.max(axis=(0, 1)))
        terms = (self.curvature[:, :, :n] * np.outer(radii, radii)).reshape(
            *self.y.shape[:2], n, -1
        )
        # Where the Hessians vanish, what is left acts as the inputs and the disturbances do.
        forces = FORCE_SHARE * self.slope[:, :, :n, n:] * radii[n:]
        scatter = terms @ terms.swapaxes(2, 3) + forces @ forces.swapaxes(2, 3)
        return np.linalg.eigh(scatter.sum(axis=0))[1]

    def _padded(self, columns: Array) -> Array:
        """Add the rows of the pending inputs, which nothing disturbs."""
        pending = self.dynamics.nx - self.dynamics.n
        return np.pad(columns, [(0, 0), (0, 0), (0, pending), (0, 0)]) if pending else columns
