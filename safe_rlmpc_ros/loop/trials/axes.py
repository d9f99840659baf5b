"""Coordinates for a tuning, free of units: one step along an axis is a cautious first probe."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import helmert, orth, qr

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.family import family_of
from safe_rlmpc_ros.mpc.parameters import Parameters
from safe_rlmpc_ros.mpc.tuning import Tuning
from safe_rlmpc_ros.problem.schema import Problem

# One step of the aim, as a share of each state's scale. While the plant has work to do, its aim is
# moved only a little.
RESTING_STEP = 0.1
MOVING_STEP = 0.02
# One step of the weights' logarithms: of a whole group of them, and within a group.
GROUP_STEP = 1.2
SINGLE_STEP = 0.6
MAX_WEIGHT_STEPS = 7.0


@dataclass(frozen=True, eq=False)
class Axes:
    """Coordinates z for one field of a tuning: the aim's offset, or the weights' factors.

    Attributes:
        is_aim: Whether z moves the aim, and not the weights.
        basis: The effect of z on the offset, or on the factors' logarithms. Shape (entries, size).
        inverse: The matrix that takes those back to z.
        lower: The least z.
        upper: The greatest z.
        leading: How many of the first axes are worth a probe of their own.
    """

    is_aim: bool
    basis: Array
    inverse: Array
    lower: Array
    upper: Array
    leading: int

    @property
    def size(self) -> int:
        """The length of z."""
        return len(self.lower)

    def position(self, tuning: Tuning) -> Array:
        """Return the z of a tuning."""
        return self.inverse @ (tuning.aim_offset if self.is_aim else np.log(tuning.weight_factors))

    def moved(self, tuning: Tuning, z: Array) -> Tuning:
        """Return `tuning` at z."""
        if self.is_aim:
            return replace(tuning, aim_offset=self.basis @ z)
        return replace(tuning, weight_factors=np.exp(self.basis @ z))

    def connects(self, tuning: Tuning, other: Tuning) -> bool:
        """Say whether the two differ only in the field that z moves."""
        field = "weight_factors" if self.is_aim else "aim_offset"
        return np.array_equal(getattr(tuning, field), getattr(other, field))


def aim_axes(problem: Problem, target: Array | None) -> Axes:
    """Return an axis for each state that can rest anywhere, given the `target` if there is one."""
    n = len(problem.states)
    limits = problem.limits
    moves, free = _free_states(problem)
    scale = problem.system.scale[:n]
    step = (MOVING_STEP if target is None else RESTING_STEP) * scale[free]
    limit = problem.learning.max_offset * scale[free]
    lower = -limit
    upper = limit
    if target is not None:
        within = np.clip(target, limits.state_min, limits.state_max)
        lower = np.maximum(lower, (limits.state_min - within)[free])
        upper = np.minimum(upper, (limits.state_max - within)[free])
    return Axes(
        is_aim=True,
        basis=scale[:, None] * moves / scale[free] * step,
        inverse=np.eye(n)[free] / step[:, None],
        lower=lower / step,
        upper=upper / step,
        leading=len(free),
    )


def weight_axes(problem: Problem) -> Axes:
    """Return axes for effort and for damping, and then for the shares within each group.

    The groups are the inputs, the states that must be zero or constant at rest, and the states
    that can rest anywhere. The last has no axis as a whole, since scaling every weight changes
    nothing.
    """
    n = len(problem.states)
    size = len(problem.states) + len(problem.inputs)
    _, free = _free_states(problem)
    groups = [np.arange(n, size), np.setdiff1d(np.arange(n), free), free]
    members = [np.eye(size)[:, group] for group in groups if len(group)]
    whole = [GROUP_STEP * each.sum(axis=1, keepdims=True) for each in members[:-1]]
    within = [SINGLE_STEP * each @ helmert(each.shape[1]).T for each in members]
    basis = np.hstack(whole + within)
    limit = np.full(basis.shape[1], MAX_WEIGHT_STEPS)
    limit[len(whole) :] /= np.sqrt(max(len(group) for group in groups))
    return Axes(
        is_aim=False,
        basis=basis,
        inverse=np.linalg.pinv(basis),
        lower=-limit,
        upper=limit,
        leading=len(whole),
    )


def _free_states(problem: Problem) -> tuple[Array, Array]:
    """Choose the states whose values determine a steady state.

    Returns:
        How every state moves with each chosen one, in scales, shape (n, chosen), and the chosen
        states' indices.
    """
    n = len(problem.states)
    system = problem.system
    moves = system.steady_basis[:n] / system.scale[:n, None]
    span = orth(moves, 1e-6) if np.abs(moves).max() > 1e-6 else np.zeros((n, 0))
    free = np.zeros(0, int)
    if span.size:
        _, _, pivots = qr(span.T, pivoting=True)
        free = np.sort(pivots[: span.shape[1]])
    return (span @ np.linalg.inv(span[free])).round(9), free


class TuningCoordinates:
    """What a user's estimator gets with a true cost: a step in the aim, and then in the weights.

    Its members are those of `Coordinates`.
    """

    def __init__(self, mpc: Any, target: Array | None) -> None:
        self.mpc = mpc
        problem = mpc.problem
        self._aim = aim_axes(problem, target)
        self._weights = weight_axes(problem)
        self.references = self._aim.size
        self.size = self.references + self._weights.size

    def project(self, gradient: Mapping[str, Array]) -> Array:
        """Turn gradients in `x_r` and `H`, with a leading axis, into shape (samples, size)."""
        system = self.mpc.problem.system
        n = len(self._aim.basis)
        rows = np.zeros((len(next(iter(gradient.values()))), self.size))
        if "x_r" in gradient:
            rows[:, : self.references] = gradient["x_r"][:, :n] @ self._aim.basis
        if "H" in gradient:
            terms = gradient["H"] * system.reweighted(self.mpc.parameters.weight_factors)
            slopes = (terms.sum(axis=1) + terms.sum(axis=2)) / 2
            own = np.delete(slopes, np.s_[n : system.nx], axis=1)
            rows[:, self.references :] = own @ self._weights.basis
        return rows

    def move(self, step: Array) -> Parameters:
        """Return θ after `step`, or raise `ParameterError` if that leaves no tube."""
        return family_of(self.mpc.problem).learning.tuned(self.mpc.parameters, self.tuning(step))

    def tuning(self, step: Array) -> Tuning:
        """Return the tuning after `step`."""
        tuning = self.mpc.parameters.tuning(self.mpc.problem)
        aim_step, weight_step = np.split(step, [self.references])
        for axes, part in ((self._aim, aim_step), (self._weights, weight_step)):
            if part.any():
                z = np.clip(axes.position(tuning) + part, axes.lower, axes.upper)
                tuning = axes.moved(tuning, z)
        return tuning
