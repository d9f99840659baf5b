"""Step 2: how a departure e from a path grows in one step of a policy, to second order.

    e+ = A e + F_p δp + G ξ + U diag(ρ) ξ',   with every entry of δp, ξ and ξ' within ±1

A is the closed loop. δp stays the same from step to step. G has the disturbances, the unknowns
that change, and W. ρ bounds the second-order terms along the axes U. Those are the terms' own
principal axes, since a box along the states would forget that a model's error acts like a force.

If the state is measured, e is δx. With output feedback it is (δŝ, δx). The estimate is linear in
the next state, so its rows share the columns of that state, and G has the sensors' noise too.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.constants import (
    ALLOWANCE,
    FORCE_SHARE,
    LIMIT_ALLOWANCE,
    ROUNDING,
    TYPICAL_RADIUS,
)
from safe_rlmpc_ros.mpc.nonlinear.model.cells import Cells
from safe_rlmpc_ros.mpc.nonlinear.model.dynamics import Dynamics
from safe_rlmpc_ros.mpc.nonlinear.verification.output_feedback import OutputFeedback


@dataclass(eq=False)
class Step:
    """The terms of the step. Each has the leading axes (cells, stages) before the shape given.

    With r as the radii of `rows` · e, the second-order terms of each entry of y are at most
    r' `quadratic` r + `linear` r + `constant`.

    Attributes:
        closed: A, shape (ne, ne), where ne is the size of e.
        persistent: F_p, shape (ne, unknowns that are constant).
        fresh: G, shape (ne, columns).
        axes: U, shape (ne, n).
        rows: The linear functions of e whose radii are needed, shape (rows, ne). They are the
            entries of e, then of u, then each g to first order, then the terms δp × e.
        quadratic: For the terms e × e, on the first few rows. Shape (n + ng, few, few).
        linear: For the terms ξ × e and δp × e, shape (n + ng, rows).
        constant: For the terms in ξ and δp alone, shape (n + ng,).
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
        return Step(**{name: terms[index] for name, terms in vars(self).items()})

    def remainder(self, radii: Array) -> Array:
        """Return ρ, then the same bound for each g, from `radii` of shape (..., rows)."""
        of_z = radii[..., : self.quadratic.shape[-1], None]
        half_product = (self.quadratic @ of_z[..., None, :, :])[..., 0]
        return (half_product @ of_z + self.linear @ radii[..., None])[..., 0] + self.constant


class Expansion:
    """The equations around one path for each cell.

    Args:
        dynamics: The equations.
        cells: The boxes of the unknowns.
        noise: The half-widths of a box around W, shape (n,).
        path: z, shape (cells, stages, nz).
        gains: K, shape (stages, m, nx).
        feedback: The estimator and its paths, unless the state is measured.

    Attributes:
        estimated: How many entries of e, and of `Step.rows`, come before those of z.
        v: The points of expansion, shape (cells, stages, nv).
        y: The equations there, shape (cells, stages, n + ng).
        slope: Their Jacobian, with one more axis of nv.
        curvature: Their Hessians, with two more.
        is_finite: Whether those three are. The attributes below exist only if so.
        spread: The half-widths of (d, p), shape (cells, 1, nd + unknowns).
        rotation: Takes F onto the axes U, and leaves g as it is. Shape (stages, n + ng, n + ng).
        allowance: What is set aside in each entry of y for the terms above second order.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        cells: Cells,
        noise: Array,
        path: Array,
        gains: Array,
        feedback: OutputFeedback | None = None,
    ) -> None:
        self.dynamics = dynamics
        self.path = path
        self._gains = gains
        self._noise = noise
        self._feedback = feedback
        n = dynamics.n
        self.estimated = 0 if feedback is None else n
        self.v = dynamics.arguments(path, cells.centres[:, None])
        self.y, self.slope, self.curvature = dynamics.expansion(self.v)
        self.is_finite = bool(np.isfinite(self.slope.sum() + self.curvature.sum() + self.y.sum()))
        if not self.is_finite:
            return
        self.spread = np.hstack([np.ones((len(path), dynamics.nd)), cells.radii])[:, None]
        # What each disturbance and unknown, at its half-width, adds to the next state.
        self._pushes = self.slope[..., :n, dynamics.own :] * self.spread[..., None, :]
        disturbed = np.abs(self._pushes[..., : dynamics.nd]).sum(axis=-1)
        self.allowance = np.full(self.y.shape, LIMIT_ALLOWANCE)
        self.allowance[..., :n] = ALLOWANCE * (noise + disturbed) + ROUNDING
        self.rotation = np.tile(np.eye(self.y.shape[-1]), (path.shape[1], 1, 1))
        self.rotation[:, :n, :n] = self._principal_axes().swapaxes(1, 2)

    def step(self, margin: float = 1.0) -> Step:
        """Return each cell's step at each stage. The second-order terms count `margin` times."""
        dynamics = self.dynamics
        cells, stages, outputs = self.y.shape
        n = dynamics.n
        nd = dynamics.nd
        own = dynamics.own
        feedback = self._to_z()

        flat = self.curvature.reshape(cells, stages, outputs, -1)
        hessians = margin * (self.rotation @ flat).reshape(self.curvature.shape)
        hessians[..., own:, :] *= self.spread[..., None, :, None]

        # The terms δp × e are linear in e, so they keep how the feedback offsets the state.
        cross_terms = hessians[:, :, :n, own + nd :, :own].reshape(cells, stages, -1, own)
        limit_slopes = self.slope[..., n:, :own]
        further_rows = np.concatenate([limit_slopes, cross_terms], axis=2) @ feedback[:, :own]
        rows_of_z = np.broadcast_to(feedback, (cells, *feedback.shape))
        rows = np.concatenate([rows_of_z, further_rows], axis=2)

        sizes = np.abs(hessians)
        linear = np.zeros((cells, stages, outputs, rows.shape[2]))
        linear[..., :own] = sizes[..., own : own + nd, :own].sum(axis=-2)
        first_cross_term = dynamics.nz + dynamics.ng
        linear[..., :n, first_cross_term:] = np.repeat(np.eye(n), dynamics.n_unknowns, axis=1)
        constant = (sizes[..., own:, own:].sum(axis=-2) * self.spread[..., None, :]).sum(axis=-1)

        is_fresh = np.append(np.ones(nd, bool), dynamics.equations.changes)
        noise_box = (self._noise + self.allowance[..., :n])[..., None] * np.eye(n)
        fresh = np.concatenate([self._pushes[..., is_fresh], noise_box], axis=-1)
        axes = np.broadcast_to(self.rotation[:, :n, :n].swapaxes(1, 2), noise_box.shape)
        step = Step(
            closed=dynamics.transition(self.slope) @ feedback,
            persistent=self._padded(self._pushes[..., ~is_fresh]),
            fresh=self._padded(fresh),
            axes=self._padded(axes),
            rows=rows,
            quadratic=sizes[..., :own, :own] / 2,
            linear=linear,
            constant=constant / 2,
        )
        return step if self._feedback is None else self._with_estimate(step, self._feedback)

    def drift(self) -> Array:
        """Return how far the path would move in one step if a stage were held, as e is laid out."""
        of_x = self.dynamics.drift(self.path, self.y)
        if self._feedback is None:
            return of_x
        of_estimate = self._feedback.drift(self.path, after=self.y[..., : self.dynamics.n])
        return np.concatenate([of_estimate, of_x], axis=2)

    def start(self) -> Array:
        """Return the columns of e at first, shape (cells, ne, columns). Those for δp lead."""
        dynamics = self.dynamics
        constants = np.count_nonzero(~dynamics.equations.changes)
        of_s = np.zeros((dynamics.n, 0)) if self._feedback is None else self._feedback.start
        columns = np.pad(of_s, [(self.estimated, dynamics.nx - dynamics.n), (constants, 0)])
        return np.tile(columns, (len(self.path), 1, 1))

    def _to_z(self) -> Array:
        """Return what takes e to the departure of z = (x, u), shape (stages, nz, ne)."""
        nx = self.dynamics.nx
        estimated = self.estimated
        to_x = np.eye(nx, estimated + nx, estimated)
        # The feedback sees the estimate, if there is one, in the place of s.
        seen = to_x.copy()
        seen[:estimated] = np.eye(estimated, estimated + nx)
        return np.concatenate([np.tile(to_x, (len(self._gains), 1, 1)), self._gains @ seen], axis=1)

    def _with_estimate(self, step: Step, feedback: OutputFeedback) -> Step:
        """Put in front the rows of δŝ+ = Φ δẑ + Λ δs+ + N ν, in a step that has those of δx+."""
        n = self.dynamics.n
        cells, stages, nx, size = step.closed.shape
        prediction, correction, noise = feedback.estimator

        def shared(terms: Array) -> Array:
            return np.concatenate([correction @ terms[:, :, :n], terms], axis=2)

        to_estimate = np.eye(n, size)
        to_believed = self._to_z()
        to_believed[:, :n] = to_estimate
        closed = shared(step.closed)
        closed[:, :, :n] += prediction @ to_believed
        sensed = np.tile(np.pad(noise, [(0, 0), (0, nx), (0, 0)]), (cells, 1, 1, 1))
        in_front = [(0, 0), (0, 0), (0, 0), (n, 0)]
        return replace(
            step,
            closed=closed,
            persistent=shared(step.persistent),
            fresh=np.concatenate([shared(step.fresh), sensed], axis=3),
            axes=shared(step.axes),
            rows=np.concatenate([np.tile(to_estimate, (cells, stages, 1, 1)), step.rows], axis=2),
            quadratic=np.pad(step.quadratic, [*in_front, (n, 0)]),
            linear=np.pad(step.linear, in_front),
        )

    def _principal_axes(self) -> Array:
        """Return an orthonormal basis for each stage, shape (stages, n, n). Any would be sound."""
        n = self.dynamics.n
        cells, stages, _ = self.y.shape
        typical = np.full(self.dynamics.own, TYPICAL_RADIUS)
        radii = np.append(typical, self.spread.max(axis=(0, 1)))
        terms = self.curvature[:, :, :n] * np.outer(radii, radii)
        terms = terms.reshape(cells, stages, n, -1)
        # Where the Hessians vanish, what is left acts as the inputs and the disturbances do.
        forces = FORCE_SHARE * self.slope[:, :, :n, n:] * radii[n:]
        scatter = terms @ terms.swapaxes(2, 3) + forces @ forces.swapaxes(2, 3)
        return np.linalg.eigh(scatter.sum(axis=0))[1]

    def _padded(self, columns: Array) -> Array:
        """Add the rows of the pending inputs, which nothing disturbs."""
        pending = self.dynamics.nx - self.dynamics.n
        return np.pad(columns, [(0, 0), (0, 0), (0, pending), (0, 0)]) if pending else columns
