"""Whether a sample kept its limits and its scene."""

from __future__ import annotations

from dataclasses import dataclass

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.loop.protocol.tick import VIOLATION, Tick


@dataclass(slots=True)
class Judgement:
    """The controller's own view of a sample, or that of a simulated plant, which knows the truth.

    Attributes:
        margin: The least distance to one of the file's limits, as a share of that limit's scale.
        broken: The obstacles that the robot has run into since the sample before, and the narrower
            limits that it had met and is now outside.
        true_state: The plant's state, shape (n,), if that is known and not the tick's own.
        true_clearance: The least distance from an obstacle since the sample before, if that is
            known. In metres.
    """

    margin: float
    broken: tuple[str, ...] = ()
    true_state: Array | None = None
    true_clearance: float | None = None

    @classmethod
    def of(cls, tick: Tick) -> Judgement:
        """Return the controller's own view."""
        return cls(tick.margin, tick.broken)

    @property
    def is_violation(self) -> bool:
        """Whether a limit was broken, or an obstacle run into."""
        return self.margin < VIOLATION or bool(self.broken)
