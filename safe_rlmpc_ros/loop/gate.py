"""The supervisor's checks on a proposal, and the paper's Algorithm 1 on a candidate."""

from collections.abc import Callable
from dataclasses import dataclass

from safe_rlmpc_ros.errors import ParameterError
from safe_rlmpc_ros.learning.estimator import Batch
from safe_rlmpc_ros.loop.protocol.messages import Orders, Proposal, Target, Verdict
from safe_rlmpc_ros.loop.protocol.tick import Tick
from safe_rlmpc_ros.mpc.admissible import explains, vetted
from safe_rlmpc_ros.mpc.base import Mpc
from safe_rlmpc_ros.mpc.family import family_of
from safe_rlmpc_ros.sets.evidence import Evidence
from safe_rlmpc_ros.sets.noise import noise_rules


@dataclass(frozen=True)
class Gate:
    """What the supervisor knows when a proposal comes. It takes nothing on the learner's word.

    Attributes:
        active: The MPC of the controller's present θ.
        served: The target that this θ's reference is for.
        evidence: Every residual that any controller has reported.
        transitions: Returns the latest transitions that the supervisor has seen itself.
        orders: The operator's.
    """

    active: Mpc
    served: Target
    evidence: Evidence
    transitions: Callable[[], Batch | None]
    orders: Orders

    def admit(self, proposal: Proposal) -> "Candidacy":
        """Make a proposal the candidate.

        Raises:
            ParameterError: With the cause, if it fails a check.
        """
        learning = family_of(self.active.problem).learning
        is_outgrown = not explains(self.active, self.evidence)

        # 1. θ gives a guarantee: it is in Θ_L ∩ Θ_F ∩ Θ_D.
        mpc = self._admissible(proposal, is_outgrown)

        # 2. The operator still wants it.
        if proposal.revision != self.orders.revision:
            raise ParameterError("the orders have changed")
        is_optional = not self._is_needed(proposal, is_outgrown)
        if is_optional and self.orders.paused:
            raise ParameterError("learning is paused")

        # 3. A step of learning gives up no robustness and no cost.
        if is_optional and not mpc.parameters.has_policy_of(self.active.parameters):
            learning.require_no_worse(mpc, self.active, self.evidence, self.served.state)

        # 4. It rules out no model that the transitions allow.
        if not self.orders.restore:
            learning.require_support(mpc, self.active, self.transitions)

        # A constrained update names a state and an input from which it stays feasible (Theorem 3).
        is_proven = proposal.witness is not None and mpc.admits(*proposal.witness)
        return Candidacy(Verdict(proposal, "granted" if is_proven else "candidate"), mpc)

    def _admissible(self, proposal: Proposal, is_outgrown: bool) -> Mpc:
        """Return the proposal's MPC.

        If the active θ is outside Θ_D itself, that rule protects nothing. It must then not block a
        restore, or a W that is no smaller.
        """
        problem = self.active.problem
        if is_outgrown and proposal.purpose != "learning":
            mpc = family_of(problem).build(proposal.parameters)
            if self.orders.restore or noise_rules(problem).holds(mpc.noise, self.active.noise):
                return mpc
        return vetted(problem, proposal.parameters, self.evidence)

    def _is_needed(self, proposal: Proposal, is_outgrown: bool) -> bool:
        """Say whether a restore, a breach or a new target calls for the proposal."""
        if self.orders.restore or is_outgrown:
            return True
        has_new_target = self.served.revision != self.orders.target.revision
        return proposal.purpose == "target" and has_new_target


@dataclass
class Candidacy:
    """A vetted proposal that waits for a state in which it is feasible.

    Attributes:
        verdict: The latest on it.
        mpc: Its MPC, as the supervisor built it.
        failures: At how many samples it was infeasible.
        last_tick: The sequence number of the last of its samples that was counted.
    """

    verdict: Verdict
    mpc: Mpc
    failures: int = 0
    last_tick: int = -1

    @property
    def proposal(self) -> Proposal:
        """What is proposed."""
        return self.verdict.proposal

    def is_open_for(self, key: int) -> bool:
        """Say whether it has this key, and may yet become active."""
        return self.verdict.is_open and self.proposal.key == key

    def judge(self, tick: Tick) -> Verdict | None:
        """Grant it if it was feasible in a sample. After too many failures, ask for a shorter step.

        Returns:
            The new verdict, if there is one.
        """
        if not self.is_open_for(tick.candidate) or tick.sequence <= self.last_tick:
            return None
        self.last_tick = tick.sequence
        if tick.candidate_feasible:
            return self.decide("granted")
        self.failures += 1
        if self.failures >= self.mpc.problem.learning.patience:
            return self.decide("backtrack", f"infeasible at {self.failures} samples")
        return None

    def decide(self, decision: str, cause: str = "") -> Verdict:
        """Replace the verdict, and return it."""
        self.verdict = Verdict(self.proposal, decision, cause)
        return self.verdict
