"""Worst-case noise for a plant with sensors: its own noise w and the sensors' v, together."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.sets.observer import observer_of
from safe_rlmpc_ros.sets.polytope import Support
from safe_rlmpc_ros.simulation.noise import NoiseSet


@dataclass(frozen=True, eq=False)
class JointNoise:
    """The pairs (w, v) with w in `process` and |v| <= `errors`, shape (p,)."""

    process: NoiseSet
    errors: Array

    @property
    def radius(self) -> Array:
        """The greatest magnitude of each coordinate, shape (n + p,)."""
        return np.append(self.process.radius, self.errors)

    def maximise(self, directions: Array) -> Support:
        """Return the corner that reaches furthest along each direction, shape (count, n + p)."""
        own, sensed = np.hsplit(directions, [len(self.process.radius)])
        errors = np.where(sensed < 0, -self.errors, self.errors)
        corners = np.hstack([self.process.maximise(own).point, errors])
        return Support((corners * directions).sum(axis=1), corners, directions[:, :0])

    def split(self, pairs: Iterator[Array]) -> tuple[Iterator[Array], Iterator[Array]]:
        """Return a plant's noise and its sensors'. Each v is in the measurement after its w."""
        n = len(self.process.radius)
        first, second = itertools.tee(pairs)
        # The first measurement follows no step, so its pair gives a v alone.
        return (pair[:n] for pair in itertools.islice(first, 1, None)), (v[n:] for v in second)


def joint_responses(problem: Problem, responses: Array) -> Array:
    """Return the effect of (w, v) on each limit of the true state, shape (steps, limits, n + p).

    The true state is the estimate plus its error e, and the estimate moves by the residual
    r+ = L (C (A e + w) + v). So e+ = A e + w - r+.

    Args:
        problem: A plant with sensors.
        responses: The effect of r on each limit as it ages, shape (steps, limits, n).
    """
    gain = observer_of(problem).gain
    sensed = problem.sensed_indices
    n, p = gain.shape
    effects = np.zeros((*responses.shape[:2], n + p))
    prior_error = np.eye(n, n + p)
    v = np.eye(p, n + p, n)
    for age in range(len(responses)):
        residual = gain @ (prior_error[sensed] + v)
        error = prior_error - residual
        effects[age:] += responses[: len(responses) - age] @ residual
        effects[age] += problem.system.limits.C[:, :n] @ error
        prior_error = problem.linear_model.A @ error
        v = 0 * v
    return effects
