"""The supervisor: vets each proposal, grants it once it is feasible, and takes orders."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass, replace
from typing import Any

from numpy.typing import ArrayLike

from safe_rlmpc_ros.errors import MessageError, ParameterError
from safe_rlmpc_ros.loop.messages import (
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
from safe_rlmpc_ros.loop.tick import Tick
from safe_rlmpc_ros.mpc.base import Mpc
from safe_rlmpc_ros.mpc.families import build_mpc, repaired_mpc, vetted_mpc
from safe_rlmpc_ros.mpc.parameters import Parameters
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.sets.evidence import Evidence
from safe_rlmpc_ros.sets.noise import noise_rules

COST_TOLERANCE = 1e-6


@dataclass
class _Case:
    verdict: Verdict
    mpc: Mpc
    failures: int = 0
    last_tick: int = -1


class Supervisor:
    """The gate. It builds every proposal's MPC itself, and takes nothing on the learner's word.

    Attributes:
        status: The controller's latest, or `None` before the first.
        evidence: Everything that any controller has reported, across restarts.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.status: Status | None = None
        self.evidence = Evidence.empty(noise_rules(problem).fan)
        self.orders = Orders(0, Target(problem.cost.state_target))
        self._is_target_fresh = False
        self._active = build_mpc(problem)
        self._first = self._active.parameters
        self._previous: Parameters | None = None
        self._case: _Case | None = None
        self._superseded: deque[Status] = deque(maxlen=8)

    @property
    def is_outgrown(self) -> bool:
        """Whether the active W leaves out a residual, so that it must grow."""
        rules = noise_rules(self.problem)
        return self.status is not None and not rules.allows(self._active.noise, self.evidence)

    @property
    def is_breached(self) -> bool:
        """Whether no plan was made for that residual either, so that the guarantee is lost."""
        rules = noise_rules(self.problem)
        return self.status is not None and rules.is_breached(self._active.noise, self.evidence)

    @property
    def errand(self) -> str | None:
        """The order that the active parameters have yet to take in."""
        status, revision = self.status, self.orders.target.revision
        is_served = status is None or status.served.revision == revision
        return self.orders.errand or (None if is_served else "target")

    def receive(self, message: Message) -> list[Message]:
        """Take in a status, a proposal or a tick, and return any verdict or briefing."""
        if isinstance(message, Tick):
            return self._on_tick(message)
        if isinstance(message, Status):
            return self._on_status(message)
        if isinstance(message, Proposal):
            return self._on_proposal(message)
        return []

    def set_target(self, target: ArrayLike) -> list[Message]:
        """Order a target of shape (n,) that the controller has not been given itself."""
        self.keep_target(target)
        return self.relay_target()

    def keep_target(self, target: ArrayLike) -> None:
        """Keep a target that the controller was given too, in case it has missed it or restarts."""
        orders, self.orders = self.orders, self.orders.aimed_at(target, self.problem)
        self._is_target_fresh |= self.orders is not orders

    def relay_target(self) -> list[Message]:
        """Return a briefing if the controller has not reported the latest target."""
        self._is_target_fresh, status = False, self.status
        is_missed = status and status.orders.target.revision < self.orders.target.revision
        return [self._briefing()] if is_missed else []

    def set_paused(self, paused: bool) -> list[Message]:
        """Pause or resume learning. Breaches and errands are served either way."""
        return self._order(paused=paused)

    def roll_back(self, to_first: bool = False) -> list[Message]:
        """Order a return to the previous or the first parameters, and pause learning."""
        goal = self._first if to_first else self._previous
        if goal is None:
            raise MessageError("this supervisor has seen no earlier parameters")
        return self._order(paused=True, errand="rollback", goal=goal, overrules=self.orders.target)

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
        return Briefing(replace(self.orders, target=target), self.evidence)

    def _order(self, **changes: Any) -> list[Message]:
        if self.status is None:
            raise MessageError("no controller has been heard from yet")
        self.orders = replace(self.orders, revision=self.orders.revision + 1, **changes)
        messages: list[Message] = [self._briefing()]
        if self._is_open():
            messages += self._decide("refused", "the orders have changed")
        return messages

    def _on_status(self, status: Status) -> list[Message]:
        known = self.status
        # A controller that was taken for gone is believed again as soon as it says something new.
        if any(is_stale(status, earlier) for earlier in (known, *self._superseded)):
            return []
        has_switched = known is None or status.key != known.key
        if self._case is not None and self._case.verdict.proposal.key == status.key:
            self._active = self._case.mpc
        elif has_switched:
            self._active = received_mpc(self.problem, status.parameters, "status")
        self.status, self.evidence = status, status.evidence.merged(self.evidence)
        self.orders = status.orders.updated(self.orders)
        if known is not None and status.session != known.session:
            self._superseded.append(known)
            self._case = None
            if status.version < known.version and self.orders.errand != "rollback":
                self._order(errand="rejoin", goal=self.orders.goal or known.parameters)
        elif known is not None and has_switched:
            self._on_switch(known, status)
        briefing, self._is_target_fresh = self._briefing(), False
        is_behind = status.orders.updated(briefing.orders) is not status.orders
        return [briefing] if is_behind or not status.evidence.includes(self.evidence) else []

    def _on_switch(self, before: Status, status: Status) -> None:
        case, self._case = self._case, None
        if not before.parameters.has_policy_of(status.parameters):
            self._previous = before.parameters
        if case is not None and (proposal := case.verdict.proposal).key == status.key:
            serves_errand = (proposal.purpose, proposal.revision) == (
                self.orders.errand,
                self.orders.revision,
            )
            if serves_errand and proposal.alpha == 1:
                self._order(errand=None, goal=None, overrules=None)

    def _on_proposal(self, proposal: Proposal) -> list[Message]:
        status, case = self.status, self._case
        if status is None or (proposal.parent, proposal.version) != (
            status.key,
            status.version + 1,
        ):
            return []
        if case is not None and self._is_open() and case.verdict.proposal.key == proposal.key:
            case.verdict = replace(case.verdict, proposal=proposal)
            return [case.verdict]
        try:
            mpc = self._vetted(proposal)
            self._require_wanted(proposal, mpc)
        except ParameterError as error:
            return [Verdict(proposal, "refused", str(error))]
        is_proven = proposal.witness is not None and mpc.admits(*proposal.witness)
        self._case = _Case(Verdict(proposal, "granted" if is_proven else "candidate"), mpc)
        return [self._case.verdict]

    def _vetted(self, proposal: Proposal) -> Mpc:
        """Return the proposal's MPC, whose W must hold every residual if the active one does.

        Otherwise that rule protects nothing, and must not block an errand or a W that is no
        smaller.
        """
        if self.is_outgrown and proposal.purpose != "learning":
            mpc = build_mpc(self.problem, proposal.parameters)
            if self.orders.errand or noise_rules(self.problem).holds(mpc.noise, self._active.noise):
                return mpc
        return vetted_mpc(self.problem, proposal.parameters, self.evidence)

    def _require_wanted(self, proposal: Proposal, mpc: Mpc) -> None:
        """Refuse a safe step that nobody asked for, or that gives up robustness or cost."""
        if proposal.revision != self.orders.revision:
            raise ParameterError("the orders have changed")
        if self.orders.errand or self.is_outgrown:
            return
        if proposal.purpose == "target" and self.errand == "target":
            return
        if self.orders.paused:
            raise ParameterError("learning is paused")
        is_same_policy = mpc.parameters.has_policy_of(self._active.parameters)
        if is_same_policy:
            return
        mpc.require_robustness_of(self._active)
        if not self.problem.learning.refuse_worse:
            return
        after, before = self._cost(mpc), self._cost(self._active)
        ceiling = after - COST_TOLERANCE * abs(after)
        if before < ceiling and self._cost(self._with_margin()) < ceiling:
            raise ParameterError(f"the expected cost would rise from {before:.6g} to {after:.6g}")

    def _cost(self, mpc: Mpc) -> float:
        assert self.status is not None
        return mpc.expected_cost(self.evidence, self.status.served.state)

    def _with_margin(self) -> Mpc:
        """Return the active MPC with `noise.margin` restored: the price that safety may ask."""
        theta = self._active.parameters
        offsets = noise_rules(self.problem).fitted_offsets(theta.M, self.evidence)[0]
        try:
            return repaired_mpc(self.problem, replace(theta, m=offsets), self.evidence)
        except ParameterError:
            return self._active

    def _on_tick(self, tick: Tick) -> list[Message]:
        tick.require_origin(self.problem)
        case = self._case
        if case is None or not self._is_open() or tick.candidate != case.verdict.proposal.key:
            return []
        if tick.sequence <= case.last_tick:
            return []
        case.last_tick = tick.sequence
        if tick.candidate_feasible:
            return self._decide("granted")
        case.failures += 1
        if case.failures >= self.problem.learning.patience:
            return self._decide("backtrack", f"infeasible at {case.failures} samples")
        return []

    def _is_open(self) -> bool:
        return self._case is not None and self._case.verdict.decision in ("candidate", "granted")

    def _decide(self, decision: str, cause: str = "") -> list[Message]:
        assert self._case is not None
        self._case.verdict = Verdict(self._case.verdict.proposal, decision, cause)
        return [self._case.verdict]
