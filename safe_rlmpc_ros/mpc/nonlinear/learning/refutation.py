"""Whether any disturbances and unknowns explain one transition, decided by branch and bound.

A search that finds none proves nothing. So their ranges are cut into boxes, and a box is dropped
once rigorous bounds show that all of it leaves a residual outside W.
"""

import math
import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.model.dynamics import Dynamics

# After this much work a transition is undecided, even if there is no deadline.
LEVELS = 14
MOST_BOXES = 512
# Each level cuts the boxes that are left into about this many in all, and none into more pieces.
BOXES = 64
MOST_PIECES = 8
# Beyond this, squares would overflow. It also stands for an error that has no bound.
HUGE = 1e100


@dataclass(frozen=True, eq=False)
class Sets:
    """In scales: (d, p) is between `lower` and `upper`, and W is normals w <= offsets.

    Each offset includes its entry of `rounding`, so that a w right on a side of W is not lost.
    """

    lower: Array
    upper: Array
    normals: Array
    offsets: Array
    rounding: Array


class Finding(NamedTuple):
    """The best residual that was found, in scales. If it neither fits nor is refuted, time ran out.

    Attributes:
        residual: w, shape (n,).
        fits: Whether it is in W.
        is_refuted: Whether it is proved that none is.
    """

    residual: Array
    fits: bool
    is_refuted: bool = False


class Refutation:
    """One transition, from z' = `before` to the state `after`. Both are in scales.

    Args:
        unit: The size of W along each state, shape (n,).
    """

    def __init__(
        self, dynamics: Dynamics, before: Array, after: Array, sets: Sets, unit: Array
    ) -> None:
        self._dynamics = dynamics
        self._before = before
        self._after = after
        self._sets = sets
        # With these, an excess of 1 is about the size of W.
        sizes = np.abs(sets.normals) @ unit
        self._normals = sets.normals / sizes[:, None]
        self._offsets = sets.offsets / sizes
        self._aims = (sets.offsets - sets.rounding) / sizes
        # Each row weighs W's sides. No weight is negative, so every w in W obeys their sum.
        self._weights = np.eye(len(sizes))

    def decide(self, residual: Array, deadline: float = math.inf) -> Finding:
        """Return an explanation, or the proof that there is none.

        Args:
            residual: The best that is known so far.
            deadline: On `time.perf_counter`. No further level begins after it.
        """
        centres = (self._sets.upper + self._sets.lower)[None] / 2
        radii = (self._sets.upper - self._sets.lower) / 2
        with np.errstate(all="ignore"):
            for _ in range(LEVELS):
                boxes = self._bounded(centres, radii)
                best = int(self._least_excess(boxes, 0.0).argmin())
                found = self._searched(centres[best], radii, boxes.take(best))
                if self._excess(found) < self._excess(residual):
                    residual = found
                if self._excess(residual) <= 0:
                    return Finding(residual, fits=True)
                centres = centres[~self._is_refuted(boxes)]
                if not len(centres):
                    return Finding(residual, fits=False, is_refuted=True)
                is_late = time.perf_counter() > deadline
                if is_late or 2 * len(centres) > MOST_BOXES or not radii.any():
                    break
                centres, radii = self._cut(centres, radii)
        return Finding(residual, fits=False)

    def _arguments(self, values: Array, first: Array) -> Array:
        """Return rows of v or of its radii, from those of (d, p) and the entries of z'."""
        return np.hstack([np.tile(first, (len(values), 1)), values])

    def _bounded(self, centres: Array, radii: Array) -> "_Boxes":
        n = len(self._after)
        own = len(self._before)
        v = self._arguments(centres, self._before)
        y, slope = self._dynamics.tangent(v)
        enclosure = self._dynamics.enclosure(v, np.append(np.zeros(own), radii))
        return _Boxes(
            miss=self._after - y[:, :n],
            pushes=slope[:, :n, own:] * radii,
            nonlinear=enclosure.nonlinear[:, :n],
            least=self._after - enclosure.high[:, :n],
            most=self._after - enclosure.low[:, :n],
        )

    def _excess(self, residual: Array) -> float:
        excess = (self._normals @ residual - self._offsets).max()
        return float(excess) if np.isfinite(excess) else np.inf

    def _least_excess(self, boxes: "_Boxes", nonlinear: Array | float) -> Array:
        """Bound from below how far outside W each box's w is, if the tangent is off by so much."""
        directions = self._weights @ self._normals
        excess = boxes.miss @ directions.T - self._weights @ self._offsets
        excess -= np.abs(directions @ boxes.pushes).sum(axis=2)
        excess -= np.broadcast_to(nonlinear, boxes.miss.shape) @ np.abs(directions.T)
        return np.where(np.isnan(excess), -np.inf, excess).max(axis=1)

    def _is_refuted(self, boxes: "_Boxes") -> Array:
        """Say which boxes hold no explanation, by their tangents or by their plain intervals."""
        ends = np.where(self._normals > 0, boxes.least[:, None], boxes.most[:, None])
        least = np.where(self._normals != 0, self._normals * ends, 0.0).sum(axis=2)
        return (self._least_excess(boxes, boxes.nonlinear) > 0) | (least > self._offsets).any(
            axis=1
        )

    def _searched(self, centre: Array, radii: Array, box: "_Boxes") -> Array:
        """Return the true residual where a box's tangent comes nearest to W.

        The excesses that remain there weigh W's sides into the direction that refutes it best.
        """
        sides = len(self._offsets)
        count = len(radii)
        effects = self._normals @ box.pushes
        excess = self._normals @ box.miss - self._aims
        if not np.abs(effects).sum() + np.abs(excess).sum() < HUGE:
            return box.miss
        # The variables are the move within ±1, and the room that each side then has to spare.
        matrix = np.hstack([effects, -np.eye(sides)])
        lower = np.append(-np.ones(count), np.zeros(sides))
        upper = np.append(np.ones(count), np.full(sides, np.inf))
        try:
            solution = lsq_linear(matrix, excess, (lower, upper), method="bvls", tol=1e-14).x
        except np.linalg.LinAlgError:
            return box.miss
        weights = np.maximum(excess - matrix @ solution, 0.0)
        if weights.any():
            self._weights = np.vstack([self._weights, weights / weights.sum()])
        point = centre + radii * solution[:count].clip(-1, 1)
        return self._after - self._dynamics.value(np.append(self._before, point))[: len(box.miss)]

    def _cut(self, centres: Array, radii: Array) -> tuple[Array, Array]:
        """Cut all boxes along one entry of (d, p), and return the new centres and radii."""
        is_cut = np.arange(len(radii)) == self._most_to_blame(centres[len(centres) // 2], radii)
        pieces = min(max(BOXES // len(centres), 2), MOST_PIECES)
        shares = (2 * np.arange(pieces) + 1) / pieces - 1
        centres = centres[:, None] + np.outer(shares, radii * is_cut)
        return centres.reshape(-1, len(radii)), np.where(is_cut, radii / pieces, radii)

    def _most_to_blame(self, centre: Array, radii: Array) -> int:
        """Return the entry whose width adds most to the tangent's error, alone or with others."""
        alone = np.diag(radii)
        boxes = self._arguments(np.vstack([alone, radii - alone]), np.zeros_like(self._before))
        enclosure = self._dynamics.enclosure(np.append(self._before, centre), boxes)
        errors = enclosure.nonlinear[:, : len(self._after)] @ np.abs(self._normals).sum(axis=0)
        own_error, others_error = np.split(np.fmin(errors, HUGE), 2)
        blame = own_error + (others_error.max() - others_error)
        # Of entries that are about equally to blame, as in a product, the widest is cut.
        return int((radii * (blame >= blame.max() / 2)).argmax())


class _Boxes(NamedTuple):
    """The residual within each box, as miss - pushes ξ ± nonlinear with ξ within ±1.

    Attributes:
        miss: The residual at each box's centre, shape (boxes, n).
        nonlinear: A bound on what the linear terms leave out, shape (boxes, n).
        pushes: Shape (boxes, n, nd + np).
        least: The lower end of the residual's plain interval, shape (boxes, n).
        most: Its upper end.
    """

    miss: Array
    pushes: Array
    nonlinear: Array
    least: Array
    most: Array

    def take(self, index: int) -> "_Boxes":
        """Return one of the boxes."""
        return _Boxes(*(terms[index] for terms in self))
