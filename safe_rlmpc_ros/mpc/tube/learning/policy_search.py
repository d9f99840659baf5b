"""Direct policy search: roll the model out under nearby parameters, and compare the costs."""

import math

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import ParameterError
from safe_rlmpc_ros.learning.estimator import Batch, Estimate
from safe_rlmpc_ros.mpc.tube.learning.coordinates import Coordinates
from safe_rlmpc_ros.mpc.tube.mpc import TubeMpc

TRIALS = 4  # perturbations for each batch
MAX_ROLLOUT = 100  # samples
# The size of a perturbation in `Coordinates`: of each entry of r, and of all the rest together.
REFERENCE_PERTURBATION = 0.01
SHAPE_PERTURBATION = 0.1


class PolicySearch:
    """Regresses the costs of rollouts on random perturbations of θ.

    Every rollout meets the same residuals, resampled from the batch, so the noise cancels in the
    comparison (common random numbers).
    """

    def __init__(self, generator: np.random.Generator) -> None:
        self._generator = generator

    def estimate(self, coordinates: Coordinates, batch: Batch) -> Estimate | None:
        """Return the least-squares gradient of the discounted cost."""
        problem = coordinates.mpc.problem
        residuals = batch.next_states - problem.system.tangent.predict(batch.states, batch.actions)
        length = min(math.ceil(3 / (1 - problem.cost.discount)), MAX_ROLLOUT)
        noise = residuals[self._generator.integers(len(residuals), size=length)]
        baseline = _rollout_cost(coordinates.mpc, batch, noise)
        if baseline is None:
            return None
        is_reference = np.arange(coordinates.size) < coordinates.references
        unit = np.where(
            is_reference, REFERENCE_PERTURBATION, SHAPE_PERTURBATION / np.sqrt(coordinates.size)
        )
        steps = []
        changes = []
        for trial in range(TRIALS):
            # Half the trials move the reference alone, so that its few entries are not drowned.
            is_moved = is_reference if trial % 2 else ~is_reference
            step = unit * self._generator.normal(size=coordinates.size) * is_moved
            try:
                perturbed = TubeMpc(problem, coordinates.move(step))
            except ParameterError:
                continue
            cost = _rollout_cost(perturbed, batch, noise)
            if cost is not None:
                step[: coordinates.references] = coordinates.reference_step(perturbed.parameters)
                steps.append(step / unit)
                changes.append(cost - baseline)
        if not steps:
            return None
        return Estimate(np.linalg.lstsq(np.array(steps), changes, rcond=1e-3)[0] / unit)


def _rollout_cost(mpc: TubeMpc, batch: Batch, noise: Array) -> float | None:
    """Return the discounted cost from the batch's last state, or `None` if the MPC gets stuck."""
    problem = mpc.problem
    state = batch.next_states[-1]
    states = []
    actions = []
    for residual in noise:
        plan = mpc.solve(state)
        if not plan.feasible:
            return None
        states.append(state)
        actions.append(plan.action)
        state = problem.system.tangent.predict(state, plan.action) + residual
    costs = problem.cost.stage(np.array(states), np.array(actions), batch.target)
    return float(costs @ problem.cost.discount ** np.arange(len(costs)))
