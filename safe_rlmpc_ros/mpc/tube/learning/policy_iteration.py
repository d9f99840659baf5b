"""Least-squares policy iteration, for when the transitions show that the model is off."""

from dataclasses import replace

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.learning.estimator import Batch, Estimate, Estimator
from safe_rlmpc_ros.mpc.tube.learning.coordinates import Coordinates
from safe_rlmpc_ros.mpc.tube.learning.sensitivity import gain_to_weight
from safe_rlmpc_ros.mpc.tube.long_run import Fluctuation

# It takes a turn from the other estimator only if it promises to save this share of the cost.
WORTHWHILE = 5e-4


class PolicyIteration:
    """On every other batch, heads for the gain that is greedy for the fitted plant's Q-function.

    With that function's rows [Q_ux Q_uu], the greedy gain is K+ = Q_uu^-1 Q_ux. The loss is
    tr((K - K+)' Q_uu (K - K+) X), where X is the state's covariance.

    Args:
        method: The estimator for the other batches, and for all of them while the model fits.
    """

    def __init__(self, method: Estimator) -> None:
        self._method = method
        self._is_due = False

    def estimate(self, coordinates: Coordinates, batch: Batch) -> Estimate | None:
        """Return a Gauss-Newton step on that loss, with the method's own step in the value."""
        estimate = self._method.estimate(coordinates, batch)
        mpc = coordinates.mpc
        self._is_due = not self._is_due
        fluctuation = Fluctuation(mpc.tube.tightening, coordinates.evidence)
        if not (self._is_due and fluctuation.is_fitted and np.isfinite(fluctuation.cost)):
            return estimate
        Q_ux, Q_uu = np.hsplit(fluctuation.action_value, [mpc.problem.system.nx])
        greedy = np.linalg.lstsq(Q_uu, Q_ux, rcond=None)[0]
        left = _root(Q_uu)
        right = _root(fluctuation.covariance)
        residual = (left @ (mpc.feedback.K - greedy) @ right.T).ravel()
        loss = residual @ residual
        if loss <= WORTHWHILE * mpc.expected_cost(coordinates.evidence, batch.target):
            return estimate
        in_gain = np.kron(left, right).reshape(len(residual), *greedy.shape)
        jacobian = coordinates.project({"H": gain_to_weight(mpc.feedback, in_gain)})
        gradient = residual @ jacobian
        return replace(estimate or Estimate(gradient), gradient=gradient, jacobian=jacobian)


def _root(matrix: Array) -> Array:
    """Return R with R'R = `matrix`, which is positive semidefinite and may mix units."""
    unit = np.sqrt(np.maximum(np.diag(matrix), 1e-300))
    values, vectors = np.linalg.eigh(matrix / np.outer(unit, unit))
    return np.sqrt(np.maximum(values, 0.0))[:, None] * vectors.T * unit
