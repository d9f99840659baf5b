"""Which values a switch such as dry friction can have taken during a sample.

It is known only while the plant provably stays to one side of it. At rest, a sign may be anywhere
within ±1, since the plant can stick.
"""

import math

import casadi
import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.enclosure.graph import normalised
from safe_rlmpc_ros.mpc.nonlinear.enclosure.taylor import Enclosure, enclose
from safe_rlmpc_ros.problem.equations.symbolic import Batched, column, symbols
from safe_rlmpc_ros.problem.schema import Problem

# A guess at where the plant goes in a sample is widened by this share, at most so often.
WIDENING = 0.1
TRIES = 8


class SwitchValues:
    """Rigorous bounds for one problem, in the signals' own units."""

    def __init__(self, problem: Problem) -> None:
        equations = problem.equations
        assert equations is not None and equations.switches is not None
        self._problem = problem
        self._equations = equations
        self._count = equations.switches.count
        self._right_side = _enclosure_function(equations.switches.right_side)
        self._arguments = _enclosure_function(equations.switches.arguments.function)
        # While a command is late, an earlier one acts, a rate step away for each sample between.
        late = math.ceil(problem.safety.lateness / problem.sample_time)
        self._input_doubt = late * problem.limits.input_step if late else 0.0

    def during(self, z: Array, low: Array, high: Array, noise: Array) -> tuple[Array, Array]:
        """Return the middle and the half-width of each switch's level, and then of its ramp.

        Args:
            z: Each sample's (x, u), shape (samples, nz).
            low: The least value of each unknown, shape (unknowns,).
            high: The greatest value of each.
            noise: The half-widths of a box around W, which may hold a sensor's error. Shape (n,).
        """
        state = z[:, : len(noise)]
        acting = z[:, self._problem.system.acting]
        start = np.array([state - noise, state + noise])
        return self.from_boxes(start, np.array([acting, acting]), low, high)

    def from_boxes(
        self, start: Array, inputs: Array, low: Array, high: Array
    ) -> tuple[Array, Array]:
        """Return the same for boxes that hold each sample's first state and all of its inputs.

        Each box is its least and its greatest values, shape (2, samples, size).
        """
        inputs = np.array([inputs[0] - self._input_doubt, inputs[1] + self._input_doubt])
        if self._equations.duration is None:
            visited = start
        else:
            visited = self._visited(start, inputs, np.array([low, high]))
        least, most = np.tanh(_range(self._arguments, visited, inputs))
        is_finite = np.asarray(np.isfinite(visited).all(axis=(0, 2)))
        is_known = is_finite[:, None] & (least <= most)
        middle = np.where(is_known, (most + least) / 2, 0.0)
        half = np.where(is_known, (most - least) / 2, 1.0)
        if self._equations.duration is None:
            return middle, half
        return np.hstack([middle, 0 * middle]), np.hstack([half, half])

    def _visited(self, start: Array, inputs: Array, ranges: Array) -> Array:
        """Return a box that holds the state all through each sample, or NaN if none is found.

        If no slope within a box can carry the start out of it in one sample, the plant stays in it
        (Picard's argument). Each box has the shape (2, samples, size).
        """
        sides = np.array([-1.0, 1.0])[:, None, None]
        disturbances = sides * self._equations.half_widths
        others = (inputs, disturbances, ranges[:, None], sides * np.ones(self._count))
        box = start
        for _ in range(TRIES):
            with np.errstate(all="ignore"):
                slowest, fastest = _range(self._right_side, box, *others)
                moves = np.array([np.minimum(slowest, 0), np.maximum(fastest, 0)])
                reached = start + self._equations.duration * moves
                holds = (sides * reached <= sides * box).all(axis=(0, 2))[:, None]
                if holds.all():
                    break
                box = np.where(holds, box, reached + sides * WIDENING * (reached[1] - reached[0]))
        return np.where(holds, reached, np.nan)


def _enclosure_function(function: casadi.Function) -> Batched:
    """Return the function from a box's centre and radii to `Enclosure`, over all its arguments."""
    parts = symbols(*map(function.nnz_in, range(function.n_in())))
    point = column(parts)
    (radii,) = symbols(point.numel())
    return Batched.of([point, radii], [enclose(normalised(function(*parts), point), point, radii)])


def _range(function: Batched, first: Array, *others: Array) -> Array:
    """Return the least and the greatest values over boxes. Those after the first may broadcast."""
    boxes = [np.broadcast_to(box, (*first.shape[:2], box.shape[2])) for box in (first, *others)]
    low, high = np.concatenate(boxes, axis=2)
    enclosure = Enclosure.of(function((high + low) / 2, (high - low) / 2)[0])
    return np.array([enclosure.low, enclosure.high])
