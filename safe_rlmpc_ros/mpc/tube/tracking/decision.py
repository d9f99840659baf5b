"""What the tube MPC's policy remembers from one sample to the next."""

from __future__ import annotations

from dataclasses import dataclass, replace

from safe_rlmpc_ros.mpc.base import Solution
from safe_rlmpc_ros.mpc.policy import Decision
from safe_rlmpc_ros.mpc.tube.tracking.mpc import TrackingMpc
from safe_rlmpc_ros.mpc.tube.tracking.rest import Rest


@dataclass(eq=False, slots=True, kw_only=True)
class TubeDecision(Decision):
    """A decision of the tube MPC.

    Attributes:
        tracker: The MPC whose tube the plan was made in.
        rest: The plant's progress towards rest at its goal.
        is_creeping: Whether that is θ's narrow tube, in which the reference moves only slowly.
        is_holding: Whether that tube was chosen because the plant has rested at its goal.
    """

    tracker: TrackingMpc
    rest: Rest
    is_creeping: bool = False
    is_holding: bool = False

    def with_plan(self, plan: Solution) -> TubeDecision:
        """Return this decision with another plan of the same tube, from the same state."""
        return replace(self, action=plan.action, plan=plan)
