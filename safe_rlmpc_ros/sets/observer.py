"""An observer's gains for a linear model, and bounds on its error that hold for any noise.

    ŝ+ = A ŝ + B a + offset + L ν,   ν = y+ - C (A ŝ + B a + offset)

So the estimate obeys the model with the residual L ν, and the tube MPC applies to it unchanged.
Its error e = s - ŝ obeys e+ = (I - L C) (A e + w) - L v, where v is the sensors' noise.
"""

import warnings

import numpy as np
from scipy.linalg import null_space, solve_discrete_are

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import ProblemError
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.problem.settings import Halfspaces
from safe_rlmpc_ros.sets.lateness import lateness_of
from safe_rlmpc_ros.sets.polytope import Polytope

# The gains are a Kalman filter's. A worst-case sensor harms twice, in the estimate and in the next
# innovation, so its bound counts double.
SENSOR_WEIGHT = 2.0
# In scales: how far the first guess may be off, and the least noise that the gains are made for.
FIRST_ERROR = 10.0
LEAST_NOISE = 1e-6
# The plant's noise counts as at least this share of the sensors', or settling would take ages.
LEAST_SHARE = 0.1
# The bounds are this many times the lasting ones. The estimate has settled once it is within them.
SLACK = 1.03
MAX_SETTLING = 2000
MAX_ENTRIES = 2**22
NEGLIGIBLE = 1e-9


class Observer:
    """The observer for a problem's `sensors`.

    Attributes:
        gain: L, shape (n, p).
        first_gains: Those of the first samples, shape (settling + 1, n, p).
        innovations: The bound on |ν|, shape (p,).

    Raises:
        ProblemError: If the sensors do not reveal the state.
    """

    def __init__(self, problem: Problem) -> None:
        n = len(problem.states)
        self._problem = problem
        # All that is private is in scales.
        self._scale = scale = problem.system.scale[:n]
        self._sensor_scale = scale[problem.sensed_indices]
        self._A = problem.linear_model.A * scale / scale[:, None]
        self._C = np.eye(n)[problem.sensed_indices]
        self._v = problem.sensor_bounds / self._sensor_scale
        self._w = self._process()
        self._Q, least = self._w @ self._w.T, max(LEAST_SHARE * self._v.max(), LEAST_NOISE)
        self._Q += np.diag(np.maximum(least**2 - self._Q.diagonal(), LEAST_NOISE**2))
        self._R = np.diag(np.maximum(SENSOR_WEIGHT * self._v, LEAST_NOISE) ** 2)
        self._L = self._steady_gain()
        self._powers = self._error_powers()
        # The columns that each earlier sample's noise has left in e, shape (steps, n, columns).
        fresh = np.hstack([self._w - self._L @ self._C @ self._w, self._L * self._v])
        self._lasting = self._powers @ fresh
        units = scale[:, None] / self._sensor_scale
        self.gain, self.first_gains = self._L * units, self._settling_gains() * units
        surprise = np.abs(self._C @ self._w).sum(axis=1) + self._v
        bound = _reach(self._C @ self._A, self._lasting) + surprise
        self.innovations = bound * self._sensor_scale
        self._to_innovations = np.linalg.pinv(self._L) / scale / bound[:, None]

    @property
    def settling(self) -> int:
        """How many samples come before the first in which the bounds hold."""
        return len(self.first_gains) - 1

    def error(self, directions: Array) -> Array:
        """Bound |d'e| for directions d of shape (..., n): the states, or the limits' rows."""
        return _reach(directions * self._scale, self._lasting)

    def residuals(self) -> Halfspaces:
        """Return the set of L ν. It is flat unless every state is measured."""
        across = null_space(self._L.T).T / self._scale
        normals = np.vstack([self._to_innovations, across])
        offsets = np.pad(np.ones(len(self._v)), (0, len(across)))
        return Halfspaces(np.vstack([normals, -normals]), np.tile(offsets, 2))

    def excess(self, noise: Polytope) -> float:
        """Return by what factor, at least 1, a set of L ν reaches past `residuals`."""
        along = np.array([self._to_innovations, -self._to_innovations])
        return max(float(noise.support(along).max()), 1.0)

    def _process(self) -> Array:
        """Return the columns of a zonotope that holds w and what a late command does."""
        sets = filter(None, (self._problem.noise.first, self._problem.noise.floor))
        radius = np.max([Polytope(each.M, each.m).radius for each in sets], axis=0)
        return np.hstack([np.diag(radius), lateness_of(self._problem)]) / self._scale[:, None]

    def _gain(self, P: Array) -> Array:
        return np.linalg.solve(self._C @ P @ self._C.T + self._R, self._C @ P).T

    def _steady_gain(self) -> Array:
        size = np.abs(self._Q).max()
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                P = solve_discrete_are(self._A.T, self._C.T, self._Q / size, self._R / size)
            return self._gain(size * P)
        except (np.linalg.LinAlgError, ValueError):
            raise self._unobservable() from None

    def _error_powers(self) -> Array:
        """Return ((I - L C) A)^j until it is negligible, shape (steps, n, n)."""
        power = self._A - self._L @ self._C @ self._A
        powers = np.eye(len(power))[None]
        while not np.abs(power).sum(axis=1).max() < NEGLIGIBLE:
            if powers.size > MAX_ENTRIES or not np.abs(power).max() < 1e12:
                raise self._unobservable()
            powers = np.concatenate([powers, powers @ power])
            power = power @ power
        return powers

    def _settling_gains(self) -> Array:
        """Run the Kalman filter from a vague guess, until L can take over within the bounds."""
        A = self._A
        C = self._C
        n = len(self._A)
        watched = np.vstack([np.eye(n), C @ A, self._problem.limits.C * self._scale])
        bounds = _reach(watched, self._lasting)
        responses = watched @ self._powers
        added = np.abs(watched @ self._lasting).sum(axis=2)
        added = added.cumsum(axis=0) - added
        columns = FIRST_ERROR * np.eye(n)
        P = FIRST_ERROR**2 * np.eye(n)
        due = 1
        gains: list[Array] = []
        while len(gains) <= MAX_SETTLING:
            gains.append(L := self._gain(P))
            kept = np.eye(n) - L @ C
            columns = np.hstack([kept @ columns, L * self._v])
            columns = columns[:, np.abs(columns).max(axis=0) > 1e-16]
            if len(gains) == due:
                if (np.abs(responses @ columns).sum(axis=2) + added <= bounds).all():
                    return np.array(gains)
                due += 1 + due // 8
            columns = np.hstack([A @ columns, self._w])
            P = A @ (kept @ P @ kept.T + L @ self._R @ L.T) @ A.T + self._Q
        raise self._unobservable()

    def _unobservable(self) -> ProblemError:
        problem = self._problem
        seen = np.vstack(
            [self._C @ np.linalg.matrix_power(self._A, k) for k in range(len(self._A))]
        )
        hidden = problem.states[int(np.abs(np.linalg.svd(seen)[2][-1]).argmax())]
        return ProblemError(
            f"{problem.source}: sensors: {', '.join(problem.sensed)} cannot reveal {hidden} within "
            f"{MAX_SETTLING} samples, so the estimate's error has no bound. Measure it too."
        )


def observer_of(problem: Problem) -> Observer:
    """Return the observer of a problem that has sensors, made once."""
    return problem.derived(Observer)


def _reach(directions: Array, columns: Array) -> Array:
    """Return the bound on |d'e|. The last term stands for the steps that were left out."""
    flat = columns.swapaxes(0, 1).reshape(columns.shape[1], -1)
    left_out = 100 * NEGLIGIBLE * np.abs(directions).sum(axis=-1)
    return SLACK * np.abs(directions @ flat).sum(axis=-1) + left_out
