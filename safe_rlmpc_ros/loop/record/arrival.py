"""What a run's summary says about its targets, taken from the controller's messages."""

import math
from typing import Any

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.loop.health.approach import APPROACHING, REACHED, STALLED, Approach, is_goal
from safe_rlmpc_ros.loop.protocol.messages import Message, Status, Target
from safe_rlmpc_ros.loop.protocol.tick import Tick
from safe_rlmpc_ros.problem.schema import Problem


class ArrivalLog:
    """Call it with every protocol message."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._approach = Approach(problem)
        self._target = Target(problem.cost.state_target)
        self._is_goal = is_goal(problem, self._target)
        self._state: Array | None = None
        self._last_stall: dict[str, Any] | None = None

    def __call__(self, message: Message) -> None:
        """Take in one message."""
        if isinstance(message, Status):
            self._target = message.orders.target
            self._is_goal = is_goal(self._problem, self._target)
        elif isinstance(message, Tick):
            self._on_tick(message)

    def summary(self) -> dict[str, Any]:
        """Return the entries on the last move and on the last stall, as far as there were any."""
        entries: dict[str, Any] = {}
        approach = self._approach
        if approach.status is not None:
            status = approach.status
            place = approach.place
            if status in (APPROACHING, STALLED) and self._is_there_now():
                status = REACHED
            entries["target_reached"] = status == REACHED
            entries["last_move"] = self._move(status, place)
        if self._last_stall is not None:
            entries["last_stall"] = self._last_stall
        return entries

    def _on_tick(self, tick: Tick) -> None:
        approach = self._approach
        if not self._is_goal or tick.desired is not None:
            approach.restart()
            return
        self._state = tick.state[: len(self._problem.states)]
        if not approach.note(tick.state, self._target.state):
            return
        # A tick does not name a trajectory, but its cost is measured from the present row.
        cost = self._problem.cost.quadratic(tick.state, tick.action, self._target.state)
        if not math.isclose(cost, tick.cost, rel_tol=1e-6, abs_tol=1e-12):
            approach.restart()
        elif approach.status == STALLED:
            self._last_stall = self._move(STALLED, approach.place)

    def _is_there_now(self) -> bool:
        approach = self._approach
        assert self._state is not None
        return bool(approach.yardstick.distance(self._state, approach.target) <= approach.tolerance)

    def _move(self, status: str, place: Array) -> dict[str, Any]:
        approach = self._approach
        return {
            "status": status,
            "start": approach.start.tolist(),
            "target": approach.target.tolist(),
            "end": place.tolist(),
            "seconds": round(approach.samples * self._problem.sample_time, 9),
            "text": approach.yardstick.in_words(status, place, approach.target),
        }
