"""Stopping the plant for as long as its scene is stale, without forgetting its task."""

from collections.abc import Callable

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.problem.schema import Problem


class Halt:
    """Call `target` for each sample in which the plant must stop, and `end` for any other.

    While the plant brakes, the target is the nearest place to rest, so that it neither drives on to
    the end of its last plan nor comes back. Then the target stays put, or errors would add up.
    """

    def __init__(self, problem: Problem) -> None:
        self._braking_samples = problem.mpc.horizon
        self._samples = 0
        self._target: Array | None = None

    def target(self, nearest_rest: Callable[[], Array]) -> Array:
        """Return the target for this sample, shape (n,)."""
        if self._target is None or self._samples < self._braking_samples:
            self._target = nearest_rest()
        self._samples += 1
        return self._target

    def end(self) -> None:
        """Let the plant go on."""
        self._samples = 0
        self._target = None
