"""An extended Kalman filter and its smoother, each compiled into one pass over the runs.

The filter's state x is the plant's state, and then a slow part of each entry of z that varies.
Its random terms, in the order of every `deviations`, are

    the sensors' errors, w, a white part of each varying entry, and the steps of its slow part.
"""

from dataclasses import dataclass

import casadi
import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.identification.equations.sensed.motion import Motion
from safe_rlmpc_ros.identification.equations.sensed.runs import Runs
from safe_rlmpc_ros.problem.equations.symbolic import Batched, Symbol, column, symbols

# How much of its slow part a disturbance, and an unknown that changes, keep over a sample.
DISTURBANCE_MEMORY = 0.97
UNKNOWN_MEMORY = 0.998
# Slopes are central differences over this many standard deviations, so that they see a kink
# nearby. The second difference, with this weight, is added as noise (Stirling's interpolation).
REACH = np.sqrt(3.0)
CURVATURE = np.sqrt(2.0) / 6


@dataclass(frozen=True, eq=False)
class Track:
    """One pass of the filter over N samples. Matrices are flat, column by column.

    Attributes:
        innovations: Each measurement less its prediction, whitened. Shape (N, sensors).
        whitening: The inverse of the Cholesky factor of that difference's covariance.
        gains: The Kalman gain.
        estimates: x after each measurement, shape (N, size).
        slopes: The derivative of the next x with respect to that estimate.
    """

    innovations: Array
    whitening: Array
    gains: Array
    estimates: Array
    slopes: Array

    @property
    def cost(self) -> float:
        """The negative log-likelihood of the measurements, or infinity if the filter diverged."""
        diagonal = self.whitening[:, :: self.innovations.shape[1] + 1]
        with np.errstate(all="ignore"):
            cost = (self.innovations**2).sum() / 2 - np.log(diagonal).sum()
        return float(cost) if np.isfinite(cost) else np.inf


@dataclass(frozen=True, eq=False)
class Adjoint:
    """How a weighted sum of the innovations depends on what the filter does not know.

    With the innovations themselves as weights, a slope times its term's variance is the smoothed
    estimate of that term.

    Attributes:
        slopes: With respect to each random term at each sample, shape (N, terms).
        information: The variance that those slopes have if the filter is right, shape (N, terms).
        start: The slope with respect to the error of the predicted x, shape (N, size).
    """

    slopes: Array
    information: Array
    start: Array


class Filter:
    """The passes over any runs, for one number of Runge-Kutta steps.

    Args:
        motion: The model.
        sensed: The index of each measured state, in the order of the measurements.
        steps: How many Runge-Kutta steps make a sample.

    Attributes:
        size: The length of x.
        hidden: The indices of the states that no sensor measures.
        memory: The share of each slow part that is left after a sample.
        sensor_terms: The place of the sensors' errors among the random terms.
        w_terms: That of w.
        motor_terms: That of the last entries of w, which are for any lagging motors.
        white_terms: That of the white parts.
        slow_terms: That of the slow parts' steps.
    """

    def __init__(self, motion: Motion, sensed: list[int], steps: int) -> None:
        self.motion = motion
        self.sensed = sensed
        self.steps = steps
        n = motion.region.states
        varying = len(motion.varying)
        self.n = n
        self.size = n + varying
        self.hidden = [i for i in range(n) if i not in sensed]
        is_unknown = motion.varying >= len(motion.equations.disturbances)
        self.memory = np.where(is_unknown, UNKNOWN_MEMORY, DISTURBANCE_MEMORY)
        self.sensor_terms = slice(0, len(sensed))
        self.w_terms = slice(len(sensed), len(sensed) + n)
        self.motor_terms = slice(len(sensed) + motion.own, self.w_terms.stop)
        self.white_terms = slice(self.w_terms.stop, self.w_terms.stop + varying)
        self.slow_terms = slice(self.white_terms.stop, self.white_terms.stop + varying)
        self._C = casadi.sparsify(casadi.DM(np.eye(self.size)[sensed]))
        self._advance = self._advance_function()
        self._forward = _Recursion(self._forward_step())
        self._replay = _Recursion(self._replay_step())
        self._backward = _Recursion(self._backward_step())

    @property
    def first_deviations(self) -> Array:
        """The standard deviations of x at the start of a run, shape (size,)."""
        motion = self.motion
        return np.append(motion.region.half_range[: self.n] / 2, motion.width[motion.varying] / 4)

    def track(self, runs: Runs, starts: Array, z: Array, deviations: Array) -> Track:
        """Filter the runs, from the guesses `starts` of each one's first x, shape (runs, size).

        `deviations` has a row for each sample.
        """
        first = starts[runs.numbers]
        is_first = runs.is_first[:, None]
        return Track(
            *self._forward(is_first, first, runs.measurements, runs.actions, z, deviations**2)
        )

    def replay(self, runs: Runs, starts: Array, z: Array, track: Track) -> Array:
        """Return the innovations for another z or other starts, with the gains of `track` kept."""
        first = starts[runs.numbers]
        is_first = runs.is_first[:, None]
        return self._replay(
            is_first, first, runs.measurements, runs.actions, z, track.gains, track.whitening
        )[0]

    def adjoint(self, runs: Runs, track: Track, weights: Array) -> Adjoint:
        """Differentiate the sum of the innovations times `weights`, shape (N, sensors)."""
        rows = [runs.is_last[:, None], weights, track.slopes, track.gains, track.whitening]
        results = self._backward(*(row[::-1] for row in rows))
        return Adjoint(*(result[::-1] for result in results))

    def _advance_function(self) -> casadi.Function:
        """Return the function from (x, a, z) to the next x."""
        motion = self.motion
        step = motion.step(self.steps).function
        if not len(motion.varying):
            return step
        x = casadi.MX.sym("x", self.size)
        _, a, z = step.mx_in()
        slow = x[self.n :]
        moved = z + casadi.DM(np.eye(len(motion.names))[:, motion.varying]) @ slow
        # An unknown stays in its range, outside which the equations may have no meaning.
        is_unknown = np.arange(len(motion.names)) >= len(motion.equations.disturbances)
        is_clipped = is_unknown & np.isin(np.arange(len(motion.names)), motion.varying)
        moved = casadi.fmax(moved, np.where(is_clipped, motion.low, -np.inf))
        moved = casadi.fmin(moved, np.where(is_clipped, motion.high, np.inf))
        following = casadi.vertcat(step(x[: self.n], a, moved), casadi.DM(self.memory) * slow)
        return casadi.Function("advance", [x, a, z], [following])

    def _noise_map(self, A: Symbol) -> Symbol:
        """Return how the random terms after the sensors' errors move the next x."""
        identity = casadi.SX.eye(self.size)
        white = casadi.vertcat(A[: self.n, self.n :], casadi.SX(*[self.size - self.n] * 2))
        return casadi.horzcat(identity[:, : self.n], white, identity[:, self.n :])

    def _correction(self) -> casadi.Function:
        """Return the measurement update, with the points at which to evaluate the model next."""
        size = self.size
        C = self._C
        carried, is_first, first, y, variances = symbols(
            size + size**2, 1, size, len(self.sensed), self.slow_terms.stop
        )
        x = casadi.if_else(is_first, first, carried[:size])
        first_covariance = np.diag(self.first_deviations**2).ravel()
        P = casadi.if_else(is_first, first_covariance, carried[size:]).reshape((size, size))
        P = casadi.triu2symm(casadi.triu(P))
        R = casadi.diag(variances[self.sensor_terms])
        whitening = casadi.inv(casadi.chol(C @ P @ C.T + R).T)
        K = P @ C.T @ whitening.T @ whitening
        error = y - C @ x
        estimate = x + K @ error
        # Joseph's form, which stays positive when a sensor is far better than the first guess.
        kept = casadi.SX.eye(size) - K @ C
        P = kept @ P @ kept.T + K @ R @ K.T
        widest = self.first_deviations
        reach = casadi.fmin(casadi.fmax(REACH * casadi.sqrt(casadi.diag(P)), 1e-7 * widest), widest)
        offsets = casadi.horzcat(casadi.SX(size, 1), casadi.diag(reach), -casadi.diag(reach))
        points = casadi.repmat(estimate, 1, 2 * size + 1) + offsets
        results = [whitening @ error, whitening, K, estimate, P, reach, points]
        return Batched.of([carried, is_first, first, y, variances], results).function

    def _prediction(self) -> casadi.Function:
        """Return the time update, from the model's values at the points of `_correction`."""
        size = self.size
        reach, variances = symbols(size, self.slow_terms.stop)
        P = casadi.SX.sym("P", size, size)
        values = casadi.SX.sym("values", size, 2 * size + 1)
        centre = values[:, 0]
        above = values[:, 1 : size + 1]
        below = values[:, size + 1 :]
        A = (above - below) @ casadi.diag(0.5 / reach)
        bends = CURVATURE * (above + below - 2 * casadi.repmat(centre, 1, size))
        G = self._noise_map(A)
        Q = casadi.diag(variances[self.w_terms.start :])
        following = A @ P @ A.T + G @ Q @ G.T + bends @ bends.T
        carried = column([centre, casadi.vec(following)])
        return Batched.of([values, P, reach, variances], [carried, A]).function

    def _forward_step(self) -> casadi.Function:
        correction = self._correction()
        carried, is_first, first, y, variances = correction.mx_in()
        _, a, z = self._advance.mx_in()
        *results, P, reach, points = correction(carried, is_first, first, y, variances)
        values = self._advance.map(2 * self.size + 1)(points, a, z)
        following, A = self._prediction()(values, P, reach, variances)
        arguments = [carried, is_first, first, y, a, z, variances]
        return casadi.Function("forward", arguments, [following, *results, A])

    def _replay_step(self) -> casadi.Function:
        count = len(self.sensed)
        carried, is_first, first, y = symbols(self.size, 1, self.size, count)
        K = casadi.SX.sym("K", self.size, count)
        whitening = casadi.SX.sym("whitening", count, count)
        x = casadi.if_else(is_first, first, carried)
        error = y - self._C @ x
        arguments = [carried, is_first, first, y, K, whitening]
        correction = Batched.of(arguments, [x + K @ error, whitening @ error]).function
        inputs = correction.mx_in()
        estimate, innovation = correction(*inputs)
        _, a, z = self._advance.mx_in()
        results = [self._advance(estimate, a, z), innovation]
        return casadi.Function("replay", [*inputs[:4], a, z, *inputs[4:]], results)

    def _backward_step(self) -> casadi.Function:
        """Return a step of the Bryson-Frazier smoother, which carries r and its variance N."""
        size = self.size
        count = len(self.sensed)
        C = self._C
        carried, is_last, weight = symbols(size + size**2, 1, count)
        A = casadi.SX.sym("A", size, size)
        K = casadi.SX.sym("K", size, count)
        whitening = casadi.SX.sym("whitening", count, count)
        later = casadi.if_else(is_last, 0 * carried, carried)
        r = later[:size]
        N = casadi.triu2symm(casadi.triu(later[size:].reshape((size, size))))
        G = self._noise_map(A)
        gain = A @ K
        precision = whitening.T @ whitening
        sensor_slopes = whitening.T @ weight - gain.T @ r
        slopes = column([sensor_slopes, G.T @ r])
        information = column([casadi.diag(precision + gain.T @ N @ gain), casadi.diag(G.T @ N @ G)])
        closed_loop = A - gain @ C
        start = C.T @ sensor_slopes + A.T @ r
        variance = C.T @ precision @ C + closed_loop.T @ N @ closed_loop
        results = [column([start, casadi.vec(variance)]), slopes, information, start]
        return Batched.of([carried, is_last, weight, A, K, whitening], results).function


class _Recursion:
    """Runs a step down the rows of its arguments. Its first result is its next first argument."""

    def __init__(self, step: casadi.Function) -> None:
        self._step = step
        self._loops: dict[int, Batched] = {}

    def __call__(self, *arguments: Array) -> list[Array]:
        """Return the other results as rows. The first argument has a row for every step."""
        count = len(arguments[0])
        if count not in self._loops:
            self._loops[count] = Batched(self._step.mapaccum(count))
        rows = [np.broadcast_to(each, (count, each.shape[-1])).ravel() for each in arguments]
        results = self._loops[count](np.zeros(self._step.nnz_in(0)), *rows)
        return [result.reshape(count, -1) for result in results[1:]]
