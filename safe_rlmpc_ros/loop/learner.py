"""The learner: turns transitions into proposals, and shortens those that the gate holds back."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from safe_rlmpc_ros.errors import ParameterError, UnexplainedError
from safe_rlmpc_ros.learning.estimator import Estimator
from safe_rlmpc_ros.loop.protocol.messages import (
    Message,
    Proposal,
    Status,
    Target,
    Verdict,
    is_stale,
    received_mpc,
)
from safe_rlmpc_ros.loop.protocol.tick import Tick
from safe_rlmpc_ros.loop.trials.tuner import Tuner
from safe_rlmpc_ros.loop.window import TransitionWindow
from safe_rlmpc_ros.mpc.admissible import enlarged, explains, partly_enlarged, repaired
from safe_rlmpc_ros.mpc.base import Mpc
from safe_rlmpc_ros.mpc.family import family_of, steering_of
from safe_rlmpc_ros.mpc.parameters import Parameters
from safe_rlmpc_ros.problem.schema import Problem

# An open proposal is repeated after this many ticks, in case it was lost.
RESEND_TICKS = 10
# A step is dropped once it has been shortened to this share.
MIN_ALPHA = 1e-3
# A constrained step's length is found to this many binary digits.
BISECTIONS = 8


@dataclass
class _Attempt:
    """A full step, and the proposal for the share of it that is now being tried."""

    goal: Parameters
    proposal: Proposal
    age: int = 0


class Learner:
    """Proposes in turn: a larger W, then a restore, then a target's reference, then a step.

    Args:
        problem: The plant.
        seed: For the estimator's sampling.
        estimator: Replaces the one that `learning.method` names.

    Attributes:
        error: Why the breach or the restore at hand cannot be served, or else `unexplained`.
        unexplained: Why no model of the problem file explains the plant, or `None`.
        td_error: Of the last batch, if the estimator has one.
        tuner: What learns a true cost, if there is one.
    """

    def __init__(self, problem: Problem, seed: int = 0, estimator: Estimator | None = None) -> None:
        self.problem = problem
        self._family = family_of(problem)
        self.error: str | None = None
        self.unexplained: str | None = None
        self.td_error: float | None = None
        is_quadratic = problem.cost.is_quadratic
        learns = estimator is not None or problem.learning.method != "none"
        self._step = self._family.learning.step(seed, estimator) if learns else None
        self.tuner = Tuner(problem, seed, estimator) if learns and not is_quadratic else None
        self._mpc = self._family.build()
        self._status: Status | None = None
        # The status at which a reference for its target was last looked for.
        self._tried: Status | None = None
        self._attempt: _Attempt | None = None
        batches = self._family.learning.batches_in_a_step
        self._transitions = TransitionWindow(problem, batches * problem.learning.batch)
        # How many transitions have come since the last step.
        self._unused = 0
        # Whether the active θ is outside Θ_D, and whether targets come faster than statuses.
        self._is_outgrown = False
        self._is_streaming = False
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
        self._status = status
        self._is_stuck = False
        self._is_outgrown = not explains(self._mpc, status.evidence)
        self._transitions.on_status(status)
        revision = status.orders.target.revision
        self._is_streaming = known is not None and revision > known.orders.target.revision + 1
        if not (self._is_outgrown or status.orders.restore or status.is_ahead_of_reference):
            self.error = self.unexplained
        if self._attempt is not None:
            proposal = self._attempt.proposal
            # A breach overtakes learning, and a larger W is not needed once the breach is gone.
            is_overtaken = proposal.purpose == ("learning" if self._is_outgrown else "breach")
            has_restarted = known is not None and status.session != known.session
            has_new_orders = proposal.revision != status.orders.revision
            if has_switched or has_restarted or is_overtaken or has_new_orders:
                self._attempt = None

    def _on_tick(self, tick: Tick) -> list[Message]:
        tick.require_origin(self.problem)
        self._unused += self._transitions.add(tick)
        if self.tuner is not None and self._status is not None:
            self.tuner.add(tick, self._status, self._mpc)
        if self._attempt is not None:
            self._attempt.age += 1
            return [] if self._attempt.age % RESEND_TICKS else [self._attempt.proposal]
        if self._status is None or self._status.key != tick.active or self._is_stuck:
            return []
        return self._most_urgent(self._status, tick)

    def _on_verdict(self, verdict: Verdict) -> list[Message]:
        attempt = self._attempt
        if attempt is None or verdict.proposal.key != attempt.proposal.key or verdict.is_open:
            return []
        self._attempt = None
        proposal = attempt.proposal
        self._is_stuck = verdict.decision == "refused" and proposal.purpose != "learning"
        # A share of the way to a target would not serve it, and the controller does not wait.
        is_whole = proposal.witness is not None or proposal.purpose == "target"
        if verdict.decision == "refused" or is_whole:
            return []
        return self._backtrack(attempt)

    def _backtrack(self, attempt: _Attempt) -> list[Message]:
        """Propose a shorter step, as in the paper's Algorithm 1."""
        proposal = attempt.proposal
        shrink = self.problem.learning.shrink
        alpha = proposal.alpha * shrink
        while alpha >= MIN_ALPHA:
            mpc = self._partial(attempt.goal, alpha)
            if mpc is not None:
                shorter = replace(proposal, parameters=mpc.parameters, alpha=alpha, td_error=None)
                return self._propose(attempt.goal, shorter)
            alpha *= shrink
        return []

    def _most_urgent(self, status: Status, tick: Tick) -> list[Message]:
        """Return the most urgent proposal. What cannot be served keeps nothing else waiting."""
        orders = status.orders
        goal = self._enlarged(status) if self._is_outgrown else None
        if goal is not None:
            return self._propose(goal, _proposal(status, goal, "breach"))
        purpose = orders.restore or "update"
        try:
            if orders.restore:
                goal = self._restore_goal(status)
                return self._propose(goal, _proposal(status, goal, purpose, orders.overrules))
            if status.is_ahead_of_reference and not self._is_streaming and self._is_new(status):
                purpose = "target"
                goal = self._target_goal(status)
                return self._propose(goal, _proposal(status, goal, purpose, orders.target))
            if not self._is_outgrown:
                return self._try_tuning(status) or self._learn(status, tick)
        except ParameterError as error:
            self.error = f"no parameters serve the {purpose}: {error}"
        self._is_stuck = self._is_outgrown or purpose != "target"
        return []

    def _is_new(self, status: Status) -> bool:
        """Say whether no target was tried since this status came, and note that one is now."""
        tried = self._tried
        self._tried = status
        return tried is not status

    def _try_tuning(self, status: Status) -> list[Message]:
        goal = None if self.tuner is None else self.tuner.next_trial()
        if goal is None:
            return []
        return self._propose(goal, _proposal(status, goal, "learning"))

    def _learn(self, status: Status, tick: Tick) -> list[Message]:
        settings = self.problem.learning
        is_constrained = settings.update == "constrained"
        is_due = self._unused >= (1 if is_constrained else settings.batch)
        if not (self._step and is_due and self._transitions.is_full) or status.orders.paused:
            return []
        self._unused = 0
        batch = self._transitions.batch(status)
        assert batch is not None
        batch = replace(batch, target=status.served.aim(self._mpc.parameters, self.problem))
        try:
            goal, self.td_error = self._step.improve(self._mpc, batch, status.evidence)
        except UnexplainedError as error:
            self.error = self.unexplained = str(error)
            return []
        self.unexplained = None
        if np.array_equal(goal.vector, self._mpc.parameters.vector):
            return []
        proposal = _proposal(status, goal, "learning")
        proposal = replace(proposal, td_error=self.td_error, last_tick=tick.sequence)
        if is_constrained:
            return self._propose_feasible(proposal, tick)
        return self._propose(goal, proposal)

    def _enlarged(self, status: Status) -> Parameters | None:
        """Return θ with a W for as many of the residuals as a tube holds, if that is a larger W."""
        theta = self._mpc.parameters
        evidence = status.evidence
        try:
            self.error = None
            return enlarged(self.problem, theta, evidence).parameters
        except ParameterError as error:
            breach = evidence.worst_breach(self._mpc.noise)
            sample = (
                f"the residual at t = {breach.time:.15g} s" if breach else "the residuals so far"
            )
            self.error = f"no tube holds {sample}, so there is no guarantee: {error}"
        mpc = partly_enlarged(self._mpc, evidence)
        return None if mpc is None else mpc.parameters

    def _propose(self, goal: Parameters, proposal: Proposal) -> list[Message]:
        self._attempt = _Attempt(goal, proposal)
        return [proposal]

    def _propose_feasible(self, full: Proposal, tick: Tick) -> list[Message]:
        """Propose the longest share of a step that admits the input just applied (Theorem 3)."""
        low, high = 0.0, 1.0
        alpha = 1.0
        best = None
        while high - low > max(low * 2.0**-BISECTIONS, MIN_ALPHA * 2.0**-BISECTIONS):
            mpc = self._partial(full.parameters, alpha)
            if mpc is not None and mpc.admits(tick.state, tick.action):
                low = alpha
                best = mpc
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
            return repaired(self.problem, between, self._status.evidence)
        except ParameterError:
            return None

    def _restore_goal(self, status: Status) -> Parameters:
        goal = status.orders.goal or self._mpc.parameters
        self._family.build(goal)
        with suppress(ParameterError):
            return enlarged(self.problem, goal, status.evidence).parameters
        if self._is_outgrown:
            return goal
        raise ParameterError("they leave no tube for the residuals so far")

    def _target_goal(self, status: Status) -> Parameters:
        target = status.orders.target.aim(self._mpc.parameters, self.problem)
        theta = steering_of(self.problem).aimed(self._mpc.parameters, target, status.evidence)
        return self._family.build(theta).parameters


def _proposal(
    status: Status, goal: Parameters, purpose: str, served: Target | None = None
) -> Proposal:
    """Return the proposal of a full step from the parameters of `status`."""
    return Proposal(
        parameters=goal,
        version=status.version + 1,
        parent=status.key,
        alpha=1.0,
        purpose=purpose,
        revision=status.orders.revision,
        served=served,
    )
