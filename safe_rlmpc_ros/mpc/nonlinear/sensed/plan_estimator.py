"""The linear estimator that a plan carries: a steady Kalman filter for the slopes along its path.

Any estimator is sound, since the verifier bounds the very one that runs. This one is chosen to make
the tube narrow. All is in scales.
"""

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.nonlinear.design import resting_points
from safe_rlmpc_ros.mpc.nonlinear.model.cells import Cells
from safe_rlmpc_ros.mpc.nonlinear.model.dynamics import Dynamics
from safe_rlmpc_ros.mpc.nonlinear.plan import Plan
from safe_rlmpc_ros.mpc.nonlinear.sensed.sensors import Sensors
from safe_rlmpc_ros.mpc.nonlinear.verification.output_feedback import Estimator
from safe_rlmpc_ros.problem.schema import Problem

# The gain is found at so many stages of a plan, and serves the stages around each.
GAIN_STAGES = 5
# The filter looks 2 to the power of this many samples back.
DOUBLINGS = 7
# A measured state is taken to wander by this share of its sensor's error in a sample. Otherwise the
# estimate of a plant that stands still would stop following its sensors.
LEAST_WANDER = 0.1
# No sensor is taken to be better than this, which keeps the filter's matrices well conditioned.
LEAST_ERROR = 1e-6
# The plant is taken to be this far from its plan, where the unknowns then bend its path.
TYPICAL_DEPARTURE = 0.03


class PlanEstimators:
    """Makes the estimators for one set of ranges, and a box |w| <= `noise` of shape (n,)."""

    def __init__(self, sensors: Sensors, cells: Cells, noise: Array) -> None:
        self._sensors = sensors
        self._middle = cells.middle
        half_ranges = (cells.centres + cells.radii).max(axis=0) - cells.middle
        self._spread = np.append(np.ones(sensors.dynamics.nd), half_ranges)
        self._errors = np.maximum(sensors.bounds, LEAST_ERROR)
        wander = noise + LEAST_WANDER * self._errors.dot(sensors.matrix)
        self._wander = np.diag(wander**2) + sensors.dynamics.problem.derived(_model_errors)

    def along(self, points: Array) -> Estimator:
        """Return the estimator for a plan's points, shape (stages, nz).

        Raises:
            np.linalg.LinAlgError: If the equations have no slope there.
        """
        slopes = self._slopes(points)
        chosen = np.linspace(0, len(points) - 1, GAIN_STAGES).round().astype(int)
        nearest = np.linspace(0, GAIN_STAGES - 1, len(points)).round().astype(int)
        return self._estimator(slopes, self._gains(slopes[chosen])[nearest])

    def at_each(self, points: Array) -> Estimator:
        """Do as `along` does, for steady states that are each held on their own."""
        slopes = self._slopes(points)
        return self._estimator(slopes, self._gains(slopes))

    def _slopes(self, points: Array) -> Array:
        dynamics = self._sensors.dynamics
        _, slopes = dynamics.tangent(dynamics.arguments(points, self._middle))
        return slopes

    def _estimator(self, slopes: Array, gains: Array) -> Estimator:
        """Return that of ŝ+ = prediction + L (y - C prediction), for L of shape (k, n, sensors)."""
        dynamics = self._sensors.dynamics
        transitions = dynamics.transition(slopes)[:, : dynamics.n]
        correction = gains @ self._sensors.matrix
        return Estimator(
            prediction=transitions - correction @ transitions,
            correction=correction,
            noise=gains * self._sensors.bounds,
        )

    def _gains(self, slopes: Array) -> Array:
        """Return the Kalman gain L for each Jacobian, by doubling the filter's memory."""
        dynamics = self._sensors.dynamics
        n = dynamics.n
        C = self._sensors.matrix
        pushes = slopes[:, :n, dynamics.own :] * self._spread
        A = slopes[:, :n, :n]
        P = pushes @ pushes.swapaxes(1, 2) + self._wander
        information = (C.T / self._errors**2) @ C
        identity = np.eye(n)
        for _ in range(DOUBLINGS):
            damping = np.linalg.inv(identity + P @ information)
            onward = A @ damping
            information = information + A.swapaxes(1, 2) @ information @ damping @ A
            P = P + onward @ P @ A.swapaxes(1, 2)
            A = onward @ A
        doubt = C @ P @ C.T + np.diag(self._errors**2)
        return np.linalg.solve(doubt, C @ P).swapaxes(1, 2)


def _model_errors(problem: Problem) -> Array:
    """Return the covariance of what the unknowns add to a step that is off its plan, shape (n, n).

    At rest an inertia or a lag pushes nothing, so a filter without this would trust it blindly.
    """
    dynamics = problem.derived(Dynamics)
    n = dynamics.n
    points = resting_points(dynamics)
    is_open = dynamics.equations.high > dynamics.equations.low
    ends = np.diag(is_open.astype(float))[:, None]
    points = np.broadcast_to(points, (len(ends), *points.shape))
    if not points.size:
        return np.zeros((n, n))
    _, above = dynamics.tangent(dynamics.arguments(points, ends))
    _, below = dynamics.tangent(dynamics.arguments(points, -ends))
    changes = np.nan_to_num((above - below)[..., :n, : dynamics.own] / 2, posinf=0.0, neginf=0.0)
    errors = TYPICAL_DEPARTURE * changes
    return (errors @ errors.swapaxes(2, 3)).sum(axis=0).mean(axis=0)


def next_estimate(
    sensors: Sensors, plan: Plan, estimator: Estimator, x: Array, measured: Array
) -> Array:
    """Return a plan's own estimate of s one sample on, shape (n,), as the verifier assumed it.

    Args:
        sensors: What is measured.
        plan: The one whose command the plant got.
        estimator: The one that it was verified with.
        x: Its estimate at its first stage, and the pending inputs. Shape (nx,).
        measured: The measurement one sample later.
    """
    planned = plan.points[1, : sensors.dynamics.n]
    departure = np.append(x, plan.action(x)) - plan.points[0]
    gain = estimator.correction[0][:, sensors.indices]
    innovation = measured - planned[sensors.indices]
    return planned + estimator.prediction[0].dot(departure) + gain.dot(innovation)
