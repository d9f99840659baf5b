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
        granted: Whether the supervisor has approved the switch.
        fits: Whether its model and W held every transition at its last trial.
    """

    proposal: Proposal
    policy: Policy
    granted: bool = False
    fits: bool = False


class Switch:
    """Holds the active and the candidate policy, and says when the candidate may take over.

    Attributes:
        policy: The active θ's control law.
        version: How many switches led to the active θ.
        key: Names the active θ.
        candidate: The θ that may follow it, if there is one.
    """

    def __init__(self, policy: Policy, version: int, monitor: ResidualMonitor) -> None:
        self.policy = policy
        self.version = version
        self.key = key_of(policy.mpc.parameters, version)
        self.candidate: Candidate | None = None
        self._monitor = monitor
        self._problem = policy.mpc.problem
        self._family = family_of(self._problem)

    @property
    def is_granted(self) -> bool:
        """Whether there is a candidate that the supervisor has approved."""
        return self.candidate is not None and self.candidate.granted

    def trial(
        self, decide: Callable[[Candidate], Decision], last: Decision | None
    ) -> Decision | None:
        """Return the candidate's decision if it meets the switching condition, or else `None`.

        The paper's condition is that the candidate's MPC is feasible in the present state, and that
        its θ is in Θ_D. A switch then gives up no guarantee. Where the guarantee is lost already,
        the rule protects nothing, and is waived for a θ that may bring it back.

        Args:
            decide: Runs a candidate's policy in the present state.
            last: The decision behind the last command, if there was one.
        """
        candidate = self.candidate
        if candidate is None:
            return None

        # θ is in Θ_D: its model and its W hold every transition, even the newest.
        candidate.fits = self._monitor.holds(candidate.policy.mpc)
        repairs_outgrown_theta = _is_repair(candidate) and not self._monitor.fits
        if not (candidate.fits or repairs_outgrown_theta):
            return None

        decision = decide(candidate)
        if self._is_feasibility_waived(candidate, last):
            return decision

        # It is feasible here: it has a new plan of its own.
        if decision.mode is not Mode.OPTIMAL:
            return None
        # That plan does not begin to rely, in motion, on a W that was learned at rest.
        was_validated = last is None or last.is_validated
        if was_validated and not decision.is_validated:
            return None
        return decision

    def adopt(self) -> Proposal:
        """Make the candidate active, and return its proposal."""
        candidate = self.candidate
        assert candidate is not None
        self.candidate = None
        self.policy = candidate.policy
        self.version = candidate.proposal.version
        self.key = candidate.proposal.key
        self._monitor.watch(self.policy.mpc)
        return candidate.proposal

    def receive(self, verdict: Verdict, built: Policy | None) -> None:
        """Take in a verdict, with its policy if that is already `built`."""
        proposal = verdict.proposal
        if self.needs_building(verdict):
            self.candidate = Candidate(proposal, built or self.build(verdict))
        if self.candidate is None or self.candidate.proposal.key != proposal.key:
            return
        self.candidate.proposal = proposal
        if verdict.decision == "granted":
            self.candidate.granted = True
        elif not verdict.is_open:
            self.candidate = None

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

    def _is_feasibility_waived(self, candidate: Candidate, last: Decision | None) -> bool:
        is_recovering = last is not None and last.mode is Mode.RECOVERY
        if _is_repair(candidate):
            return is_recovering or self._monitor.is_breached
        # A better model may be just what it takes to find a plan again.
        return is_recovering and self._changes_the_model(candidate)

    def _changes_the_model(self, candidate: Candidate) -> bool:
        unknowns = self._family.learning.unknowns
        return unknowns(candidate.policy.mpc.parameters) != unknowns(self.policy.mpc.parameters)


def _is_repair(candidate: Candidate) -> bool:
    """Say whether it is for a breach, a rollback or a new target, and not a step of learning."""
    return candidate.proposal.purpose != "learning"
