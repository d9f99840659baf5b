"""The latest transitions that the active parameters' model must explain."""

from collections import deque

import numpy as np

from safe_rlmpc_ros.learning.estimator import Batch
from safe_rlmpc_ros.loop.protocol.messages import Status
from safe_rlmpc_ros.loop.protocol.tick import Tick
from safe_rlmpc_ros.problem.schema import Problem


class TransitionWindow:
    """Keeps at most `size`. Those from before a reopening were another plant's, and are dropped."""

    def __init__(self, problem: Problem, size: int) -> None:
        self._is_measured = problem.cost.measured
        self._is_sensed = bool(problem.sensors)
        self._ticks: deque[Tick] = deque(maxlen=size)
        self._epoch = 0
        self._first_version = 0

    @property
    def is_full(self) -> bool:
        """Whether it holds `size` transitions."""
        return len(self._ticks) == self._ticks.maxlen

    def on_status(self, status: Status) -> None:
        """Take in the controller's latest status."""
        if status.parameters.epoch != self._epoch:
            self._ticks.clear()
            self._epoch = status.parameters.epoch
            self._first_version = status.version
        # A restarted controller may count its versions from an earlier one.
        self._first_version = min(self._first_version, status.version)

    def add(self, tick: Tick) -> bool:
        """Keep a tick if it has a transition to learn from, and say whether it has."""
        is_usable = tick.follows and not tick.breach and tick.version >= self._first_version
        if is_usable:
            self._ticks.append(tick)
        return is_usable

    def batch(self, status: Status, last_tick: int | None = None) -> Batch | None:
        """Return the transitions up to any `last_tick`, oldest first, if there are any."""
        ticks = list(self._ticks)
        while ticks and last_tick is not None and ticks[-1].sequence > last_tick:
            ticks.pop()
        if not ticks:
            return None
        return Batch(
            states=np.array([tick.previous_state for tick in ticks]),
            actions=np.array([tick.previous_action for tick in ticks]),
            next_states=np.array([tick.state for tick in ticks]),
            target=status.served.state,
            costs=np.array([tick.cost for tick in ticks]) if self._is_measured else None,
            measurements=np.array([tick.measurement for tick in ticks])
            if self._is_sensed
            else None,
            sequence=np.array([tick.sequence for tick in ticks]),
        )
