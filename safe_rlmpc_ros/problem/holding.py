"""The input that keeps the plant where it is, by its model.

A moving plant has no such input. So the one meant is that of the steady state nearest to it: a
position servo's present position, the torque that carries an arm's weight, a wheel's zero speed.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.problem.attitude.quaternions import normalised

if TYPE_CHECKING:
    from safe_rlmpc_ros.problem.equations.symbolic import Batched
    from safe_rlmpc_ros.problem.schema import Problem

# How much it counts to stay near an estimated state, and near a zero input, against a measured
# state. Each only settles what the stronger ones leave open.
ESTIMATE_WEIGHT = 1e-3
INPUT_WEIGHT = 1e-6
# The numbers below are shares of each signal's scale. A drift or a slope this small counts as zero.
NEGLIGIBLE = 1e-9
DIFFERENCE_STEP = 1e-5
# Values are rounded to this many decimals, since sign(v) tells a speed of zero from its rounding.
DECIMALS = 12
MOST_ITERATIONS = 25
MOST_STARTS = 20
# An input that differs from the holding one by this much moves the plant.
NOTICEABLE = 0.02


class Holding:
    """Finds steady states by Gauss-Newton steps. Shapes use n states and m inputs.

    It needs numpy alone, so that the watchdog loads no solver.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        n = len(problem.states)
        self._n = n
        m = len(problem.inputs)
        self._scale = problem.system.scale[: n + m]
        self._zero = problem.limits.clip(np.zeros(m))
        self._weights = np.append(np.full(n, ESTIMATE_WEIGHT), np.full(m, INPUT_WEIGHT))
        self._weights[problem.sensed_indices] = 1.0
        self._known_rest = None if problem.equations is None else self._any_rest()

    def rest(self, state: Array, unknowns: Array | None = None) -> tuple[Array, Array]:
        """Return the steady state nearest to `state`, shape (n,), and its input, shape (m,).

        The input is finite and within the input limits. Where none of those can hold the plant,
        it is the one that leaves the least drift.

        Args:
            state: Finite, with its angles unwrapped.
            unknowns: The best guess at the model's unknowns, by default the file's.
        """
        known = self._problem.model.rest(state, unknowns)
        if known is not None:
            return known[0], self._problem.limits.clip(known[1]) + 0.0
        goal = np.append(state, self._zero) / self._scale
        # From a saturated servo no slope leads to rest, but from another rest the tangent does.
        starts = [goal] if self._known_rest is None else [goal, self._known_rest]
        found = [self._descend(start, goal, unknowns) for start in starts]

        def rank(point: Array) -> tuple[float, float]:
            distance = float(np.linalg.norm(self._weights * (point - goal)))
            return max(self._drift_size(point, unknowns), NEGLIGIBLE), distance

        point = min(found, key=rank) * self._scale
        point = normalised(point, self._problem.quaternions)
        return point[: self._n], self._problem.limits.clip(point[self._n :]) + 0.0

    def is_moved_by(self, command: Array, state: Array) -> bool:
        """Say whether `command`, shape (m,), would move a plant that rests near `state`."""
        rest, holding = self.rest(state)
        differs = np.abs(command - holding) > NOTICEABLE * self._scale[self._n :]
        drift = self._drift_size(np.append(rest, command) / self._scale, None)
        return bool(differs.any()) and drift > NEGLIGIBLE

    def _any_rest(self) -> Array | None:
        """Return a steady (s, a) in scales near the file's target, if one is found."""
        centre = self._problem.system.operating_point[: len(self._scale)] / self._scale
        generator = np.random.default_rng(0)
        start = centre
        for _ in range(MOST_STARTS):
            point = self._descend(start, start, None)
            if self._drift_size(point, None) <= NEGLIGIBLE:
                return point
            start = centre + generator.uniform(-1, 1, len(centre))
        return None

    def _descend(self, point: Array, goal: Array, unknowns: Array | None) -> Array:
        """Return the steady (s, a) nearest to `goal` that is reached from `point`, in scales."""
        n = self._n
        limits = self._problem.limits
        lowest = limits.input_min / self._scale[n:]
        highest = limits.input_max / self._scale[n:]
        is_free = np.ones(len(point), dtype=bool)
        for _ in range(MOST_ITERATIONS):
            drift = self._drift(point, unknowns)
            if not np.isfinite(drift).all():
                break
            slopes = self._slopes(point, unknowns)[:, is_free]
            moved = point.copy()
            moved[is_free] += _step(slopes, drift, (goal - point)[is_free], self._weights[is_free])
            if not np.abs(moved).max() < 1e100:
                break
            moved = moved.round(DECIMALS)
            # An input that has met its limit stays there, and the others make up for it.
            is_free[n:] &= (lowest <= moved[n:]) & (moved[n:] <= highest)
            moved[n:] = np.clip(moved[n:], lowest, highest)
            has_converged = np.abs(moved - point).max() <= NEGLIGIBLE
            point = moved
            if has_converged:
                break
        return point

    def _drift(self, points: Array, unknowns: Array | None) -> Array:
        """Return how fast each (s, a) of shape (..., n + m) moves, in scales per sample."""
        n = self._n
        equations = self._problem.equations
        values = points * self._scale
        state = normalised(values[..., :n], self._problem.quaternions)
        action = values[..., n:]
        if equations is None:
            return (self._problem.model.predict(state, action) - state) / self._scale[:n]
        unknowns = equations.values if unknowns is None else unknowns
        # The right side itself, since friction chatters within an integrated sample.
        right = self._problem.derived(_right_side)
        (value,) = right(state, action, 0 * equations.half_widths, unknowns)
        change = value - state if equations.duration is None else value * equations.duration
        return change / self._scale[:n]

    def _drift_size(self, point: Array, unknowns: Array | None) -> float:
        size = np.abs(self._drift(point, unknowns)).max()
        return float(np.nan_to_num(size, nan=np.inf))

    def _slopes(self, point: Array, unknowns: Array | None) -> Array:
        """Return the drift's Jacobian, shape (n, n + m). Differences exist also at a kink."""
        n = self._n
        problem = self._problem
        if problem.equations is None:
            rows = problem.model.tangent.matrix - np.eye(n, len(point))
            return rows * self._scale / self._scale[:n, None]
        moves = DIFFERENCE_STEP * np.eye(len(point))
        ahead, behind = self._drift(point + np.array([moves, -moves]), unknowns)
        with np.errstate(all="ignore"):
            slopes = (ahead - behind).T / (2 * DIFFERENCE_STEP)
        return np.where(np.isfinite(slopes), slopes, 0.0)


def holding_of(problem: Problem) -> Holding:
    """Return the problem's steady-state finder, which is made once."""
    return problem.derived(Holding)


def idle_input(problem: Problem, state: Array, unknowns: Array | None = None) -> Array:
    """Return the idle command, shape (m,), for a plant last seen in a state of shape (n,).

    `unknowns` are those of the model, by default the file's best estimates.
    """
    if not problem.safety.idle_holds:
        return problem.safety.idle_command
    return holding_of(problem).rest(state, unknowns)[1]


def idle_start(problem: Problem, state: Array) -> Array:
    """Return x, shape (nx,), for a plant that has been idle in a state of shape (n,)."""
    if not problem.memory:
        return np.array(state)
    return np.append(state, np.tile(idle_input(problem, state), problem.memory))


def _right_side(problem: Problem) -> Batched:
    # Imported here, so that a linear controller's process holds no CasADi.
    from safe_rlmpc_ros.problem.equations.symbolic import Batched

    assert problem.equations is not None
    return Batched(problem.equations.right_side)


def _step(slopes: Array, drift: Array, wanted: Array, weights: Array) -> Array:
    """Return the move nearest to `wanted` among those that cancel the most of the drift."""
    left, sizes, right = np.linalg.svd(slopes)
    rank = int((sizes > NEGLIGIBLE).sum())
    cancelling = right[:rank].T @ (left[:, :rank].T @ -drift / sizes[:rank])
    steady = right[rank:].T
    along = np.linalg.pinv(weights[:, None] * steady) @ (weights * (wanted - cancelling))
    return cancelling + steady @ along
