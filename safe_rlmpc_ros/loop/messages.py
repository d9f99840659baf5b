"""The switch protocol's messages. Each states where things stand, so a repeat does no harm."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from functools import cached_property

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import MessageError, ParameterError
from safe_rlmpc_ros.loop.tick import Tick
from safe_rlmpc_ros.mpc.base import Mpc
from safe_rlmpc_ros.mpc.families import build_mpc
from safe_rlmpc_ros.mpc.parameters import Parameters
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.sets.evidence import Evidence

ERRANDS = ("target", "rollback", "rejoin")
PURPOSES = ("learning", "breach", *ERRANDS)
DECISIONS = ("candidate", "granted", "backtrack", "refused")


def key_of(parameters: Parameters, version: int) -> int:
    """Name parameters by their content, so that no restart can make a name mean other ones."""
    digest = hashlib.sha256(parameters.vector.tobytes() + str(version).encode()).digest()
    return int.from_bytes(digest[:6], "big") or 1


@dataclass(frozen=True, eq=False)
class Orders:
    """What the operator wants. Only the supervisor writes orders; the highest revision counts.

    Attributes:
        target: The cost's state target, shape (n,).
        errand: A move that comes before learning, and may raise the cost: one of `ERRANDS`.
        goal: The parameters that a rollback or a rejoin heads for.
    """

    revision: int
    target: Array
    paused: bool = False
    errand: str | None = None
    goal: Parameters | None = None


@dataclass(frozen=True, eq=False)
class Status:
    """Controller to all: the active parameters and the evidence.

    Attributes:
        session: Differs each time that a controller starts.
        sequence: Counts that controller's statuses.
        orders: The latest that it has heard, so that they outlive a supervisor.
    """

    session: int
    sequence: int
    time: float
    version: int
    parameters: Parameters
    evidence: Evidence
    orders: Orders

    @cached_property
    def key(self) -> int:
        """Names the active parameters."""
        return key_of(self.parameters, self.version)


@dataclass(frozen=True, eq=False)
class Proposal:
    """Learner to supervisor: parameters to follow those whose key is `parent`.

    Attributes:
        alpha: The share of the full step that this is.
        purpose: One of `PURPOSES`.
        revision: Of the orders that it was made under.
        witness: For a constrained update, the state and input at which it is feasible.
    """

    parameters: Parameters
    version: int
    parent: int
    alpha: float
    purpose: str
    revision: int
    witness: tuple[Array, Array] | None = None
    td_error: float | None = None

    @cached_property
    def key(self) -> int:
        """Names the proposed parameters."""
        return key_of(self.parameters, self.version)


@dataclass(frozen=True, eq=False)
class Verdict:
    """Supervisor to controller and learner: one of `DECISIONS` on a proposal, and its cause."""

    proposal: Proposal
    decision: str
    cause: str = ""


@dataclass(frozen=True, eq=False)
class Briefing:
    """Supervisor to controller: orders or evidence that the controller's last status lacked."""

    orders: Orders
    evidence: Evidence


Message = Tick | Status | Proposal | Verdict | Briefing


def is_stale(status: Status, known: Status | None) -> bool:
    """Say whether `status` was overtaken by `known`, a later one from the same controller."""
    return (
        known is not None and status.session == known.session and status.sequence <= known.sequence
    )


def received_mpc(problem: Problem, parameters: Parameters, kind: str) -> Mpc:
    """Build the MPC that a message of some `kind` names, or raise `MessageError`."""
    try:
        return build_mpc(problem, parameters)
    except ParameterError as error:
        raise MessageError(f"a {kind} was refused: {error}") from None
