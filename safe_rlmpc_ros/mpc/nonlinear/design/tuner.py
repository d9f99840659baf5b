"""Scores a choice by its tubes at the steady states, and improves its weights.

Weights are on (s, u). *Levels* are indices into `COUNTS`, one for each unknown.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.model.cells import Cells
from safe_rlmpc_ros.mpc.nonlinear.model.dynamics import Dynamics
from safe_rlmpc_ros.mpc.nonlinear.plan import riccati_gains
from safe_rlmpc_ros.mpc.nonlinear.verification.extent import Extent
from safe_rlmpc_ros.mpc.nonlinear.verification.verifier import Verifier
from safe_rlmpc_ros.progress import ProgressBar

COUNTS = (1, 2, 3, 4, 6, 8, 12, 16)
# The second-order terms count this many times, since a plan in motion has a larger tube.
HEADROOM = 1.3
UNBOUNDED = 10.0
WORTHWHILE = 0.98
MOVES = 3
# A limit that is nearer than this to a point is one that the plan can back away from.
LEAST_ROOM = 0.25
EVERY_POINT = slice(None)


@dataclass(frozen=True, eq=False)
class Tuner:
    """Judges at some steady states, for one set of ranges.

    Attributes:
        dynamics: The equations.
        points: The steady states, shape (points, nz).
        transitions: [A B] at each, shape (points, nx, nz).
        ranges: The least and the greatest value of each unknown, shape (2, unknowns).
        verifier_for: Returns the verifier for some cells.
        bar: Is kept alive while tubes are found.
        headroom: How many times the second-order terms count.
    """

    dynamics: Dynamics
    points: Array
    transitions: Array
    ranges: Array
    verifier_for: Callable[[Cells], Verifier]
    bar: ProgressBar
    headroom: float = HEADROOM

    def tuned(self, weights: Array, levels: Array, factor: float) -> Array:
        """Move each weight in turn by `factor`, for as long as that pays."""
        chosen = self.hardest(weights, levels)
        best = self.score(weights, levels, chosen)
        for unit in np.eye(len(weights)):
            start = weights
            for move in (factor**unit, factor**-unit):
                for _ in range(MOVES):
                    score = self.score(weights * move, levels, chosen)
                    if not score < WORTHWHILE * best:
                        break
                    weights = weights * move
                    best = score
                if weights is not start:
                    break
        return weights

    def well_tuned(self, weights: Array, levels: Array) -> Array:
        """Tune in long moves, and then in short ones."""
        return self.tuned(self.tuned(weights, levels, 10.0), levels, 3.0)

    def hardest(self, weights: Array, levels: Array) -> Array:
        """Return a few points that stand for all: the worst, and the worst that has a tube."""
        sizes = self.sizes(weights, levels)
        order = np.argsort(sizes)
        bounded = int((sizes < UNBOUNDED).sum())
        return np.unique(order[[max(bounded - 1, 0), min(bounded, len(order) - 1), -1]])

    def score(self, weights: Array, levels: Array, chosen: Array | slice = EVERY_POINT) -> float:
        """Return the mean of the `sizes`."""
        return float(self.sizes(weights, levels, chosen).mean())

    def sizes(self, weights: Array, levels: Array, chosen: Array | slice = EVERY_POINT) -> Array:
        """Return the size of each tube. One that is not bounded counts for `UNBOUNDED` or more."""
        self.bar.update(0)
        dynamics = self.dynamics
        points = self.points[chosen]
        low, high = self.ranges
        cells = Cells.outermost(dynamics, low, high, np.take(COUNTS, levels))
        with suppress(np.linalg.LinAlgError):
            gains = resting_gains(self.transitions[chosen], on_z(dynamics, weights))
            tube = self.verifier_for(cells).at_rest(points, gains, self.headroom)
            if tube is not None:
                taken = np.minimum(shares(dynamics, points, tube), 1e6)
                # It is worth much to keep any one limit from being used up.
                sizes = np.linalg.norm(taken, axis=1) * (1 + np.minimum(taken.max(axis=1), 2) ** 4)
                lost = UNBOUNDED * (1 + np.log1p(sizes))
                return np.where(tube.is_bounded, UNBOUNDED * sizes / (UNBOUNDED + sizes), lost)
        return np.full(len(points), 100 * UNBOUNDED)


def shares(dynamics: Dynamics, points: Array, tube: Extent) -> Array:
    """Return the share of each limit's room that `tube` takes at each point, (points, nz + ng)."""
    upper, lower = dynamics.outer_bounds
    nx = dynamics.nx
    nz = dynamics.nz
    taken = np.where(np.isfinite(upper) | np.isfinite(lower), 0.5, 0.05) * np.subtract(*tube.boxes)
    inputs = points[:, nx:]
    rooms = np.maximum([upper[nx:nz] - inputs, inputs - lower[nx:nz]], LEAST_ROOM)
    used = (np.abs(tube.boxes[:, :, nx:nz] - inputs) / rooms).max(axis=0)
    taken[:, nx:nz] = np.maximum(taken[:, nx:nz], used)
    return taken


def on_z(dynamics: Dynamics, weights: Array) -> Array:
    """Put in the pending inputs, which cost nothing."""
    return np.insert(weights, dynamics.n, np.zeros(dynamics.nx - dynamics.n))


def resting_gains(transitions: Array, weights: Array) -> Array:
    """Return the LQR's K at each steady state, for weights on z."""
    with np.errstate(all="ignore"):
        return np.array([riccati_gains(each[None], weights)[0] for each in transitions])
