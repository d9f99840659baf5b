"""The deterministic policy gradient, with the MPC's own value as the critic."""

import numpy as np

from safe_rlmpc_ros.learning.estimator import Batch, Estimate
from safe_rlmpc_ros.mpc.tube.learning.coordinates import Coordinates
from safe_rlmpc_ros.mpc.tube.learning.critic import (
    fit_initial_cost,
    is_within_reach,
    temporal_differences,
)
from safe_rlmpc_ros.mpc.tube.learning.sensitivity import action_gradient, state_gradient


class PolicyGradient:
    """∇J = mean of ∇_θ π(s) ∇_a Q(s, π(s)), where ∇_a Q = ∇_a ℓ + γ B' ∇V(s+)."""

    def estimate(self, coordinates: Coordinates, batch: Batch) -> Estimate | None:
        """Return ∇J, and the critic's own TD step."""
        mpc = coordinates.mpc
        if not is_within_reach(mpc, batch):
            return None
        cost = mpc.problem.cost
        B = mpc.problem.system.tangent.B
        plans = mpc.solve_each(batch.states)
        # Logged or exploring inputs are not the policy's, so the model replays each transition.
        actions = np.array([plan.action for plan in plans])
        next_states = batch.next_states + (actions - batch.actions) @ B.T
        differences = temporal_differences(mpc, batch.states, actions, next_states, batch.target)
        if differences is None:
            return None
        _, slopes = cost.gradient(differences.states, actions[differences.kept], batch.target)
        slopes += cost.discount * np.array([state_gradient(mpc, v) for v in differences.after]) @ B
        gradient = action_gradient(mpc, [plans[index] for index in differences.kept], slopes)
        initial_cost, _ = fit_initial_cost(mpc, differences.states, differences.errors)
        return Estimate(
            gradient=coordinates.project(gradient).mean(axis=0),
            initial_cost=initial_cost,
            td_error=float(np.abs(differences.errors).mean()),
        )
