"""What a policy is told at each sample, besides the state."""

from typing import Any

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.loop.control.monitor import ResidualMonitor
from safe_rlmpc_ros.loop.control.surroundings import Surroundings
from safe_rlmpc_ros.loop.control.switch import Candidate
from safe_rlmpc_ros.loop.control.task import Task
from safe_rlmpc_ros.loop.protocol.messages import Target
from safe_rlmpc_ros.mpc.parameters import Parameters
from safe_rlmpc_ros.mpc.policy import Situation
from safe_rlmpc_ros.problem.schema import Problem


class Situations:
    """Gathers the `Situation` of the present sample, for the active θ or for a candidate.

    Attributes:
        follows: As in `Situation`.
        is_committed: As in `Situation`.
        last_retry: As in `Situation`.
        knowledge: As in `Situation`.
        holding_target: If the plant must be kept in place whatever its task is, the target that
            does so. Shape (n,).
    """

    def __init__(
        self, problem: Problem, task: Task, monitor: ResidualMonitor, surroundings: Surroundings
    ) -> None:
        self._task = task
        self._monitor = monitor
        self._surroundings = surroundings
        self._bias = np.zeros(problem.system.nx)
        self._load: Array | None = None
        self._past_commands = problem.system.nx - len(problem.states)
        self.follows = False
        self.is_committed = False
        self.last_retry: float | None = None
        self.knowledge: Any = None
        self.holding_target: Array | None = None

    def update_bias(self) -> None:
        """Take the mean residual so far as the bias, unless the family estimates the load."""
        if self._load is None:
            self._bias = np.append(self._monitor.evidence.bias, np.zeros(self._past_commands))

    def for_active(self, theta: Parameters, deadline: float | None) -> Situation:
        """Return what the active policy is to know."""
        return self._situation(theta, self._task.served, self._monitor.fits, deadline)

    def for_candidate(self, candidate: Candidate, deadline: float | None) -> Situation:
        """Return what a candidate's policy is to know."""
        served = candidate.proposal.served or self._task.served
        return self._situation(candidate.policy.mpc.parameters, served, candidate.fits, deadline)

    def _situation(
        self, theta: Parameters, served: Target, fits: bool, deadline: float | None
    ) -> Situation:
        task = self._task
        revision = task.orders.target.revision
        load = self._monitor.load
        if load is not self._load and load is not None:
            self._load = load
            self._bias = np.append(load, np.zeros(self._past_commands))
        situation = Situation(
            target=None,
            revision=revision,
            bias=self._bias,
            fits=fits,
            quiet=self._monitor.quiet,
            deadline=deadline,
            follows=self.follows,
            estimate=self._monitor.predictor.estimate,
            last_retry=self.last_retry,
            is_committed=self.is_committed,
            is_stopped=not task.is_set or bool(self._surroundings.stale),
            scene=self._surroundings.scene,
            knowledge=self.knowledge,
        )
        if self.holding_target is not None:
            situation.target = self.holding_target
            return situation
        if revision != served.revision:
            situation.target = task.aim(theta)
        elif self._load is not None:
            situation.served = task.aim(theta)
        situation.preview = task.aimed_preview(theta)
        situation.desired = task.desired
        return situation
