"""Step 2: the equations to second order along each cell's path, and the axes U.

The second-order terms are bounded along their own principal axes, since a box along the states
would forget that a model's error acts like a force.
"""

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.constants import (
    ALLOWANCE,
    FORCE_SHARE,
    LIMIT_ALLOWANCE,
    ROUNDING,
    TYPICAL_RADIUS,
    UNKNOWNS_SHARE,
)
from safe_rlmpc_ros.mpc.nonlinear.model.cells import Cells
from safe_rlmpc_ros.mpc.nonlinear.model.dynamics import Dynamics
from safe_rlmpc_ros.mpc.nonlinear.verification.output_feedback import OutputFeedback


class Expansion:
    """The equations around one path for each cell.

    Args:
        dynamics: The equations.
        cells: The boxes of the unknowns.
        noise: The half-widths of a box around W, shape (n,).
        path: z, shape (cells, stages, nz).
        gains: K, shape (stages, m, nx).
        feedback: The estimator and its paths, unless the state is measured.
        is_guided: Whether the first two cells only choose the axes. No attribute then has them.

    Attributes:
        estimated: How many entries of e, and of `Step.rows`, come before those of z.
        v: The points of expansion, shape (cells, stages, nv).
        y: The equations there, shape (cells, stages, n + ng).
        slope: Their Jacobian, with one more axis of nv.
        curvature: Their Hessians, with two more.
        is_finite: Whether those three are. The attributes below exist only if so.
        spread: The half-widths of (d, p), shape (cells, 1, nd + unknowns).
        pushes: What each disturbance and unknown, at its half-width, adds to the next state. Shape
            (cells, stages, n, nd + unknowns).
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
        is_guided: bool = False,
    ) -> None:
        self.dynamics = dynamics
        self.path = path
        self.gains = gains
        self.noise = noise
        self.feedback = feedback
        n = dynamics.n
        self.estimated = 0 if feedback is None else n
        self.v = dynamics.arguments(path, cells.centres[:, None])
        self.y, self.slope, self.curvature = dynamics.expansion(self.v)
        self.is_finite = bool(np.isfinite(self.slope.sum() + self.curvature.sum() + self.y.sum()))
        if not self.is_finite:
            return
        self.spread = np.hstack([np.ones((len(path), dynamics.nd)), cells.radii])[:, None]
        self.pushes = self.slope[..., :n, dynamics.own :] * self.spread[..., None, :]
        disturbed = np.abs(self.pushes[..., : dynamics.nd]).sum(axis=-1)
        self.allowance = np.full(self.y.shape, LIMIT_ALLOWANCE)
        self.allowance[..., :n] = ALLOWANCE * (noise + disturbed) + ROUNDING
        self.rotation = np.tile(np.eye(self.y.shape[-1]), (path.shape[1], 1, 1))
        # Without guides, the first cell and the last choose for all.
        ends = [0, 1] if is_guided else [0, -1][: len(path)]
        self.rotation[:, :n, :n] = self._principal_axes(ends).swapaxes(1, 2)
        if is_guided:
            self._drop_guides()

    def _drop_guides(self) -> None:
        for name in ("path", "v", "y", "slope", "curvature", "spread", "pushes", "allowance"):
            setattr(self, name, getattr(self, name)[2:])
        if self.feedback is not None:
            self.feedback = self.feedback._replace(estimates=self.feedback.estimates[2:])

    def _principal_axes(self, ends: list[int]) -> Array:
        """Return some cells' axes for each stage, shape (stages, n, n). Any would be sound."""
        n = self.dynamics.n
        typical = np.full(self.dynamics.own, TYPICAL_RADIUS)
        radii = np.append(typical, self.spread[ends].max(axis=(0, 1)))
        if self.feedback is not None:
            radii[self.dynamics.own + self.dynamics.nd :] *= UNKNOWNS_SHARE
        terms = self.curvature[ends, :, :n] * np.outer(radii, radii)
        terms = terms.reshape(*terms.shape[:3], -1)
        # Where the Hessians vanish, what is left acts as the inputs and the disturbances do.
        forces = FORCE_SHARE * self.slope[ends, :, :n, n:] * radii[n:]
        scatter = terms @ terms.swapaxes(2, 3) + forces @ forces.swapaxes(2, 3)
        return np.linalg.eigh(scatter.sum(axis=0))[1]
