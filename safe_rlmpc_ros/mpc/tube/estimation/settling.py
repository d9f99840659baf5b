"""Holding the plant while its observer settles. Nothing is guaranteed in those samples."""

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.sets.observer import observer_of


class Settling:
    """Takes the plant to rest where it was first measured, until a measurement says otherwise.

    The observer starts from a vague guess, so that its bound holds for any start. Its first
    estimates therefore turn a sensor's noise into large errors, and a plan from them would stir a
    plant that rests.

    Args:
        problem: A plant with sensors.
        measured: Their first values, with the angles unwrapped.
        earlier: One that was cut short. Its target is kept, or a flickering sensor would let the
            plant creep away.

    Attributes:
        rest: The state with that measurement which comes nearest to rest, shape (n,).
        target: The state target that keeps the plant there, shape (n,). It stays put, since one
            that followed the estimate would let every error add up.
    """

    def __init__(self, problem: Problem, measured: Array, earlier: "Settling | None") -> None:
        self._problem = problem
        self._observer = observer_of(problem)
        point = _nearest_to_rest(problem, measured)
        self.rest = point[: len(problem.states)]
        self.target: Array = problem.system.resting_target(point, problem.system.steady_basis)
        if earlier is not None:
            self.target = earlier.target
        # The estimate for a plant that began at `rest`, for as long as that fits what is measured.
        self._resting_estimate: Array | None = self.rest

    def state(self, measured: Array, estimate: Array) -> Array:
        """Return the state to plan from, given a measurement and the observer's own estimate."""
        if self._resting_estimate is None:
            return estimate
        innovation = measured - self._resting_estimate[self._problem.sensed_indices]
        if (np.abs(innovation) > self._observer.innovations).any():
            self._resting_estimate = None
            return estimate
        self._resting_estimate = self._resting_estimate + self._observer.gain.dot(innovation)
        return self._resting_estimate

    def expect(self, action: Array) -> None:
        """Move on by one sample, in which `action` drives the plant."""
        if self._resting_estimate is not None:
            self._resting_estimate = self._problem.model.predict(self._resting_estimate, action)


def _nearest_to_rest(problem: Problem, measured: Array) -> Array:
    """Return the (x, u) with this measurement that drifts the least."""
    system = problem.system
    sensed = problem.sensed_indices
    point = system.operating_point.copy()
    ease = system.scale.copy()
    point[sensed] = measured
    ease[sensed] = 0.0
    sizes = system.scale[: system.nx]
    drift = (system.steady_rows @ point + system.tangent.offset) / sizes
    move = np.linalg.lstsq(system.steady_rows * ease / sizes[:, None], drift, rcond=1e-9)[0]
    return point - ease * move
