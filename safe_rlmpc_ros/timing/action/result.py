"""How a goal ends."""

from dataclasses import dataclass
from enum import IntEnum

from safe_rlmpc_ros.errors import MessageError


class ErrorCode(IntEnum):
    """The values of `error_code` in the action's result."""

    SUCCESSFUL = 0
    INVALID_GOAL = -1
    INVALID_JOINTS = -2
    OLD_HEADER_TIMESTAMP = -3
    PATH_TOLERANCE_VIOLATED = -4
    GOAL_TOLERANCE_VIOLATED = -5


@dataclass(frozen=True)
class Result:
    """A goal's end. One that is cancelled has the code for success, as the action has no other."""

    code: ErrorCode
    text: str
    is_cancelled: bool = False


class GoalError(MessageError):
    """A goal cannot be followed."""

    def __init__(self, text: str, code: ErrorCode = ErrorCode.INVALID_GOAL) -> None:
        super().__init__(text)
        self.result = Result(code, text)
