"""An observer's gains for a linear model, and bounds on its error that hold for any noise.

    ŝ+ = A ŝ + B a + offset + L ν,   ν = y+ - C (A ŝ + B a + offset)

So the estimate obeys the model with the residual L ν, and the tube MPC applies to it unchanged.
Its error e = s - ŝ obeys e+ = (I - L C) (A e + w) - L v, where v is the sensors' noise.
"""

import warnings
from functools import cached_property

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
# How far the first guess may be off, in units of each state's scale.
FIRST_ERROR = 10.0
# The least noise that the gains are made for, in the same units.
MIN_NOISE = 1e-6
# The plant's noise counts as at least this share of the sensors', or settling would take ages.
MIN_NOISE_SHARE = 0.1
# The bounds are this many times those of the steady state. The estimate has settled once its error
# is within them.
SLACK = 1.03
MAX_SETTLING = 2000  # samples
MAX_ENTRIES = 2**22  # bounds the memory that the powers of the error dynamics take
NEGLIGIBLE = 1e-9  # the norm at which those powers are cut off


class Observer:
    """The observer for a problem's `sensors`.

    Attributes:
        gain: The steady gain L, shape (n, p).
        first_gains: The gains for the first samples, shape (settling + 1, n, p).
        innovations: The bound on the innovation |ν| once the estimate has settled, shape (p,).

    Raises:
        ProblemError: If the sensors do not reveal the state.
    """

    def __init__(self, problem: Problem) -> None:
        n = len(problem.states)
        self._problem = problem
        # Every private array is in units of the states' scales.
        scale = problem.system.scale[:n]
        self._scale = scale
        self._sensor_scale = scale[problem.sensed_indices]
        self._A = problem.linear_model.A * scale / scale[:, None]
        self._C = np.eye(n)[problem.sensed_indices]
        self._v = problem.sensor_bounds / self._sensor_scale
        self._w = self._process_generators()

        # The Kalman filter's covariances, and its gain.
        least = max(MIN_NOISE_SHARE * self._v.max(), MIN_NOISE)
        self._Q = self._w @ self._w.T
        self._Q += np.diag(np.maximum(least**2 - self._Q.diagonal(), MIN_NOISE**2))
        self._R = np.diag(np.maximum(SENSOR_WEIGHT * self._v, MIN_NOISE) ** 2)
        self._L = self._steady_gain()

        # The error lies in a zonotope. Each sample adds the generators of its own noise, and those
        # of earlier samples decay. Shape (steps, n, generators).
        self._powers = self._error_powers()
        newest = np.hstack([self._w - self._L @ self._C @ self._w, self._L * self._v])
        self._steady_generators = self._powers @ newest

        units = scale[:, None] / self._sensor_scale
        self.gain = self._L * units
        self.first_gains = self._settling_gains() * units

        # ν = C A e + C w + v.
        from_noise = np.abs(self._C @ self._w).sum(axis=1) + self._v
        bound = _error_bound(self._C @ self._A, self._steady_generators) + from_noise
        self.innovations = bound * self._sensor_scale
        # Takes a residual L ν back to ν, as a share of its bound.
        self._to_innovations = np.linalg.pinv(self._L) / scale / bound[:, None]

    @property
    def settling(self) -> int:
        """How many samples come before the first in which the bounds hold."""
        return len(self.first_gains) - 1

    def error(self, directions: Array) -> Array:
        """Bound |d'e| for directions d of shape (..., n): the states, or the limits' rows."""
        return _error_bound(directions * self._scale, self._steady_generators)

    @cached_property
    def steady_error(self) -> Array:
        """The matrix from a lasting residual L ν to the mean of e, shape (n, n).

        For a measured state it is exact. For the others it assumes the likeliest load that gives ν.
        """
        identity = np.eye(len(self._A))
        correction = identity - self._L @ self._C
        load_to_error = np.linalg.solve(identity - correction @ self._A, correction)
        load_to_innovation = self._C @ (self._A @ load_to_error + identity)
        root = np.linalg.cholesky(self._Q)
        likeliest_load = root @ np.linalg.pinv(load_to_innovation @ root)
        scaled = load_to_error @ likeliest_load @ np.linalg.pinv(self._L)
        return self._scale[:, None] * scaled / self._scale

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

    def _process_generators(self) -> Array:
        """Return the generators of a zonotope that holds w and what a late command does."""
        sets = filter(None, (self._problem.noise.first, self._problem.noise.floor))
        radius = np.max([Polytope(each.M, each.m).radius for each in sets], axis=0)
        return np.hstack([np.diag(radius), lateness_of(self._problem)]) / self._scale[:, None]

    def _gain(self, P: Array) -> Array:
        """Return the Kalman gain for the prediction's covariance P."""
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
        n = len(A)
        # The directions whose bounds are used: the states, the innovations and the limits.
        directions = np.vstack([np.eye(n), C @ A, self._problem.limits.C * self._scale])
        bounds = _error_bound(directions, self._steady_generators)
        responses = directions @ self._powers
        # What new noise adds in the j samples after L has taken over, for each j.
        each_sample = np.abs(directions @ self._steady_generators).sum(axis=2)
        new_noise = each_sample.cumsum(axis=0) - each_sample
        generators = FIRST_ERROR * np.eye(n)
        P = FIRST_ERROR**2 * np.eye(n)
        next_check = 1
        gains: list[Array] = []
        while len(gains) <= MAX_SETTLING:
            L = self._gain(P)
            gains.append(L)
            correction = np.eye(n) - L @ C
            generators = np.hstack([correction @ generators, L * self._v])
            generators = generators[:, np.abs(generators).max(axis=0) > 1e-16]
            if len(gains) == next_check:
                if (np.abs(responses @ generators).sum(axis=2) + new_noise <= bounds).all():
                    return np.array(gains)
                next_check += 1 + next_check // 8  # a check is costly, so they thin out
            generators = np.hstack([A @ generators, self._w])
            P = A @ (correction @ P @ correction.T + L @ self._R @ L.T) @ A.T + self._Q
        raise self._unobservable()

    def _unobservable(self) -> ProblemError:
        """Return the error that names the state which the sensors reveal least."""
        problem = self._problem
        powers = (np.linalg.matrix_power(self._A, k) for k in range(len(self._A)))
        observability = np.vstack([self._C @ power for power in powers])
        _, _, Vt = np.linalg.svd(observability)
        hidden = problem.states[int(np.abs(Vt[-1]).argmax())]
        return ProblemError(
            f"{problem.source}: sensors: {', '.join(problem.sensed)} cannot reveal {hidden} within "
            f"{MAX_SETTLING} samples, so the estimate's error has no bound. Measure it too."
        )


def observer_of(problem: Problem) -> Observer:
    """Return the observer of a problem that has sensors, made once."""
    return problem.derived(Observer)


def _error_bound(directions: Array, generators: Array) -> Array:
    """Return the bound on |d'e|. The last term stands for the steps that were left out."""
    flat = generators.swapaxes(0, 1).reshape(generators.shape[1], -1)
    left_out = 100 * NEGLIGIBLE * np.abs(directions).sum(axis=-1)
    return SLACK * np.abs(directions @ flat).sum(axis=-1) + left_out
