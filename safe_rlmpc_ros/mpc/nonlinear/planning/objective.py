"""What the planner is after: a target, a trajectory or a desired command. All is in scales."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, lru_cache, partial

import numpy as np
from scipy.linalg.lapack import dposv

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.endings import ending_of
from safe_rlmpc_ros.mpc.nonlinear.endings.ending import Calming
from safe_rlmpc_ros.mpc.nonlinear.model.dynamics import Dynamics
from safe_rlmpc_ros.mpc.nonlinear.parameters import NonlinearParameters
from safe_rlmpc_ros.mpc.policy import Situation
from safe_rlmpc_ros.problem.schema import Problem

# Weights, beside the largest of the stage cost: on any signal, and on not being at rest at the end
# (for each stage of the horizon).
LEAST_WEIGHT = 1e-6
REST_WEIGHT = 100.0
# The safety filter's: on the desired command, and on any signal of the plan that follows it.
DESIRED_WEIGHT = 1e3
CALM_WEIGHT = 0.05
# In the choice of where to rest, all but the states' own weights count only this much.
TIE_BREAK = 1e-6
# A target counts as no further away than this, in scales.
MAX_DISTANCE = 10.0


@dataclass(frozen=True, eq=False)
class Objective:
    """A cost on a plan's points z, shape (stages + 1, nz), of which the last is the lasting one.

    Attributes:
        target: The z of least stage cost, shape (nz,), or one for each stage of a trajectory.
        desired: The first free input to keep near to, in place of any target. Shape (m,).
        factors: On the stage cost's weights, as `System.reweighted` takes them.
        calming: A further cost, if the plan's ending asks for one.
    """

    dynamics: Dynamics
    target: Array
    desired: Array | None = None
    factors: Array = field(default_factory=lambda: np.zeros(0))
    calming: Calming | None = None

    @classmethod
    def of(cls, dynamics: Dynamics, situation: Situation, theta: NonlinearParameters) -> Objective:
        """Return the objective of a sample."""
        target = dynamics.problem.system.target(
            theta.aim if situation.target is None else situation.target
        )
        if situation.desired is not None:
            desired = situation.desired / dynamics.scale[dynamics.nx :]
            return cls(dynamics, target / dynamics.scale, desired)
        if situation.preview is not None:
            target = np.tile(target, (dynamics.stages, 1))
            target[:, : dynamics.n] = situation.preview
        return cls(dynamics, target / dynamics.scale, factors=theta.weight_factors)

    def continues(self, earlier: Objective) -> bool:
        """Say whether this is the last sample's target, or its trajectory one row on."""
        if self.factors.tobytes() != earlier.factors.tobytes():
            return False
        if self.target.ndim == earlier.target.ndim == 2:
            return np.array_equal(self.target[:-1], earlier.target[1:])
        return self.target.tobytes() == earlier.target.tobytes()

    def quadratic(
        self, z: Array, effects: Array, steady: Array | None, first: int, damping: float
    ) -> tuple[Array, Array]:
        """Return H and f of v'Hv / 2 + f'v.

        Args:
            z: The points.
            effects: That of v on them, shape (stages + 1, nz, len(v)).
            steady: Columns that span the moves of the lasting point, if the last input moves it.
            first: The first stage whose input is free.
            damping: A weight on the change itself, which keeps it short.
        """
        weights = self._weights
        stages = len(z) - 1
        size = effects.shape[2]
        # H = S'S, since that product takes half the time of any other.
        stiffness = (REST_WEIGHT * stages) ** 0.5
        change = (damping + LEAST_WEIGHT) * weights.lasting
        unrest = stiffness * (effects[-1] - effects[-2])
        gradient = stiffness * (z[-1] - z[-2]).dot(unrest)
        if self.calming is not None:
            calming = self.calming
            moving = calming.roots[:, None] * effects[calming.stages, calming.entries]
            gradient += calming.misses(z).dot(moving)
            unrest = np.vstack([unrest, moving])
        slopes = weights.counts[:, None] * (z - self._aim(z, steady)).dot(weights.matrix)
        if self.desired is None:
            S = (weights.root(change) @ effects).reshape(-1, size)
            gradient += slopes.ravel().dot(effects.reshape(-1, size))
            return S.T.dot(S) + unrest.T.dot(unrest), gradient
        # The filter's plan is to come to rest wherever that is quickest.
        moves = effects - effects[-1]
        commands = effects[first, self.dynamics.nx :]
        miss = np.clip(z[first, self.dynamics.nx :] - self.desired, -MAX_DISTANCE, MAX_DISTANCE)
        # However far off it is, it must not outweigh a limit.
        miss /= max(1.0, np.abs(miss).max() / 2)
        gradient += slopes.ravel().dot(moves.reshape(-1, size)) + DESIRED_WEIGHT * miss.dot(
            commands
        )
        parts = (weights.root(0 * change) @ moves, np.sqrt(change)[..., None] * effects)
        S = np.vstack(
            [*(part.reshape(-1, size) for part in parts), unrest, DESIRED_WEIGHT**0.5 * commands]
        )
        return S.T.dot(S), gradient

    def value(self, paths: Array, start: Array) -> Array:
        """Return the cost of paths from `start` that end at rest, shape (..., stages, nz)."""
        z = np.concatenate([paths, paths[..., -1:, :]], axis=-2)
        misses = z - self._aim(start[None], None)
        cost = (misses @ self._weights.matrix * misses).sum(axis=-1) @ self._weights.counts
        if self.calming is None:
            return cost
        return cost + (self.calming.misses(paths) ** 2).sum(axis=-1)

    def _aim(self, z: Array, steady: Array | None) -> Array:
        if self.desired is not None:
            return z[-1]
        if self.target.ndim > 1:
            path = np.vstack([self.target, self.target[-1]])
            return np.clip(path, z[0] - MAX_DISTANCE, z[0] + MAX_DISTANCE)
        if steady is None:
            origin = z[0]
            onward = self.target - z[0]
        else:
            # Aiming at the best steady state, not at the target itself, makes rest the best motion.
            origin = z[-1]
            pull = steady.T.dot(self._weights.at_rest)
            onward = steady.dot(dposv(pull.dot(steady), pull.dot(self.target - origin))[1])
        return origin + onward * min(1.0, MAX_DISTANCE / max(*map(abs, onward.tolist()), 1e-300))

    @cached_property
    def _weights(self) -> Weights:
        remembered = self.dynamics.problem.derived(_recent_weights)
        return remembered(self.factors.tobytes(), self.desired is not None, self.target.ndim > 1)


class Weights:
    """The weights on a plan's stages + 1 points, for the `factors` as bytes.

    Attributes:
        matrix: On one z, shape (nz, nz).
        at_rest: That by which the steady state is chosen. Under it, the price of the input that
            holds a plant against gravity does not pull the plant from its target.
        counts: How many times each point counts.
        lasting: For how many samples each stands, shape (stages + 1, 1).
    """

    def __init__(self, dynamics: Dynamics, factors: bytes, is_filter: bool, is_path: bool) -> None:
        scale = dynamics.scale
        stages = dynamics.stages
        weight = dynamics.problem.system.reweighted(np.frombuffer(factors)) * np.outer(scale, scale)
        least = CALM_WEIGHT if is_filter else LEAST_WEIGHT
        self.matrix = weight / weight.max() + least * np.eye(len(scale))
        self.at_rest = self.matrix
        if dynamics.problem.mpc.offset_free:
            states = np.s_[: dynamics.n, : dynamics.n]
            self.at_rest = TIE_BREAK * self.matrix
            self.at_rest[states] += weight[states] / weight.max()
        self.counts = np.append(np.ones(stages), stages)
        self.lasting = self.counts[:, None].copy()
        if is_path:
            self.counts = dynamics.problem.derived(ending_of).trajectory_counts
        values, vectors = np.linalg.eigh(self.matrix)
        self._values = np.outer(self.counts, np.maximum(values, least))
        self._axes = vectors.T

    def root(self, diagonal: Array) -> Array:
        """Return R_k with R_k'R_k = counts[k] matrix + diagonal[k] I, for a column `diagonal`."""
        return np.sqrt(self._values + diagonal)[..., None] * self._axes


def _recent_weights(problem: Problem) -> Callable[[bytes, bool, bool], Weights]:
    return lru_cache(8)(partial(Weights, problem.derived(Dynamics)))
