"""What the controller keeps of a sample between sending its command and reporting on it."""

from __future__ import annotations

import math
from dataclasses import dataclass

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.loop.switch import Switch
from safe_rlmpc_ros.loop.tick import Tick
from safe_rlmpc_ros.mpc.base import Solution
from safe_rlmpc_ros.mpc.policy import Decision


@dataclass(slots=True)
class Sample:
    """The fields that a `Tick` has too mean the same.

    Attributes:
        promise: The plan that starts with the command which the plant got, if one does.
        spare_time: The seconds that are left of `mpc.time_limit`, if there is one.
    """

    time: float
    state: Array
    action: Array
    decision: Decision
    v_hat: float
    promise: Solution | None
    breach: bool
    spare_time: float | None
    measurement: Array | None = None
    desired: Array | None = None

    def tick(
        self, sequence: int, previous: Sample | None, target: Array, switch: Switch, feasible: bool
    ) -> Tick:
        """Return the report on this sample, given whether the candidate is `feasible` in it."""
        problem, candidate = switch.policy.mpc.problem, switch.candidate
        promise = previous.promise if previous is not None and self.decision.continues else None
        return Tick(
            fingerprint=problem.fingerprint,
            sequence=sequence,
            time=self.time,
            mode=self.decision.mode,
            version=switch.version,
            active=switch.key,
            candidate=0 if candidate is None else candidate.proposal.key,
            candidate_feasible=feasible,
            follows=previous is not None,
            breach=self.breach,
            v_hat=self.v_hat,
            v_hat_bound=math.inf if promise is None else promise.lyapunov - promise.decrease,
            margin=problem.system.least_margin(self.state, self.action),
            cost=float(problem.cost.stage(self.state, self.action, target)),
            state=self.state,
            action=self.action,
            previous_state=(previous or self).state,
            previous_action=(previous or self).action,
            measurement=self.measurement if problem.sensors else None,
            desired=self.desired,
        )
