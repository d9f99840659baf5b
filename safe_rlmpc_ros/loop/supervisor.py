"""The supervisor: vets each proposal, grants it once it is feasible, and takes orders."""

from collections import deque
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from numpy.typing import ArrayLike

from safe_rlmpc_ros.errors import MessageError, ParameterError
from safe_rlmpc_ros.loop.protocol.messages import (
    Briefing,
    Message,
    Orders,
    Proposal,
    Status,
    Target,
    Verdict,
    is_stale,
    received_mpc,
)
from safe_rlmpc_ros.loop.protocol.tick import Tick
from safe_rlmpc_ros.loop.trials.judge import Judge
from safe_rlmpc_ros.loop.window import TransitionWindow
from safe_rlmpc_ros.mpc.admissible import explains, vetted
from safe_rlmpc_ros.mpc.base import Mpc
from safe_rlmpc_ros.mpc.family import family_of
from safe_rlmpc_ros.mpc.parameters import Parameters
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.sets.evidence import Evidence
from safe_rlmpc_ros.sets.noise import noise_rules

# A step's batch is still in the supervisor's window if the learner is up to three batches late.
BATCHES_KEPT = 4


@dataclass
class _Candidate:
    verdict: Verdict
    mpc: Mpc
    failures: int = 0
    last_tick: int = -1

    def is_open_for(self, key: int) -> bool:
        return self.verdict.is_open and self.verdict.proposal.key == key


@dataclass(frozen=True)
class _Earlier:
    """Parameters to roll back to, and the target that their reference is for."""

    parameters: Parameters
    served: Target


class Supervisor:
    """The gate. It builds every proposal's MPC itself, and takes nothing on the learner's word.

    Attributes:
        status: The controller's latest, or `None` before the first.
        evidence: Everything that any controller has reported, across restarts.
        judge: With a true cost, what compares each tuning with the proven one.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._family = family_of(problem)
        self.status: Status | None = None
        self.evidence = Evidence.empty(noise_rules(problem).template)
        self.orders = Orders(0, Target(problem.cost.state_target))
        self._is_target_fresh = False
        self._active = self._family.build()
        self._first = _Earlier(self._active.parameters, self.orders.target)
        self._previous: _Earlier | None = None
        self._candidate: _Candidate | None = None
        self._superseded: deque[Status] = deque(maxlen=8)
        self._transitions = TransitionWindow(problem, BATCHES_KEPT * problem.learning.batch)
        self.judge = None if problem.cost.is_quadratic else Judge(problem)

    @property
    def is_outgrown(self) -> bool:
        """Whether the active W or ranges leave out a transition, so that they must grow."""
        return self.status is not None and not explains(self._active, self.evidence)

    @property
    def is_breached(self) -> bool:
        """Whether no plan was made for that residual either, so that the guarantee is lost."""
        rules = noise_rules(self.problem)
        return self.status is not None and rules.is_breached(self._active.noise, self.evidence)

    @property
    def pending(self) -> str | None:
        """The order that the active parameters have yet to take in."""
        status = self.status
        revision = self.orders.target.revision
        is_served = status is None or status.served.revision == revision
        return self.orders.restore or (None if is_served else "target")

    def receive(self, message: Message) -> list[Message]:
        """Take in a status, a proposal or a tick, and return any verdict or briefing."""
        if isinstance(message, Tick):
            return self._on_tick(message)
        if isinstance(message, Status):
            return self._on_status(message)
        if isinstance(message, Proposal):
            return self._on_proposal(message)
        return []

    def is_overtaken(self, status: Status) -> bool:
        """Say whether a later status has come from the same controller.

        So one that was taken for gone is believed again as soon as it says something new.
        """
        return any(is_stale(status, earlier) for earlier in (self.status, *self._superseded))

    def set_target(self, target: ArrayLike) -> list[Message]:
        """Order a target of shape (n,) that the controller has not been given itself."""
        self.keep_target(target)
        return self.relay_target()

    def keep_target(self, target: ArrayLike) -> None:
        """Keep a target that the controller was given too, in case it has missed it or restarts."""
        orders = self.orders
        self.orders = self.orders.aimed_at(target, self.problem)
        self._is_target_fresh |= self.orders is not orders

    def relay_target(self) -> list[Message]:
        """Return a briefing if the controller has not reported the latest target."""
        self._is_target_fresh = False
        status = self.status
        is_missed = status and status.orders.target.revision < self.orders.target.revision
        return [self._briefing()] if is_missed else []

    def set_paused(self, paused: bool) -> list[Message]:
        """Pause or resume learning. Breaches and restores are served either way."""
        return self._order(paused=paused)

    def roll_back(self, to_first: bool = False) -> list[Message]:
        """Order a return to the previous or the first parameters, and pause learning.

        The target stays. If theirs was an earlier one, their reference then moves on to it.
        """
        earlier = self._first if to_first else self._previous
        if earlier is None:
            raise MessageError("this supervisor has seen no earlier parameters")
        goal = earlier.parameters
        proven = None if self.judge is None else goal.tuning(self.problem)
        return self._order(
            paused=True, restore="rollback", goal=goal, overrules=earlier.served, proven=proven
        )

    def dismiss_breach(self) -> list[Message]:
        """Strike the breach that lies furthest outside W from the evidence, or else the latest."""
        if not self.evidence.breaches:
            raise MessageError("no breach is on record")
        breach = self.evidence.worst_breach(self._active.noise) or self.evidence.breaches[-1]
        self.evidence = self.evidence.without(breach)
        return [self._briefing()]

    def _briefing(self) -> Briefing:
        """Return the orders. A fresh target is left out: the controller may have a later one."""
        assert self.status is not None
        target = self.status.orders.target if self._is_target_fresh else self.orders.target
        return Briefing(self.orders.with_target(target), self.evidence)

    def _order(self, **changes: Any) -> list[Message]:
        if self.status is None:
            raise MessageError("no controller has been heard from yet")
        self.orders = replace(self.orders, revision=self.orders.revision + 1, **changes)
        messages: list[Message] = [self._briefing()]
        if self._candidate is not None and self._candidate.verdict.is_open:
            messages += self._decide("refused", "the orders have changed")
        return messages

    def _on_status(self, status: Status) -> list[Message]:
        known = self.status
        if self.is_overtaken(status):
            return []
        has_switched = known is None or status.key != known.key
        if self._candidate is not None and self._candidate.verdict.proposal.key == status.key:
            self._active = self._candidate.mpc
        elif has_switched:
            self._active = received_mpc(self.problem, status.parameters, "status")
        if known is not None and known.evidence.is_simulated and not status.evidence.is_simulated:
            # A robot has taken a simulation's place, and inherits neither its orders nor its θ.
            self._superseded.append(known)
            known = self._candidate = self._previous = None
            self.orders = status.orders
        self.status, self.evidence = status, status.evidence.merged(self.evidence)
        self.orders = status.orders.updated(self.orders)
        self._transitions.on_status(status)
        if known is not None and status.session != known.session:
            self._superseded.append(known)
            self._candidate = None
            if status.version < known.version and self.orders.restore != "rollback":
                self._order(restore="rejoin", goal=self.orders.goal or known.parameters)
        elif known is not None and has_switched:
            self._on_switch(known, status)
        if self.judge is not None and self.orders.proven is None:
            self._order(proven=status.parameters.tuning(self.problem))
        if self.orders.paused:
            self._take_back()
        briefing = self._briefing()
        self._is_target_fresh = False
        is_behind = status.orders.updated(briefing.orders) is not status.orders
        return [briefing] if is_behind or not status.evidence.includes(self.evidence) else []

    def _on_switch(self, before: Status, status: Status) -> None:
        candidate = self._candidate
        self._candidate = None
        was_proven = self.orders.proven in (None, before.parameters.tuning(self.problem))
        proposal = None
        orders = self.orders
        if candidate is not None and candidate.verdict.proposal.key == status.key:
            proposal = candidate.verdict.proposal
        # Nothing was learned by moving the reference to a new target.
        is_for_target = proposal is not None and proposal.purpose == "target"
        is_other_policy = not before.parameters.has_policy_of(status.parameters)
        if was_proven and is_other_policy and not is_for_target:
            self._previous = _Earlier(before.parameters, before.served)
        if proposal is None:
            return
        is_ordered = proposal.purpose == orders.restore and proposal.revision == orders.revision
        if is_ordered and proposal.alpha == 1:
            self._order(restore=None, goal=None, overrules=None)

    def _on_proposal(self, proposal: Proposal) -> list[Message]:
        status = self.status
        candidate = self._candidate
        if status is None or not proposal.follows(status.key, status.version):
            return []
        if candidate is not None and candidate.is_open_for(proposal.key):
            candidate.verdict = replace(candidate.verdict, proposal=proposal)
            return [candidate.verdict]
        try:
            mpc = self._vetted(proposal)
            self._require_wanted(proposal, mpc)
            if not self.orders.restore:
                seen = partial(self._transitions.batch, status)
                self._family.learning.require_support(mpc, self._active, seen)
        except ParameterError as error:
            return [Verdict(proposal, "refused", str(error))]
        is_proven = proposal.witness is not None and mpc.admits(*proposal.witness)
        self._candidate = _Candidate(
            Verdict(proposal, "granted" if is_proven else "candidate"), mpc
        )
        return [self._candidate.verdict]

    def _vetted(self, proposal: Proposal) -> Mpc:
        """Return the proposal's MPC, whose W must hold every residual if the active one does.

        Otherwise that rule protects nothing, and must not block a restore or a W that is no
        smaller.
        """
        if self.is_outgrown and proposal.purpose != "learning":
            mpc = self._family.build(proposal.parameters)
            if self.orders.restore or noise_rules(self.problem).holds(
                mpc.noise, self._active.noise
            ):
                return mpc
        return vetted(self.problem, proposal.parameters, self.evidence)

    def _require_wanted(self, proposal: Proposal, mpc: Mpc) -> None:
        """Refuse a safe step that nobody asked for, or that gives up robustness or cost."""
        if proposal.revision != self.orders.revision:
            raise ParameterError("the orders have changed")
        if self.orders.restore or self.is_outgrown:
            return
        if proposal.purpose == "target" and self.pending == "target":
            return
        if self.orders.paused:
            raise ParameterError("learning is paused")
        if mpc.parameters.has_policy_of(self._active.parameters):
            return
        assert self.status is not None
        target = self.status.served.state
        self._family.learning.require_no_worse(mpc, self._active, self.evidence, target)

    def _on_tick(self, tick: Tick) -> list[Message]:
        tick.require_origin(self.problem)
        self._transitions.add(tick)
        return self._judged(tick) + self._gated(tick)

    def _judged(self, tick: Tick) -> list[Message]:
        """Keep a tuning that has proved better than its parent, and take back one that has not."""
        if self.judge is None or self.status is None or self.orders.proven is None:
            return []
        tuning = self.status.parameters.tuning(self.problem)
        is_better = self.judge.add(tick, tuning, self.orders.proven)
        if is_better is None:
            return []
        if self.orders.restore:
            return []
        is_kept = is_better or not self.problem.learning.refuse_worse
        return self._order(proven=tuning) if is_kept else self._take_back()

    def _take_back(self) -> list[Message]:
        """Order a return to the proven tuning, if another is active."""
        status = self.status
        proven = self.orders.proven
        assert status is not None
        if proven is None or self.orders.restore:
            return []
        tuning = status.parameters.tuning(self.problem)
        if tuning == proven:
            return []
        try:
            goal = status.retuned(proven, self.problem)
        except ParameterError:
            # W has grown, and leaves those weights no tube.
            return self._order(proven=tuning)
        return self._order(restore="revert", goal=goal, overrules=status.served)

    def _gated(self, tick: Tick) -> list[Message]:
        candidate = self._candidate
        if candidate is None or not candidate.is_open_for(tick.candidate):
            return []
        if tick.sequence <= candidate.last_tick:
            return []
        candidate.last_tick = tick.sequence
        if tick.candidate_feasible:
            return self._decide("granted")
        candidate.failures += 1
        if candidate.failures >= self.problem.learning.patience:
            return self._decide("backtrack", f"infeasible at {candidate.failures} samples")
        return []

    def _decide(self, decision: str, cause: str = "") -> list[Message]:
        assert self._candidate is not None
        self._candidate.verdict = Verdict(self._candidate.verdict.proposal, decision, cause)
        return [self._candidate.verdict]
