"""Which goal the arm follows: acceptance, preemption, cancelling and failure."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

from numpy.typing import ArrayLike

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import SafeRlmpcError
from safe_rlmpc_ros.timing.action.execution import Execution, Feedback, Speedometer
from safe_rlmpc_ros.timing.action.goal import Goal, Joints
from safe_rlmpc_ros.timing.action.result import ErrorCode, GoalError, Result


class Steered(Protocol):
    """What takes the trajectory: a `Controller` or a `SafeAgent`."""

    def set_trajectory(self, rows: ArrayLike, /) -> None:
        """Follow rows of joint positions, one a sample."""

    def stop(self) -> None:
        """Come to rest."""


@dataclass(eq=False)
class Ticket:
    """A submitted goal. `on_result` is called exactly once."""

    on_result: Callable[[Result], None]
    goal: Goal | None = None
    execution: Execution | None = None


class GoalFollower:
    """Follows one goal at a time. A goal that fails or is cancelled stops the arm.

    Args:
        joints: The arm.
        controller: What steers it.
        hindrance: Says what holds the arm back, for the text of a failure.
    """

    def __init__(
        self, joints: Joints, controller: Steered, hindrance: Callable[[], str] = str
    ) -> None:
        self._joints = joints
        self._controller = controller
        self._hindrance = hindrance
        self._speedometer = Speedometer(joints)
        self._active: Ticket | None = None

    @property
    def is_busy(self) -> bool:
        """Whether a goal is under way, or waits for its first sample."""
        return self._active is not None

    @property
    def feedback(self) -> Feedback | None:
        """That of the goal under way."""
        execution = None if self._active is None else self._active.execution
        return None if execution is None else execution.feedback

    def submit(self, message: Any, now: float, on_result: Callable[[Result], None]) -> Ticket:
        """Take a goal, which starts at the next sample. An invalid one leaves the last running."""
        ticket = Ticket(on_result)
        try:
            ticket.goal = Goal(message, self._joints, now)
        except GoalError as error:
            on_result(error.result)
            return ticket
        self.preempt("a newer goal")
        self._active = ticket
        return ticket

    def cancel(self, ticket: Ticket) -> None:
        """Stop the arm, if this goal is still under way."""
        if ticket is self._active:
            self._controller.stop()
            self._finish(Result(ErrorCode.SUCCESSFUL, "the goal is cancelled", is_cancelled=True))

    def preempt(self, successor: str) -> None:
        """End any goal because `successor` now steers the arm."""
        self._finish(Result(ErrorCode.INVALID_GOAL, f"the goal is preempted by {successor}"))

    def abort(self, cause: str) -> None:
        """End any goal because the arm cannot go on, so that it does not resume unasked."""
        if self._active is not None:
            self._controller.stop()
            self._finish(Result(ErrorCode.PATH_TOLERANCE_VIOLATED, cause))

    def on_sample(self, positions: Array, now: float) -> None:
        """Start or check the goal. Call it with each sample's positions, before its command."""
        actual = self._speedometer.state(positions, now)
        ticket = self._active
        if ticket is None:
            return
        if ticket.execution is None:
            assert ticket.goal is not None
            ticket.execution = Execution(ticket.goal, self._joints, actual, now)
            try:
                self._controller.set_trajectory(ticket.execution.rows)
            except SafeRlmpcError as error:
                self._fail(Result(ErrorCode.INVALID_GOAL, str(error)))
                return
        result = ticket.execution.check(actual, now)
        if result is None:
            return
        if result.code == ErrorCode.SUCCESSFUL:
            self._finish(result)
        else:
            self._fail(result)

    def _fail(self, result: Result) -> None:
        text = ". ".join(filter(None, [result.text, self._hindrance()]))
        self._controller.stop()
        self._finish(replace(result, text=text))

    def _finish(self, result: Result) -> None:
        ticket = self._active
        self._active = None
        if ticket is not None:
            ticket.on_result(result)
