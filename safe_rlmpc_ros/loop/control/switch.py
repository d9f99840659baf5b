"""The controller's side of the switch protocol: the active θ, and the candidate to follow it."""

from collections.abc import Callable
from dataclasses import dataclass

from safe_rlmpc_ros.loop.control.monitor import ResidualMonitor
from safe_rlmpc_ros.loop.protocol.messages import Proposal, Verdict, key_of, received_mpc
from safe_rlmpc_ros.mpc.family import family_of
from safe_rlmpc_ros.mpc.policy import Decision, Mode, Policy


@dataclass
class Candidate:
    """A proposal that the supervisor has vetted, with its control law.

    Attributes:
        fits: Whether its model and W held every transition at its last trial.
    """

    proposal: Proposal
    policy: Policy
    granted: bool = False
    fits: bool = False


class Switch:
    """Says when the candidate may take over.

    Attributes:
        policy: With `version` and `key`, that of the active parameters.
    """

    def __init__(self, policy: Policy, version: int, monitor: ResidualMonitor) -> None:
        self.policy = policy
        self.version = version
        self._monitor = monitor
        self.key = key_of(policy.mpc.parameters, version)
        self.candidate: Candidate | None = None
        self._problem = policy.mpc.problem
        self._family = family_of(self._problem)

    def needs_building(self, verdict: Verdict) -> bool:
        """Say whether `verdict` names a candidate for the active parameters that is new here."""
        is_new = self.candidate is None or self.candidate.proposal.key != verdict.proposal.key
        return is_new and verdict.is_open and verdict.proposal.follows(self.key, self.version)

    def build(self, verdict: Verdict) -> Policy:
        """Build a verdict's policy. This is the slow part of `receive`, and any thread may do it.

        Raises:
            MessageError: If the parameters give no guarantee, whatever the verdict says.
        """
        mpc = received_mpc(self._problem, verdict.proposal.parameters, "candidate")
        return self._family.policy(mpc, self._monitor.folded, self.policy)

    def receive(self, verdict: Verdict, built: Policy | None) -> None:
        """Take in a verdict, with its policy if that is already `built`."""
        proposal = verdict.proposal
        if self.needs_building(verdict):
            self.candidate = Candidate(proposal, built or self.build(verdict))
        if self.candidate is not None and self.candidate.proposal.key == proposal.key:
            self.candidate.proposal = proposal
            if verdict.decision == "granted":
                self.candidate.granted = True
            elif not verdict.is_open:
                self.candidate = None

    def trial(self, ask: Callable[[Candidate], Decision], last: Decision | None) -> Decision | None:
        """Return the candidate's decision, if a switch to it would give up no guarantee.

        So it must have a plan that is as well founded as the `last`, and its W must hold even the
        newest residual. What is lost already is asked only of a step on the cost.
        """
        candidate = self.candidate
        monitor = self._monitor
        if candidate is None:
            return None
        is_repair = candidate.proposal.purpose != "learning"
        candidate.fits = monitor.holds(candidate.policy.mpc)
        need_not_fit = is_repair and not monitor.fits
        if not (candidate.fits or need_not_fit):
            return None
        decision = ask(candidate)
        # A better model may be just what it takes to find a plan again.
        ranges = self._family.learning.unknowns
        is_other_model = ranges(candidate.policy.mpc.parameters) != ranges(
            self.policy.mpc.parameters
        )
        is_waived = is_repair or is_other_model
        is_recovering = last is not None and last.mode is Mode.RECOVERY
        if is_waived and (is_recovering or (is_repair and monitor.is_breached)):
            return decision
        was_validated = last is None or last.is_validated
        if was_validated and not decision.is_validated:
            return None
        return decision if decision.mode is Mode.OPTIMAL else None

    def adopt(self) -> Proposal:
        """Make the candidate active, and return its proposal."""
        candidate = self.candidate
        self.candidate = None
        assert candidate is not None
        proposal = candidate.proposal
        self.policy = candidate.policy
        self.version = proposal.version
        self.key = proposal.key
        self._monitor.watch(self.policy.mpc)
        return proposal
