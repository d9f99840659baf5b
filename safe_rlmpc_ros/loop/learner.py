"""The learner: turns transitions into proposals, and shortens those that the gate holds back."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from safe_rlmpc_ros.errors import ParameterError
from safe_rlmpc_ros.learning.estimator import Batch, Estimator
from safe_rlmpc_ros.learning.methods import step_for
from safe_rlmpc_ros.loop.messages import Message, Proposal, Status, Verdict, is_stale, received_mpc
from safe_rlmpc_ros.loop.tick import Tick
from safe_rlmpc_ros.mpc.base import Mpc
from safe_rlmpc_ros.mpc.families import build_mpc, enlarged_mpc, repaired_mpc
from safe_rlmpc_ros.mpc.parameters import Parameters, TubeParameters
from safe_rlmpc_ros.mpc.reference import towards_target
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.sets.noise import noise_rules

RESEND_TICKS = 10
MIN_ALPHA = 1e-3
BISECTIONS = 8


@dataclass
class _Attempt:
    """A full step, and the proposal for the share of it that is now being tried."""

    goal: Parameters
    proposal: Proposal
    age: int = 0


class Learner:
    """Proposes one thing at a time: a larger W after a breach, then errands, then learning.

    Args:
        problem: The plant.
        seed: For the estimator's sampling.
        estimator: Replaces the one that `learning.method` names.

    Attributes:
        error: Why the breach or the errand at hand cannot be served, or `None`.
        td_error: Of the last batch, if the estimator has one.
    """

    def __init__(self, problem: Problem, seed: int = 0, estimator: Estimator | None = None) -> None:
        self.problem = problem
        self.error: str | None = None
        self.td_error: float | None = None
        self._step = step_for(problem, seed, estimator)
        self._mpc = build_mpc(problem)
        self._status: Status | None = None
        self._attempt: _Attempt | None = None
        self._transitions: deque[Tick] = deque(maxlen=problem.learning.batch)
        self._unused = 0
        self._is_breached = False
        # After a dead end, nothing is tried again until a status brings news.
        self._is_stuck = False

    def receive(self, message: Message) -> list[Message]:
        """Take in a status, a tick or a verdict, and return any proposal."""
        if isinstance(message, Tick):
            return self._on_tick(message)
        if isinstance(message, Verdict):
            return self._on_verdict(message)
        if isinstance(message, Status):
            self._on_status(message)
        return []

    def _on_status(self, status: Status) -> None:
        known = self._status
        if is_stale(status, known):
            return
        has_switched = known is None or status.key != known.key
        if has_switched:
            self._mpc = received_mpc(self.problem, status.parameters, "status")
        self._status, self._is_stuck = status, False
        self._is_breached = not noise_rules(self.problem).allows(self._mpc.noise, status.evidence)
        if not (self._is_breached or status.orders.errand):
            self.error = None
        if self._attempt is not None:
            proposal = self._attempt.proposal
            is_overtaken = self._is_breached != (proposal.purpose == "breach")
            if has_switched or is_overtaken or proposal.revision != status.orders.revision:
                self._attempt = None

    def _on_tick(self, tick: Tick) -> list[Message]:
        tick.require_origin(self.problem)
        if tick.follows and not tick.breach:
            self._transitions.append(tick)
            self._unused += 1
        if self._attempt is not None:
            self._attempt.age += 1
            return [] if self._attempt.age % RESEND_TICKS else [self._attempt.proposal]
        if self._status is None or self._status.key != tick.active or self._is_stuck:
            return []
        try:
            return self._plan(self._status, tick)
        except ParameterError as error:
            self.error, self._is_stuck = self._dead_end(self._status, error), True
            return []

    def _on_verdict(self, verdict: Verdict) -> list[Message]:
        attempt = self._attempt
        if attempt is None or verdict.proposal.key != attempt.proposal.key:
            return []
        if verdict.decision in ("candidate", "granted"):
            return []
        self._attempt, proposal = None, attempt.proposal
        self._is_stuck = verdict.decision == "refused" and proposal.purpose != "learning"
        if verdict.decision == "refused" or proposal.witness is not None:
            return []
        alpha = proposal.alpha
        while (alpha := alpha * self.problem.learning.shrink) >= MIN_ALPHA:
            if (mpc := self._partial(attempt.goal, alpha)) is not None:
                shorter = replace(proposal, parameters=mpc.parameters, alpha=alpha, td_error=None)
                return self._propose(attempt.goal, shorter)
        return []

    def _plan(self, status: Status, tick: Tick) -> list[Message]:
        settings, orders = self.problem.learning, status.orders
        is_constrained, td_error = settings.update == "constrained", None
        is_due = self._unused >= (1 if is_constrained else settings.batch)
        if self._is_breached:
            purpose = "breach"
            goal = enlarged_mpc(self.problem, self._mpc.parameters, status.evidence).parameters
        elif orders.errand:
            purpose, goal = orders.errand, self._errand_goal(status)
        elif (
            self._step and is_due and len(self._transitions) == settings.batch and not orders.paused
        ):
            self._unused, purpose = 0, "learning"
            goal, td_error = self._step.improve(self._mpc, self._batch(status), status.evidence)
            self.td_error = td_error
            if np.array_equal(goal.vector, self._mpc.parameters.vector):
                return []
        else:
            return []
        self.error = None
        proposal = Proposal(
            goal, status.version + 1, status.key, 1.0, purpose, orders.revision, None, td_error
        )
        if is_constrained and purpose == "learning":
            return self._propose_feasible(proposal, tick)
        return self._propose(goal, proposal)

    def _propose(self, goal: Parameters, proposal: Proposal) -> list[Message]:
        self._attempt = _Attempt(goal, proposal)
        return [proposal]

    def _propose_feasible(self, full: Proposal, tick: Tick) -> list[Message]:
        """Propose the longest share of a step that admits the input just applied (Theorem 3)."""
        low, high, alpha, best = 0.0, 1.0, 1.0, None
        while high - low > max(low * 2.0**-BISECTIONS, MIN_ALPHA * 2.0**-BISECTIONS):
            mpc = self._partial(full.parameters, alpha)
            if mpc is not None and mpc.admits(tick.state, tick.action):
                low, best = alpha, mpc
            elif best is None and alpha < MIN_ALPHA / 10:
                break
            else:
                high = alpha
            alpha = (low + high) / 2
        if best is None:
            return []
        witness = (tick.state, tick.action)
        return self._propose(
            full.parameters, replace(full, parameters=best.parameters, alpha=low, witness=witness)
        )

    def _partial(self, goal: Parameters, alpha: float) -> Mpc | None:
        """Return the MPC a share `alpha` of the way to `goal`, with W as large as it must be."""
        assert self._status is not None
        try:
            between = self._mpc.parameters.towards(goal, alpha)
            return repaired_mpc(self.problem, between, self._status.evidence)
        except ParameterError:
            return None

    def _errand_goal(self, status: Status) -> Parameters:
        orders, goal = status.orders, status.orders.goal or self._mpc.parameters
        if type(goal) is not type(self._mpc.parameters):
            raise ParameterError("the parameters belong to another kind of MPC")
        build_mpc(self.problem, goal)
        goal = repaired_mpc(self.problem, goal, status.evidence).parameters
        if orders.errand == "target" and isinstance(goal, TubeParameters):
            goal = towards_target(self.problem, goal, orders.target, status.evidence)
        return build_mpc(self.problem, goal).parameters

    def _batch(self, status: Status) -> Batch:
        ticks = self._transitions
        return Batch(
            np.array([tick.previous_state for tick in ticks]),
            np.array([tick.previous_action for tick in ticks]),
            np.array([tick.state for tick in ticks]),
            status.orders.target,
        )

    def _dead_end(self, status: Status, error: ParameterError) -> str:
        if not self._is_breached:
            return f"no parameters serve the {status.orders.errand or 'update'}: {error}"
        breach = status.evidence.worst_breach(self._mpc.noise)
        sample = f"the residual at t = {breach.time:.15g} s" if breach else "the residuals so far"
        return f"no tube holds {sample}, so the last parameters stay, without a guarantee: {error}"
