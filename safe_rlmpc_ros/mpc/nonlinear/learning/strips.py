"""What transitions prove about the unknowns within a cell.

Along any direction c, a transition confines p to a strip, since all else in it is bounded:

    |c'(s+ - F) - c'F_p δp| <= |c'F_d| 1 + |c|' (w + N)

F and its slopes are taken at the cell's centre. N bounds all that this tangent leaves out, over
the whole cell and all disturbances.
"""

from typing import NamedTuple

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.learning.estimator import Batch
from safe_rlmpc_ros.mpc.nonlinear.constants import DIVERGED
from safe_rlmpc_ros.mpc.nonlinear.model.cells import Cells
from safe_rlmpc_ros.mpc.nonlinear.model.dynamics import Dynamics

# In scales. W is never taken to be smaller than this, which covers rounding.
LEAST_NOISE = 1e-9
# Below this share of W, N is too small for finer cells to be worth their time.
NEARLY_LINEAR = 0.5
# Keeps the matrices of the least squares from being singular, as a share of their size.
RIDGE = 1e-13
# For a row of length 1, a bound this far out holds everywhere in a cell, or nowhere.
BEYOND_THE_CELL = 2.0


class Strips(NamedTuple):
    """rows δp <= bounds, for δp within ±1. A bound below -1 refutes the whole cell.

    Attributes:
        rows: Each has magnitudes that sum to at most 1. Shape (cells, strips, np).
        bounds: Shape (cells, strips).
        is_nearly_linear: Whether N is small in all cells.
    """

    rows: Array
    bounds: Array
    is_nearly_linear: bool


class Transitions:
    """A batch in scales, with the bounds on each transition's disturbances.

    The arguments are those of `consistent_ranges`.
    """

    def __init__(
        self, dynamics: Dynamics, batch: Batch, low: Array, high: Array, noise: Array
    ) -> None:
        self.dynamics = dynamics
        n = dynamics.n
        own = dynamics.own
        nd = dynamics.nd
        z = np.hstack([batch.states, batch.actions])
        self._after = batch.next_states[:, :n] / dynamics.scale[:n]
        # The proof needs no inflation. It keeps the truth in even if the bounds are a little off.
        inflation = 1 + dynamics.problem.noise.margin
        self._noise = inflation * noise + LEAST_NOISE
        self._v = dynamics.arguments(z / dynamics.scale, np.zeros(dynamics.n_unknowns))
        self._radii = np.zeros_like(self._v)
        self._radii[:, own : own + nd] = inflation
        if dynamics.switch_values is not None:
            middle, half = dynamics.switch_values.during(
                z, low, high, self._noise * dynamics.scale[:n]
            )
            first = own + len(dynamics.equations.disturbances)
            self._v[:, first : first + middle.shape[1]] = middle
            self._radii[:, first : first + half.shape[1]] = half

    def strips(self, cells: Cells) -> Strips:
        """Return all the transitions' strips in each cell."""
        dynamics = self.dynamics
        count = len(cells.centres)
        n = dynamics.n
        own = dynamics.own
        v = np.tile(self._v, (count, 1, 1))
        radii = np.tile(self._radii, (count, 1, 1))
        v[..., own + dynamics.nd :] = cells.centres[:, None]
        radii[..., own + dynamics.nd :] = cells.radii[:, None]
        with np.errstate(all="ignore"):
            y, slope = dynamics.tangent(v)
            enclosure = dynamics.enclosure(v, radii)
            miss = self._after - y[..., :n]
            pushes = slope[..., :n, own:] * radii[..., None, own:]
            nonlinear = enclosure.nonlinear[..., :n]
            # Where the tangent has no bound, only the plain interval below can tell anything.
            is_known = nonlinear + np.abs(miss) + np.abs(pushes).sum(axis=3) < DIVERGED**6
            rows, bounds = self._along_directions(miss, pushes, nonlinear, is_known)
        is_below = self._after + self._noise < enclosure.low[..., :n]
        is_above = self._after - self._noise > enclosure.high[..., :n]
        bounds[(is_below | is_above).any(axis=(1, 2))] = -BEYOND_THE_CELL
        return Strips(rows, bounds, bool((nonlinear < NEARLY_LINEAR * self._noise).all()))

    def _along_directions(
        self, miss: Array, pushes: Array, nonlinear: Array, is_known: Array
    ) -> tuple[Array, Array]:
        """Return the rows and the bounds of `Strips`. The leading axes are (cells, samples, n)."""
        dynamics = self.dynamics
        cells = len(miss)
        # An equation that is not known is taken out, as 0 = 0.
        miss = np.where(is_known, miss, 0.0)
        pushes = np.where(is_known[..., None], pushes, 0.0)
        box = (self._noise + np.where(is_known, nonlinear, 0.0))[..., None] * np.eye(dynamics.n)
        is_constant = ~dynamics.equations.changes
        effect = pushes[..., dynamics.nd :] * is_constant
        is_free = np.append(np.ones(dynamics.nd, dtype=bool), ~is_constant)
        others = np.concatenate([pushes[..., is_free], box], axis=3)

        directions = _directions(effect, others)
        rows = directions @ effect
        width = np.abs(directions @ others).sum(axis=3)
        seen = (directions @ miss[..., None])[..., 0]
        size = np.maximum(np.abs(rows).sum(axis=3), 1e-300)
        rows = np.nan_to_num(rows / size[..., None])
        upwards = (width + seen) / size
        downwards = (width - seen) / size
        bounds = np.concatenate([upwards, downwards], axis=2).reshape(cells, -1)
        bounds = np.nan_to_num(bounds, nan=BEYOND_THE_CELL).clip(-BEYOND_THE_CELL, BEYOND_THE_CELL)
        return np.concatenate([rows, -rows], axis=2).reshape(cells, -1, dynamics.n_unknowns), bounds


def _directions(effect: Array, others: Array) -> Array:
    """Return the directions in which p shows best, and the axes. Any others would be sound too.

    By generalised least squares, there is one for each unknown as if it were alone, and one that
    sets it apart from the others. The shape is (..., 2 np + n, n).
    """
    clearest = np.linalg.solve(_regular(others @ others.swapaxes(-1, -2)), effect).swapaxes(-1, -2)
    apart = np.linalg.solve(_regular(clearest @ effect), clearest)
    n = effect.shape[-2]
    axes = np.broadcast_to(np.eye(n), (*effect.shape[:-2], n, n))
    return np.concatenate([clearest, apart, axes], axis=-2)


def _regular(matrices: Array) -> Array:
    sizes = np.abs(matrices).sum(axis=(-2, -1), keepdims=True)
    return matrices + (RIDGE * sizes + 1e-100) * np.eye(matrices.shape[-1])
