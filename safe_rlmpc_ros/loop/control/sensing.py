"""From a measurement to the state that the MPC plans from: unwrapped, and estimated if need be."""

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.loop.control.settling import Settling
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.sets.observer import observer_of


class Sensing:
    """Call `state` for each measurement, and `expect` once its command is known.

    Attributes:
        is_settled: Whether the last state's error is within the bound that the limits allow for.
        continues: Whether that held for the state before too, and the last one follows from it.
        measured: With sensors, their last values, with the angles unwrapped.
        settling: How the plant is held, for as long as the state is not settled.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._angles = problem.wrapping
        self._sensed = problem.sensed_indices
        self._observer = observer_of(problem) if problem.sensors else None
        self.is_settled = self.continues = self._observer is None
        self.measured: Array | None = None
        self.settling: Settling | None = None
        self._last: Array | None = None
        self._expected: Array | None = None
        self._samples = 0
        self._is_lost = False

    def state(self, measurement: Array, target: Array, follows: bool) -> Array:
        """Return s, shape (n,).

        Args:
            measurement: One entry for each of `problem.sensed`.
            target: The first state's angles are unwrapped towards this, shape (n,).
            follows: Whether it is sure to be one sample after the last.
        """
        if self._observer is None:
            self._last = self._unwrapped(measurement, target)
            return self._last
        prior = self._expected
        self._expected = None
        gains = self._observer.first_gains
        whole = np.array(target if self._last is None else self._last)
        whole[self._sensed] = measurement
        self.measured = measured = self._unwrapped(whole, target)[self._sensed]
        # Doubtful timing is no reason to start again, as long as the model explains what came.
        if self._is_lost or prior is None or not (follows or self._is_expected(measured, prior)):
            self.settling = Settling(self._problem, measured, self.settling)
            prior = self.settling.rest
            self._samples = 0
            self._is_lost = False
        gain = gains[self._samples] if self._samples < len(gains) else self._observer.gain
        self._last = prior + gain.dot(measured - prior[self._sensed])
        self.is_settled = self._samples >= self._observer.settling
        self.continues = self._samples > self._observer.settling
        self._samples += 1
        if self.is_settled:
            self.settling = None
        if self.settling is None:
            return self._last
        return self.settling.state(measured, self._last)

    def expect(self, action: Array) -> None:
        """Predict the next state from the last one, and the input that acts on it."""
        if self._observer is not None and self._last is not None:
            self._expected = self._problem.model.predict(self._last, action)
        if self.settling is not None:
            self.settling.expect(action)

    def forget(self) -> None:
        """Start the estimate again at the next measurement. The count of turns is kept."""
        self._is_lost = True

    def let_go(self) -> None:
        """Forget where the plant was being held, since it may be anywhere next."""
        self.settling = None

    def _unwrapped(self, state: Array, target: Array) -> Array:
        if self._angles is None:
            return state
        if self._last is None:
            return self._angles.first_state(state, target)
        return self._angles.next_state(state, self._last)

    def _is_expected(self, measured: Array, prior: Array) -> bool:
        assert self._observer is not None
        is_within = (np.abs(measured - prior[self._sensed]) <= self._observer.innovations).all()
        return bool(is_within) or not self.is_settled
