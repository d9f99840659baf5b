"""From a measurement to the state that the MPC plans from."""

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.loop.protocol.tick import is_finite
from safe_rlmpc_ros.mpc.family import family_of
from safe_rlmpc_ros.problem.attitude.quaternions import has_attitudes
from safe_rlmpc_ros.problem.schema import Problem


class Sensing:
    """Unwraps a measurement's angles, and hands it to the family's observer.

    Attributes:
        observer: The family's.
        measured: The last measurement, with its angles unwrapped.
    """

    def __init__(self, problem: Problem) -> None:
        self.observer = family_of(problem).estimation.observer()
        self.measured: Array | None = None
        self._angles = problem.wrapping
        self._sensed = problem.sensed_indices
        self._quaternions = problem.sensed_quaternions
        # The count of turns outlasts any restart of the observer.
        self._last_state: Array | None = None

    def is_usable(self, measurement: Array) -> bool:
        """Say whether a measurement is finite, and each of its quaternions is an attitude."""
        if not is_finite(measurement):
            return False
        return not self._quaternions or has_attitudes(measurement, self._quaternions)

    def state(self, measurement: Array, target: Array, follows: bool) -> Array:
        """Return s, shape (n,).

        Args:
            measurement: One entry for each of `problem.sensed`.
            target: The first state's angles are unwrapped towards this, shape (n,).
            follows: Whether it is sure to be one sample after the last.
        """
        self.measured = self._unwrapped(measurement, target)
        self._last_state = self.observer.update(self.measured, follows)
        return self._last_state

    def _unwrapped(self, measurement: Array, target: Array) -> Array:
        if self._angles is None:
            return measurement
        last = self._last_state
        whole = np.array(target if last is None else last)
        whole[self._sensed] = measurement
        if last is None:
            return self._angles.first_state(whole, target)[self._sensed]
        return self._angles.next_state(whole, last)[self._sensed]
