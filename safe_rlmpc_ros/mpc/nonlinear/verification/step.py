"""How a departure e from a path grows in one step of a policy, to second order.

    e+ = A e + F_p δp + G ξ + U diag(ρ) ξ',   with every entry of δp, ξ and ξ' within ±1

A is the closed loop. δp stays the same from step to step. G has the disturbances, the unknowns
that change, and W. ρ bounds the second-order terms along the axes U.

If the state is measured, e is δx. With output feedback it is (δŝ, δx). The estimate is linear in
the next state, so its rows share the columns of that state, and G has the sensors' noise too.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.constants import SMALL_CROSSING, SMALL_PRODUCT
from safe_rlmpc_ros.mpc.nonlinear.verification.expansion import Expansion
from safe_rlmpc_ros.mpc.nonlinear.verification.output_feedback import Estimator


@dataclass(eq=False)
class Step:
    """The terms of the step. Each has the leading axes (cells, stages) before the shape given.

    With r as the radii of `rows` · e, the second-order terms of each entry of y are at most
    r' `quadratic` r + `linear` r + `constant`, and the `products`.

    Attributes:
        closed: A, shape (ne, ne), where ne is the size of e.
        persistent: F_p, shape (ne, unknowns that are constant).
        fresh: G's columns, shape (ne, columns).
        fresh_sizes: How many times each counts, shape (columns,). W's hold the allowance too.
        axes: U, shape (ne, n).
        rows: The linear functions of e whose radii are needed, shape (rows, ne). They are the
            entries of e, then of u, then each g to first order, then the terms δp × e.
        quadratic: For the terms e × e, on the first few rows. Shape (n + ng, few, few).
        linear: For the terms ξ × e and δp × e, shape (n + ng, rows).
        constant: For the terms in ξ and δp alone, shape (n + ng,).
        products: The size of z', if the rows end with the terms z_i × e, by axis and then by i.
            Each such row counts as many times as z_i's radius.
    """

    closed: Array
    persistent: Array
    fresh: Array
    fresh_sizes: Array
    axes: Array
    rows: Array
    quadratic: Array
    linear: Array
    constant: Array
    products: int = 0

    def take(self, index: Any) -> Step:
        """Return each term at an index into the leading axes."""
        taken = {name: terms[index] for name, terms in vars(self).items() if name != "products"}
        return replace(self, **taken)

    def remainder(self, radii: Array) -> Array:
        """Return ρ, then the same bound for each g, from `radii` of shape (..., rows)."""
        of_z = radii[..., : self.quadratic.shape[-1], None]
        half_product = (self.quadratic @ of_z[..., None, :, :])[..., 0]
        total = (half_product @ of_z + self.linear @ radii[..., None])[..., 0] + self.constant
        if self.products:
            n = self.axes.shape[-1]
            of_rows = radii[..., -n * self.products :].reshape(*radii.shape[:-1], n, self.products)
            total[..., :n] += (of_rows @ of_z[..., -self.products :, :])[..., 0]
        return total


def step_of(expansion: Expansion, margin: float = 1.0) -> Step:
    """Return each cell's step at each stage. The second-order terms count `margin` times."""
    dynamics = expansion.dynamics
    cells, stages, outputs = expansion.y.shape
    n = dynamics.n
    nd = dynamics.nd
    own = dynamics.own
    feedback = _to_z(expansion)

    flat = expansion.curvature.reshape(cells, stages, outputs, -1)
    hessians = margin * (expansion.rotation @ flat).reshape(expansion.curvature.shape)
    hessians[..., own:, :] *= expansion.spread[..., None, :, None]

    # The terms δp × e are linear in e, so they keep how the feedback offsets the state.
    cross_terms = hessians[:, :, :n, own + nd :, :own].reshape(cells, stages, -1, own)
    # One that is small gets no row, which saves time, and counts with the terms ξ × e.
    is_watched = np.abs(cross_terms).sum(axis=3, keepdims=True) > SMALL_CROSSING
    unwatched = np.abs(cross_terms * ~is_watched).reshape(cells, stages, n, -1, own).sum(axis=3)
    cross_terms = cross_terms * is_watched
    limit_slopes = expansion.slope[..., n:, :own]
    further_rows = np.concatenate([limit_slopes, cross_terms], axis=2) @ feedback[:, :own]
    rows_of_z = np.broadcast_to(feedback, (cells, *feedback.shape))
    rows = np.concatenate([rows_of_z, further_rows], axis=2)

    sizes = np.abs(hessians)
    linear = np.zeros((cells, stages, outputs, rows.shape[2]))
    linear[..., :own] = sizes[..., own : own + nd, :own].sum(axis=-2)
    linear[..., :n, :own] += unwatched
    first_cross_term = dynamics.nz + dynamics.ng
    linear[..., :n, first_cross_term:] = np.repeat(np.eye(n), dynamics.n_unknowns, axis=1)
    constant = (sizes[..., own:, own:].sum(axis=-2) * expansion.spread[..., None, :]).sum(axis=-1)

    is_fresh = np.append(np.ones(nd, bool), dynamics.equations.changes)
    noise_box = np.tile(np.eye(n), (cells, stages, 1, 1))
    noise_sizes = expansion.noise + expansion.allowance[..., :n]
    fresh = np.concatenate([expansion.pushes[..., is_fresh], noise_box], axis=-1)
    axes = np.broadcast_to(expansion.rotation[:, :n, :n].swapaxes(1, 2), noise_box.shape)
    step = Step(
        closed=dynamics.transition(expansion.slope) @ feedback,
        persistent=_padded(expansion, expansion.pushes[..., ~is_fresh]),
        fresh=_padded(expansion, fresh),
        fresh_sizes=np.concatenate([np.ones((cells, stages, is_fresh.sum())), noise_sizes], axis=2),
        axes=_padded(expansion, axes),
        rows=rows,
        quadratic=sizes[..., :own, :own] / 2,
        linear=linear,
        constant=constant / 2,
    )
    if expansion.feedback is None:
        return step
    step = _with_products(expansion, step, hessians[:, :, :n, :own, :own])
    return _with_estimate(expansion, step, expansion.feedback.estimator)


def drift_of(expansion: Expansion) -> Array:
    """Return how far the path would move in one step if a stage were held, as e is laid out."""
    of_x = expansion.dynamics.drift(expansion.path, expansion.y)
    if expansion.feedback is None:
        return of_x
    of_estimate = expansion.feedback.drift(
        expansion.path, after=expansion.y[..., : expansion.dynamics.n]
    )
    return np.concatenate([of_estimate, of_x], axis=2)


def start_of(expansion: Expansion) -> Array:
    """Return the columns of e at first, shape (cells, ne, columns). Those for δp lead."""
    dynamics = expansion.dynamics
    constants = int(np.count_nonzero(~dynamics.equations.changes))
    of_s = np.zeros((dynamics.n, 0)) if expansion.feedback is None else expansion.feedback.start
    columns = np.pad(of_s, [(expansion.estimated, dynamics.nx - dynamics.n), (constants, 0)])
    return np.tile(columns, (len(expansion.path), 1, 1))


def _to_z(expansion: Expansion) -> Array:
    """Return what takes e to the departure of z = (x, u), shape (stages, nz, ne)."""
    nx = expansion.dynamics.nx
    estimated = expansion.estimated
    to_x = np.eye(nx, estimated + nx, estimated)
    # The feedback sees the estimate, if there is one, in the place of s.
    seen = to_x.copy()
    seen[:estimated] = np.eye(estimated, estimated + nx)
    return np.concatenate(
        [np.tile(to_x, (len(expansion.gains), 1, 1)), expansion.gains @ seen], axis=1
    )


def _with_products(expansion: Expansion, step: Step, hessians: Array) -> Step:
    """Bound the large terms e × e by rows, given their Hessians, (cells, stages, n, own, own).

    z'Hz / 2 is the sum of each z_i times a linear function of z, whose entries largely cancel. That
    takes time, and is worth it where the estimate's error makes the tube wide.
    """
    cells, stages, n, own, _ = hessians.shape
    triangle = np.triu(hessians) * (1 - np.eye(own) / 2)
    is_watched = np.abs(triangle).sum(axis=4, keepdims=True) > SMALL_PRODUCT
    rows = (triangle * is_watched).reshape(cells, stages, -1, own) @ _to_z(expansion)[:, :own]
    quadratic = step.quadratic.copy()
    quadratic[:, :, :n] = np.abs(triangle * ~is_watched)
    return replace(
        step,
        rows=np.concatenate([step.rows, rows], axis=2),
        quadratic=quadratic,
        linear=np.pad(step.linear, [(0, 0), (0, 0), (0, 0), (0, n * own)]),
        products=own,
    )


def _with_estimate(expansion: Expansion, step: Step, estimator: Estimator) -> Step:
    """Put in front the rows of δŝ+ = Φ δẑ + Λ δs+ + N ν, in a step that has those of δx+."""
    n = expansion.dynamics.n
    cells, stages, nx, size = step.closed.shape
    prediction, correction, noise = estimator

    def shared(terms: Array) -> Array:
        return np.concatenate([correction @ terms[:, :, :n], terms], axis=2)

    to_estimate = np.eye(n, size)
    to_believed = _to_z(expansion)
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
        fresh_sizes=np.concatenate([step.fresh_sizes, np.ones(sensed[:, :, 0].shape)], axis=2),
        axes=shared(step.axes),
        rows=np.concatenate([np.tile(to_estimate, (cells, stages, 1, 1)), step.rows], axis=2),
        quadratic=np.pad(step.quadratic, [*in_front, (n, 0)]),
        linear=np.pad(step.linear, in_front),
    )


def _padded(expansion: Expansion, columns: Array) -> Array:
    """Add the rows of the pending inputs, which nothing disturbs."""
    pending = expansion.dynamics.nx - expansion.dynamics.n
    return np.pad(columns, [(0, 0), (0, 0), (0, pending), (0, 0)]) if pending else columns
