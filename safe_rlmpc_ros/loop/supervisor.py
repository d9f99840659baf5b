"""The supervisor: passes each proposal through the gate, and keeps the operator's orders."""

from collections import deque
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from numpy.typing import ArrayLike

from safe_rlmpc_ros.errors import MessageError, ParameterError
from safe_rlmpc_ros.loop.gate import Candidacy, Gate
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
from safe_rlmpc_ros.mpc.admissible import explains
from safe_rlmpc_ros.mpc.family import family_of
from safe_rlmpc_ros.mpc.parameters import Parameters
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.sets.evidence import Evidence
from safe_rlmpc_ros.sets.noise import noise_rules

# A step's batch is still in the supervisor's window if the learner is up to so many batches late.
LATE_BATCHES = 3


@dataclass(frozen=True)
class _Earlier:
    """Parameters to roll back to, and the target that their reference is for."""

    parameters: Parameters
    served: Target


class Supervisor:
    """Follows the controller's statuses, and answers the learner's proposals through a `Gate`.

    Attributes:
        status: The controller's latest, or `None` before the first.
        evidence: Everything that any controller has reported, across restarts.
        orders: What the operator wants.
        judge: With a true cost, what compares each tuning with the proven one.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.status: Status | None = None
        self.evidence = Evidence.empty(noise_rules(problem).template)
        self.orders = Orders(0, Target(problem.cost.state_target))
        # Whether the controller may have got the latest target, and not yet have reported it.
        self._is_target_fresh = False
        self._active = family_of(problem).build()
        self._first = _Earlier(self._active.parameters, self.orders.target)
        self._previous: _Earlier | None = None
        self._candidate: Candidacy | None = None
        # The last status of each controller that another has taken over from.
        self._superseded: deque[Status] = deque(maxlen=8)
        learning = family_of(problem).learning
        kept = (learning.batches_in_a_step + LATE_BATCHES) * problem.learning.batch
        kept += round(learning.longest_step / problem.sample_time)
        self._transitions = TransitionWindow(problem, kept)
        self._last_tick = -1
        # One that has overtaken the ticks which it rests on.
        self._early_proposal: Proposal | None = None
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
        if self.orders.restore:
            return self.orders.restore
        if self.status is not None and self.status.served.revision != self.orders.target.revision:
            return "target"
        return None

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
        before = self.orders
        self.orders = before.aimed_at(self.problem.model.completed(target), self.problem)
        if self.orders is not before:
            self._is_target_fresh = True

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
        """Change the orders, and refuse the candidate, which was made under the old ones."""
        if self.status is None:
            raise MessageError("no controller has been heard from yet")
        self.orders = replace(self.orders, revision=self.orders.revision + 1, **changes)
        messages: list[Message] = [self._briefing()]
        if self._candidate is not None and self._candidate.verdict.is_open:
            messages.append(self._candidate.decide("refused", "the orders have changed"))
        return messages

    def _on_proposal(self, proposal: Proposal) -> list[Message]:
        status = self.status
        if status is None or not proposal.follows(status.key, status.version):
            return []
        candidate = self._candidate
        if candidate is not None and candidate.is_open_for(proposal.key):
            # The learner has repeated it, so the verdict may have been lost.
            candidate.verdict = replace(candidate.verdict, proposal=proposal)
            return [candidate.verdict]
        if proposal.last_tick is not None and proposal.last_tick > self._last_tick:
            # Without the transitions that the learner has used, a sound step would be refused.
            self._early_proposal = proposal
            return []
        gate = Gate(
            active=self._active,
            served=status.served,
            evidence=self.evidence,
            transitions=partial(self._transitions.batch, status, proposal.last_tick),
            orders=self.orders,
        )
        try:
            self._candidate = gate.admit(proposal)
        except ParameterError as error:
            return [Verdict(proposal, "refused", str(error))]
        return [self._candidate.verdict]

    def _on_tick(self, tick: Tick) -> list[Message]:
        tick.require_origin(self.problem)
        self._transitions.add(tick)
        self._last_tick = tick.sequence
        messages = self._judge_tuning(tick)
        verdict = None if self._candidate is None else self._candidate.judge(tick)
        if verdict is not None:
            messages.append(verdict)
        early = self._early_proposal
        if early is not None:
            self._early_proposal = None
            messages += self._on_proposal(early)
        return messages

    def _on_status(self, status: Status) -> list[Message]:
        if self.is_overtaken(status):
            return []
        before = self.status
        has_switched = before is None or status.key != before.key
        if self._candidate is not None and self._candidate.proposal.key == status.key:
            self._active = self._candidate.mpc
        elif has_switched:
            self._active = received_mpc(self.problem, status.parameters, "status")

        if before is not None and before.evidence.is_simulated and not status.evidence.is_simulated:
            # A robot has taken a simulation's place, and inherits neither its orders nor its θ.
            self._superseded.append(before)
            self._candidate = None
            self._previous = None
            self.orders = status.orders
            before = None

        self.status = status
        self.evidence = status.evidence.merged(self.evidence)
        self.orders = status.orders.updated(self.orders)
        self._transitions.on_status(status)
        if before is not None and status.session != before.session:
            self._on_restart(before, status)
        elif before is not None and has_switched:
            self._on_switch(before, status)

        if self.judge is not None and self.orders.proven is None:
            self._order(proven=status.parameters.tuning(self.problem))
        if self.orders.paused:
            self._take_back_tuning()

        briefing = self._briefing()
        self._is_target_fresh = False
        lacks_orders = status.orders.updated(briefing.orders) is not status.orders
        if lacks_orders or not status.evidence.includes(self.evidence):
            return [briefing]
        return []

    def _on_restart(self, before: Status, status: Status) -> None:
        """Bring a controller that has started from an older checkpoint back to where it was."""
        self._superseded.append(before)
        self._candidate = None
        self._early_proposal = None
        if status.version < before.version and self.orders.restore != "rollback":
            self._order(restore="rejoin", goal=self.orders.goal or before.parameters)

    def _on_switch(self, before: Status, status: Status) -> None:
        """Keep the parameters to roll back to, and close a restore that is complete."""
        adopted = None
        if self._candidate is not None and self._candidate.proposal.key == status.key:
            adopted = self._candidate.proposal
        self._candidate = None
        orders = self.orders

        was_proven = orders.proven in (None, before.parameters.tuning(self.problem))
        is_other_policy = not before.parameters.has_policy_of(status.parameters)
        # Nothing was learned by moving the reference to a new target.
        is_for_target = adopted is not None and adopted.purpose == "target"
        if was_proven and is_other_policy and not is_for_target:
            self._previous = _Earlier(before.parameters, before.served)

        if adopted is None:
            return
        is_ordered = adopted.purpose == orders.restore and adopted.revision == orders.revision
        if is_ordered and adopted.alpha == 1:
            self._order(restore=None, goal=None, overrules=None)

    def _judge_tuning(self, tick: Tick) -> list[Message]:
        """Keep a tuning that has proved better than its parent, and take back one that has not."""
        if self.judge is None or self.status is None or self.orders.proven is None:
            return []
        tuning = self.status.parameters.tuning(self.problem)
        is_better = self.judge.add(tick, tuning, self.orders.proven)
        if is_better is None or self.orders.restore:
            return []
        if is_better or not self.problem.learning.refuse_worse:
            return self._order(proven=tuning)
        return self._take_back_tuning()

    def _take_back_tuning(self) -> list[Message]:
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
