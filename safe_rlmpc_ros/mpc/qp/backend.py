"""What a QP back end is given, and what it must answer."""

from dataclasses import dataclass
from typing import Protocol

from safe_rlmpc_ros.arrays import Array


@dataclass(frozen=True)
class SolverOptions:
    """Which back end, and how long it may take. `time_limit` is in seconds."""

    name: str = "daqp"
    max_iterations: int | None = None
    time_limit: float | None = None


class Backend(Protocol):
    """A solver for rows of length one. It is not trusted: it only proposes multipliers.

    It is made for one G, and minimises |y|² / 2 subject to lower <= G y <= upper.

    Attributes:
        minimiser: Its own y from the last call, if it has one. Where μ is large, this has digits
            that -G'μ loses.
    """

    minimiser: Array | None

    def multipliers(
        self, lower: Array, upper: Array, start: Array | None, seconds: float | None
    ) -> Array | None:
        """Return μ with y = -G'μ, positive at upper bounds, or `None` if it found none in time.

        Args:
            lower: Each row's lower bound.
            upper: Each row's upper bound.
            start: A guess at the signs of μ, or `None` to start from the last solution.
            seconds: The time limit, if there is one.
        """
