"""An entry of `simulation.schedule`."""

from dataclasses import dataclass

from safe_rlmpc_ros.arrays import Array


@dataclass(frozen=True, eq=False)
class ScheduleEntry:
    """What a simulated plant is asked to do for some samples. Exactly one of the arrays is set.

    Attributes:
        target: A state, shape (n,).
        waypoints: States spread evenly from the entry's start to its end, shape (k, n).
        desired: A command for the safety filter, shape (m,).
    """

    samples: int
    target: Array | None = None
    waypoints: Array | None = None
    desired: Array | None = None
