"""What some successive ticks say of the state at each, before any equation is used.

The controller's estimate is a point to start from, and tells which turn of an angle is meant. It
bounds nothing.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.learning.estimator import Batch
from safe_rlmpc_ros.problem.angles import wrapped
from safe_rlmpc_ros.problem.attitude.quaternions import signed_like
from safe_rlmpc_ros.problem.equations.integration import Region
from safe_rlmpc_ros.problem.equations.motors import full_state
from safe_rlmpc_ros.problem.equations.symbolic import Batched
from safe_rlmpc_ros.problem.schema import Problem

# In scales. A state that is not measured is taken to be within its limits, or beyond one by no
# more than the first of these. Where it has no limit, it is within the second of its best fit.
BEYOND_A_LIMIT = 0.25
WITHOUT_A_LIMIT = 2.0


@dataclass(frozen=True, eq=False)
class Samples:
    """k samples in the signals' own units. A state here is the file's, and then any motors.

    Attributes:
        guesses: A state near each true one, shape (k, n).
        measured: One entry for each of `problem.sensed`, with the angles unwrapped. Shape (k, p).
        commands: The past commands and the new one at each sample but the last, shape (k - 1, ...).
        is_linked: Whether each of those samples leads to the next, shape (k - 1,).
    """

    problem: Problem
    guesses: Array
    measured: Array
    commands: Array
    is_linked: Array

    @classmethod
    def of(cls, problem: Problem, batch: Batch, rows: slice) -> Samples:
        """Return the samples that some transitions of a batch lead to."""
        n = len(problem.states)
        sensed = problem.sensed_indices
        ends = batch.next_states[rows]
        estimates = ends[:, :n]
        states = estimates.copy()
        if problem.sensors:
            assert batch.measurements is not None
            states[:, sensed] = batch.measurements[rows]
            states = signed_like(states, estimates, problem.quaternions)
            states = estimates + wrapped(states - estimates, problem.angles)
        is_linked = (batch.states[rows][1:] == ends[:-1]).all(axis=1)
        if batch.sequence is not None:
            is_linked &= np.diff(batch.sequence[rows]) == 1
        # An angle that works within one turn is moved back into it.
        is_linked &= (np.abs(np.diff(states[:, problem.angles], axis=0)) < math.pi).all(axis=1)
        pairs = np.hstack([batch.states[rows], batch.actions[rows]])
        guesses = states
        if len(problem.derived(full_state).states) > n:
            guesses = np.hstack([states, pairs[:, problem.system.acting]])
        return cls(problem, guesses, states[:, sensed], pairs[1:, n:], is_linked)

    @property
    def has_motors(self) -> bool:
        """Whether the model has a lag."""
        return self.guesses.shape[1] > len(self.problem.states)

    @property
    def acting(self) -> Array:
        """The command that drives the motors or the plant in each sample, shape (k - 1, m)."""
        n = len(self.problem.states)
        acting = self.problem.system.acting
        return self.commands[:, acting.start - n : acting.stop - n]

    def boxes(self, fitted: Array, lags: tuple[float, float], noise: Array) -> Array:
        """Return the least and the greatest state at each sample, shape (2, k, n).

        Args:
            fitted: The states that fit the samples best, shape (k, n).
            lags: The range of the lag, if there is one.
            noise: The half-widths of a box around W, shape (n,).
        """
        problem = self.problem
        n = len(problem.states)
        sides = np.array([-1.0, 1.0])[:, None, None]
        limits = problem.derived(_widened_limits)[:, None]
        scale = problem.derived(full_state).system.scale[: fitted.shape[1]]
        # Another controller may have taken the plant past a limit.
        is_past = sides * (fitted - limits) > -BEYOND_A_LIMIT * scale / 2
        is_past &= problem.derived(_has_room)[:, None]
        boxes = np.where(is_past, fitted + sides * BEYOND_A_LIMIT * scale, limits)
        boxes = np.where(np.isfinite(boxes), boxes, fitted + sides * WITHOUT_A_LIMIT * scale)
        errors = (1 + problem.noise.margin) * problem.sensor_bounds if problem.sensors else 0.0
        boxes[:, :, problem.sensed_indices] = self.measured + sides * errors
        if self.has_motors:
            self._follow_motors(boxes[:, :, n:], lags, noise[n:])
        return boxes

    def _follow_motors(self, boxes: Array, lags: tuple[float, float], noise: Array) -> None:
        """Narrow each motor's box in place, since it forgets where it began."""
        period = self.problem.sample_time
        left = np.array([math.exp(-period / lag) if lag > 0 else 0.0 for lag in lags])[:, None]
        for index, command in enumerate(self.acting):
            if self.is_linked[index]:
                least, most = boxes[:, index] - command
                boxes[0, index + 1] = command + (left * least).min(axis=0) - noise
                boxes[1, index + 1] = command + (left * most).max(axis=0) + noise


def _near_limits(problem: Problem) -> Array:
    """Return each state's limits, shape (2, n). A motor has those of its input."""
    limits = problem.system.near_state_limits
    if len(problem.derived(full_state).states) == len(problem.states):
        return limits
    return np.hstack([limits, [problem.limits.input_min, problem.limits.input_max]])


def _widened(problem: Problem) -> Array:
    limits = _near_limits(problem)
    scale = problem.derived(full_state).system.scale[: limits.shape[1]]
    return limits + BEYOND_A_LIMIT * np.outer([-1.0, 1.0], scale)


def _has_room(problem: Problem) -> Array:
    """Say where the equations have values beyond a limit, unlike a root's. Shape (2, n)."""
    equations = problem.equations
    assert equations is not None
    n = len(problem.states)
    widened = _widened(problem)
    middle = Region(*problem.limits.box, problem.cost.target, n).points[0]
    is_moved = np.eye(widened.shape[1], len(middle), dtype=bool)
    values = np.where(np.isfinite(widened), widened, middle[: widened.shape[1]])
    points = np.where(is_moved, values[:, :, None], middle)
    right_side = Batched(equations.right_side)
    (slopes,) = right_side(*np.split(points, [n], -1), 0 * equations.half_widths, equations.values)
    return np.asarray(np.isfinite(slopes).all(axis=2))


def _widened_limits(problem: Problem) -> Array:
    return np.where(problem.derived(_has_room), _widened(problem), _near_limits(problem))
