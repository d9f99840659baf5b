"""The optimiser: one quadratic program around a plan. It only suggests, and is never trusted.

Its variables are the changes v of the feedforward, δu_k = K_k δx_k + v_k, and some slacks.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.linalg.blas import dtrsm, dtrsv
from scipy.linalg.lapack import dpotrf

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.model.constraints import Constraints
from safe_rlmpc_ros.mpc.nonlinear.plan import Plan
from safe_rlmpc_ros.mpc.nonlinear.planning.avoidance import Planes
from safe_rlmpc_ros.mpc.nonlinear.planning.linearisation import Linearisation
from safe_rlmpc_ros.mpc.nonlinear.planning.objective import Objective
from safe_rlmpc_ros.mpc.qp.backend import SolverOptions
from safe_rlmpc_ros.mpc.qp.once import solve_from

# The weight on a slack, beside the largest of the stage cost.
SLACK_WEIGHT = 1e6
# In scales: how far plans keep from a limit besides the tube, and a side that is as good as open.
CLEARANCE = 2e-4
OPEN = 1e6
# The plan is verified afterwards, so the program's own check may be this lenient.
TOLERANCE = 2e-5
# The solver first gets only the rows that the plan is within so many scales of.
NEAR = 0.02
NO_EFFECT = 1e-12


class Planner:
    """The problem linearised along a plan's own points, with the tube's feedback along them.

    Args:
        objective: What the plan is for.
        constraints: What it must keep.
        points: A path of the model, shape (stages, nz).
        linear: The linearisation along that path.
        fixed: How many of the first inputs stay as they are.
        planes: Further rows, which keep the plan clear of obstacles.
    """

    def __init__(
        self,
        objective: Objective,
        constraints: Constraints,
        points: Array,
        linear: Linearisation,
        fixed: int,
        planes: Planes | None = None,
    ) -> None:
        self._dynamics = objective.dynamics
        self._objective = objective
        self._constraints = constraints
        self._linear = linear if planes is None else _with_planes(linear, planes)
        self._fixed = fixed
        self._steady = linear.steady if linear.steady.any() else None
        self.plan = Plan(points, linear.gains)

    def step(
        self, back_offs: Array, damping: float, deadline: float | None, is_exact: bool
    ) -> Array | None:
        """Return the change of the plan's points, shape (stages, nz), or `None` if none is found.

        Args:
            back_offs: How far (z, g) must stay from the upper and the lower limits, shape
                (2, stages, nz + ng).
            damping: A weight on the change itself, which keeps it short.
            deadline: A reading of `time.perf_counter`.
            is_exact: Whether the first free input must be the desired one.
        """
        nx = self._dynamics.nx
        nz = self._dynamics.nz
        objective = self._objective
        effects = self._linear.effects[:, :nz]
        z = self._linear.values[:, :nz]
        given = np.zeros(0)
        if is_exact and objective.desired is not None:
            first = z[self._fixed]
            given = self._constraints.allowed(self._dynamics, first, objective.desired) - first[nx:]
        with suppress(np.linalg.LinAlgError, ValueError):
            hessian, gradient = objective.quadratic(
                z, effects, steady=self._steady, first=self._fixed, damping=damping
            )
            moved = self._solved(hessian, gradient, given, back_offs, deadline)
            if moved is not None:
                return moved.reshape(len(z), -1)[:-1, :nz]
        return None

    def _solved(
        self,
        hessian: Array,
        gradient: Array,
        given: Array,
        back_offs: Array,
        deadline: float | None,
    ) -> Array | None:
        """Return how each value moves for the best v within the limits that starts with `given`.

        With L L' the Hessian, v = v_free + L'^-1 y, and the program is for the least |y|.
        """
        count = len(given)
        rows = self._linear.effects.reshape(-1, len(gradient))
        factor, failure = dpotrf(hessian[count:, count:], lower=True)
        if failure:
            return None
        pull = gradient[count:] + hessian[count:, :count].dot(given)
        free = dtrsv(factor, dtrsv(factor, -pull, lower=True), lower=True, trans=True)
        reached = rows.dot(np.concatenate([given, free]))
        room = self._room(back_offs)
        rows = rows[:, count:]
        excess = np.array([reached, -reached]) - room
        if count:
            # What the given input alone decides needs no clearance: no later plan will move it.
            excess -= np.where(np.abs(rows).max(axis=1) > NO_EFFECT, 0.0, CLEARANCE + 1e-9)
        is_broken = np.maximum(*excess) > 0
        if not is_broken.any():
            return reached
        # Most rows are far from binding, and are only checked afterwards.
        is_chosen = np.minimum(*room) < NEAR
        if not (is_chosen & is_broken).any():
            is_chosen |= is_broken
        mpc = self._dynamics.problem.mpc
        options = SolverOptions(mpc.solver, mpc.max_iterations)
        # Each round adds rows, and starts from those that were binding in the last.
        sides = np.zeros(len(rows), dtype=int)
        while True:
            (chosen,) = is_chosen.nonzero()
            whitened = dtrsm(1.0, factor, rows[chosen].T, lower=True, overwrite_b=True).T
            G = np.concatenate([whitened, self._slacks(room, chosen)], axis=1)
            start = sides[chosen] if sides.any() else None
            found = solve_from(start, G, excess[:, chosen], options, TOLERANCE, deadline)
            if found is None:
                return None
            y, sides[chosen] = found
            change = rows.dot(dtrsv(factor, y[: len(factor)], lower=True, trans=True))
            left = np.maximum(excess[0] + change, excess[1] - change)
            if not ((left > TOLERANCE) & ~is_chosen).any():
                return reached + change
            is_chosen |= left > -NEAR

    def _room(self, back_offs: Array) -> Array:
        """Return how far each value may rise, and how far fall, shape (2, rows)."""
        bounds = self._constraints.bounds
        limits = bounds.shape[1]
        values = self._linear.values
        # A plane's value is at most zero.
        room = np.array([-values, np.full(values.shape, OPEN)])
        room[..., :limits] = bounds[0] - values[:, :limits], values[:, :limits] - bounds[1]
        room[:, :-1, :limits] -= back_offs
        room[:, -1, :limits] -= back_offs[:, -1]
        room = np.minimum(room.reshape(2, -1), OPEN)
        # Back-offs that overlap leave their middle.
        room -= np.minimum(room[0] + room[1], 0.0) / 2
        return np.where(self._linear.sizes.ravel() > NO_EFFECT, room, OPEN)

    def _slacks(self, room: Array, chosen: Array) -> Array:
        """Return the chosen rows' columns for the slacks, one for each block of time.

        A slack eases each row by as much as the plan breaks it now. So there is always a solution,
        and none breaks a row that the plan keeps.
        """
        upper, lower = np.minimum(room.take(chosen, axis=1), 0.0)
        broken = upper - lower
        if not broken.any():
            return np.zeros((len(chosen), 0))
        # Stages 0 and 1 are the first block, and each later one is twice as long.
        block = np.frexp(chosen // (2 * self._linear.values.shape[1]))[1]
        slacks = broken[:, None] * (block[:, None] == np.arange(block[-1] + 1))
        return slacks / (np.maximum(np.abs(slacks).max(axis=0), 1e-300) * SLACK_WEIGHT**0.5)


def _with_planes(linear: Linearisation, planes: Planes) -> Linearisation:
    """Return `linear` with a further value for each plane. The last stage's serve the rest too."""
    n = planes.slopes.shape[2]
    slopes = np.concatenate([planes.slopes, planes.slopes[-1:]])
    to_rest = linear.values[-1, :n] - linear.values[-2, :n]
    values = np.vstack([planes.values, planes.values[-1] + slopes[-1] @ to_rest])
    effects = slopes @ linear.effects[:, :n]
    return replace(
        linear,
        values=np.hstack([linear.values, values]),
        effects=np.concatenate([linear.effects, effects], axis=1),
        sizes=np.hstack([linear.sizes, np.abs(effects).max(axis=2, initial=0.0)]),
    )
