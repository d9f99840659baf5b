"""Batch Q-learning with Gauss-Newton steps: fit Q_θ(s, a) to ℓ(s, a) + γ V_θ(s+)."""

import math

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.learning.estimator import Batch, Estimate
from safe_rlmpc_ros.mpc.tube.learning.coordinates import Coordinates
from safe_rlmpc_ros.mpc.tube.learning.critic import (
    fit_initial_cost,
    is_within_reach,
    temporal_differences,
)
from safe_rlmpc_ros.mpc.tube.learning.sensitivity import feedback_value_gradient, value_gradient
from safe_rlmpc_ros.mpc.tube.mpc import TubeMpc

PROBES = 10  # pairs of replayed transitions, for a batch of full length


class QLearning:
    """Lowers the mean of δ², where δ = ℓ + γ V(s+) - Q(s, a) and V(s+) is held fixed.

    On its own policy's inputs Q is a quadratic in s, which Λ, λ and l fit alone, so the data would
    say nothing about the policy. But a residual does not depend on the input, so the model can
    replay a transition with a slightly different one. These probes cost the plant no exploration.
    """

    def __init__(self, generator: np.random.Generator) -> None:
        self._generator = generator

    def estimate(self, coordinates: Coordinates, batch: Batch) -> Estimate | None:
        """Return -mean(δ ∇Q), with ∇Q as the Jacobian."""
        mpc = coordinates.mpc
        count = len(batch.states)
        probes = math.ceil(PROBES * min(count / mpc.problem.learning.batch, 1))
        picked = self._generator.integers(count, size=probes)
        perturbations = self._perturbations(mpc, probes)
        if not is_within_reach(mpc, batch):
            return None
        rows = np.concatenate([np.arange(count), picked, picked])
        changes = np.vstack([np.zeros_like(batch.actions), perturbations, -perturbations])
        differences = temporal_differences(
            mpc,
            states=batch.states[rows],
            actions=batch.actions[rows] + changes,
            next_states=batch.next_states[rows] + changes @ mpc.problem.system.tangent.B.T,
            target=batch.target,
        )
        if differences is None:
            return None
        states = differences.states
        errors = differences.errors
        initial_cost, unexplained = fit_initial_cost(mpc, states, errors)
        # A probe shares its noise with the transition it replays, so their difference has none.
        real = differences.kept < count
        baseline = np.zeros(count)
        baseline[differences.kept[real]] = unexplained[real]
        unexplained = np.where(real, unexplained, unexplained - baseline[rows[differences.kept]])
        # Λ, λ and l make up for any change in |s - x_r|²_P, so the policy does not answer for it.
        whole = value_gradient(mpc, differences.now)
        shared = feedback_value_gradient(mpc, states)
        jacobian = coordinates.project({name: whole[name] - shared[name] for name in shared})
        td_error = float(np.abs(errors[real]).mean()) if real.any() else None
        return Estimate(
            gradient=-unexplained @ jacobian,
            jacobian=jacobian,
            initial_cost=initial_cost,
            td_error=td_error,
        )

    def _perturbations(self, mpc: TubeMpc, probes: int) -> Array:
        """Return input changes that cost a fraction of what the noise does."""
        system = mpc.problem.system
        radius = mpc.noise.radius
        noise_cost = np.diag(mpc.feedback.P)[: len(radius)] @ radius**2
        size = 0.25 * np.sqrt(noise_cost / system.nu)
        return size * self._generator.normal(size=(probes, system.nu)) @ mpc.tube.R.T
