"""Into how many cells a vehicle's unknowns are cut. This only guides the design.

At rest no unknown matters to a vehicle, so the tubes there cannot tell. Those around some brisk
journeys do: a range as wide as a lag of 0.1 to 0.5 s leaves them no bound unless it is cut.
"""

import math
from collections.abc import Callable

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.endings.ending import Ending
from safe_rlmpc_ros.mpc.nonlinear.model.cells import Cells
from safe_rlmpc_ros.mpc.nonlinear.plan import Plan, tube_gains

# So many of the ending's manoeuvres are the journeys.
JOURNEYS = 4
# They are driven with the first of these shares of their inputs that leaves the finest cells tubes.
PACES = (1.0, 0.5, 0.25, 0.1)
# Each range starts with this many cells, which are halved. No more than `MOST_CELLS` are left.
FINEST = 8
MOST_CELLS = 16
# Fewer cells are quicker, and are worth a tube this many times as wide.
PRICE_OF_FEWER_CELLS = 2.0
# In scales. A tube that has no bound counts as this wide.
UNBOUNDED = 1.0

# From cells and a plan to the boxes of its tube, shape (2, stages, nz + ng), if it has a bound.
TubeFinder = Callable[[Cells, Plan], Array | None]


def counts_for_journeys(ending: Ending, start: Array, weights: Array, find: TubeFinder) -> Array:
    """Return the fewest cells for each unknown that leave the journeys' tubes about as narrow.

    Args:
        ending: It draws the journeys.
        start: The steady z where they begin, shape (nz,).
        weights: For the tube's feedback, shape (nz,).
        find: Bounds a plan's tube from its own first point.
    """
    dynamics = ending.dynamics
    equations = dynamics.equations
    whole = np.ones(dynamics.n_unknowns, dtype=int)
    counts = np.where(~equations.changes & (equations.high > equations.low), FINEST, whole)
    if (counts == whole).all():
        return whole

    def widths(counts: Array, journeys: list[Plan]) -> Array:
        cells = Cells.outermost(dynamics, equations.low, equations.high, counts)
        return np.array([_width(find(cells, plan), dynamics.n) for plan in journeys])

    for pace in PACES:
        journeys = _journeys(ending, start, weights, pace)
        finest = widths(counts, journeys)
        if (finest < UNBOUNDED).all():
            break
    widest = PRICE_OF_FEWER_CELLS * finest.sum()
    if widths(whole, journeys).sum() <= widest:
        return whole
    halvings = 1 + np.eye(len(counts), dtype=int)
    while (counts > 1).any():
        options = [counts // halving for halving in halvings[counts > 1]]
        totals = [widths(option, journeys).sum() for option in options]
        if min(totals) > widest and math.prod(counts) <= MOST_CELLS:
            break
        counts = options[int(np.argmin(totals))]
    return counts


def _journeys(ending: Ending, start: Array, weights: Array, pace: float) -> list[Plan]:
    """Return those of the ending's manoeuvres that go furthest, with the tube's feedback."""
    dynamics = ending.dynamics
    nx = dynamics.nx
    free = range(dynamics.stages - ending.stop_stages)
    standing = Plan.holding(start, np.zeros((dynamics.m, nx)), dynamics.stages)
    input_bounds = dynamics.outer_bounds[:, nx : dynamics.nz]
    inputs = ending.manoeuvres(standing, free, input_bounds, seed=0)
    if inputs is None:
        return []
    points = np.tile(standing.points, (len(inputs), 1, 1))
    points[..., nx:] += pace * (inputs - start[nx:])
    middle = np.zeros(dynamics.n_unknowns)
    paths = dynamics.rollout(start[:nx], points, standing.gains, middle)
    paths = paths[np.isfinite(paths).all(axis=(1, 2))]
    distances = np.abs(paths[:, -1] - start).sum(axis=1)
    journeys = []
    for path in paths[np.argsort(-distances)[:JOURNEYS]]:
        gains = tube_gains(dynamics, path, middle, weights, ending.stop_stages)
        journeys.append(ending.closed(Plan(path, gains), free.stop))
    return journeys


def _width(boxes: Array | None, n: int) -> float:
    """Return the mean width of a tube's states."""
    if boxes is None:
        return UNBOUNDED
    return min(float(np.subtract(*boxes)[:, :n].mean()), UNBOUNDED)
