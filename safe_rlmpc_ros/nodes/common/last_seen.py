"""Where the watchdog last saw the plant, for `idle_command: hold`."""

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import MessageError
from safe_rlmpc_ros.nodes.common.heartbeat import TOPIC, Beat
from safe_rlmpc_ros.problem.holding import idle_input
from safe_rlmpc_ros.problem.parsing.section import LARGEST_NUMBER
from safe_rlmpc_ros.problem.schema import Problem


class LastSeen:
    """Joins the state topics to the controller's last beat.

    The plant moves on after its controller has died, so the topics say where it is. The beat adds
    what they cannot: an angle's turns, the states without a sensor, and the learned unknowns.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        # The first call prepares the search, which must not wait for a failure.
        idle_input(problem, problem.cost.state_target)
        self.forget()

    def forget(self) -> None:
        """Drop all that is known, since the plant may have been moved since."""
        self._measured = np.full(len(self._problem.sensed), np.nan)
        self._state: Array | None = None
        self._unknowns: Array | None = None

    def on_state(self, entries: dict[int, float], _stamp: float | None) -> None:
        """Take in some entries of a measurement, unless one of them is not finite."""
        if all(abs(value) <= LARGEST_NUMBER for value in entries.values()):
            self._measured[list(entries)] = list(entries.values())

    def on_beat(self, beat: Beat) -> None:
        """Take in what a controller of the same problem knows, or raise `MessageError`."""
        if beat.state is not None:
            self._state = _vector(beat.state, len(self._problem.states))
        if beat.unknowns is not None:
            self._unknowns = _vector(beat.unknowns, len(self._problem.model.unknowns))

    def holding_input(self) -> list[float] | None:
        """Return the input that keeps the plant where it was last seen, if it has been."""
        problem = self._problem
        before = self._state
        is_heard = np.isfinite(self._measured)
        if before is None and not is_heard.all():
            return None
        target = problem.cost.state_target
        state = np.array(target if before is None else before)
        state[np.array(problem.sensed_indices)[is_heard]] = self._measured[is_heard]
        if problem.wrapping is not None and before is None:
            state = problem.wrapping.first_state(state, target)
        elif problem.wrapping is not None and before is not None:
            state = problem.wrapping.next_state(state, before)
        return idle_input(problem, state, self._unknowns).tolist()


def _vector(values: list[float], size: int) -> Array:
    if len(values) != size:
        raise MessageError(f"{TOPIC}: expected {size} numbers, found {len(values)}")
    return np.array(values)
