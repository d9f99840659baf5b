"""The switch protocol's messages. Each states where things stand, so a repeat does no harm."""

from __future__ import annotations

import hashlib
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

from numpy.typing import ArrayLike

from safe_rlmpc_ros.arrays import Array, as_vector
from safe_rlmpc_ros.errors import MessageError, ParameterError, StateError
from safe_rlmpc_ros.loop.protocol.snapshot import Snapshot
from safe_rlmpc_ros.loop.protocol.tick import Tick, is_finite
from safe_rlmpc_ros.mpc.base import Mpc
from safe_rlmpc_ros.mpc.family import family_of, steering_of
from safe_rlmpc_ros.mpc.parameters import Parameters
from safe_rlmpc_ros.mpc.tuning import Tuning
from safe_rlmpc_ros.problem.attitude.quaternions import as_attitudes
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.sets.evidence import Evidence

RESTORES = ("rollback", "rejoin", "revert")
PURPOSES = ("learning", "breach", "target", *RESTORES)
DECISIONS = ("candidate", "granted", "backtrack", "refused")


def key_of(parameters: Parameters, version: int) -> int:
    """Name parameters by their content, so that no restart can make a name mean other ones."""
    digest = hashlib.sha256(parameters.vector.tobytes() + str(version).encode()).digest()
    return int.from_bytes(digest[:6], "big") or 1


@dataclass(frozen=True, eq=False)
class Target:
    """Where the plant is to go.

    Attributes:
        state: The cost's state target, shape (n,).
        revision: How many targets have been given, counting this one.
        is_stop: Whether it is only where the plant came to rest. Nothing is then learned by
            leaving it.
    """

    state: Array
    revision: int = 0
    is_stop: bool = False

    def aim(self, theta: Parameters, problem: Problem) -> Array:
        """Return the state that θ heads for, given this target."""
        return self.state if self.is_stop else theta.offset_target(self.state, problem)


@dataclass(frozen=True, eq=False)
class Orders:
    """What the operator wants.

    Attributes:
        revision: Of all but the target, which only the supervisor writes. The highest counts.
        target: It has a revision of its own, since the controller takes it at first hand too.
        restore: A return to earlier parameters, before any learning: one of `RESTORES`.
        goal: The parameters that the restore heads for.
        overrules: The target that the goal's reference is for.
        proven: With a true cost, the last tuning that stood its trial.
    """

    revision: int
    target: Target
    paused: bool = False
    restore: str | None = None
    goal: Parameters | None = None
    overrules: Target | None = None
    proven: Tuning | None = None

    def aimed_at(self, target: ArrayLike, problem: Problem) -> Orders:
        """Return these orders with another target of shape (n,), or unchanged for a repeat.

        Raises:
            StateError: If it has the wrong size, or is not finite.
            MessageError: If the problem's MPC cannot follow one.
        """
        state = as_vector(target, len(problem.states), "target")
        known = self.target
        if not is_finite(state):
            raise StateError(f"the target {state.tolist()} is not finite")
        state = as_attitudes(state, problem.quaternions, "the target")
        steering_of(problem)
        if _is_same_place(state, known.state, problem):
            # After a rollback, which pauses, the same target again undoes its reference.
            if known.revision and not (self.paused or known.is_stop):
                return self
            state = known.state
        return self.with_target(Target(state, known.revision + 1))

    def with_target(self, target: Target) -> Orders:
        """Return these orders with `target`. A command may be waiting, and `replace` is slow."""
        orders = object.__new__(Orders)
        vars(orders).update(vars(self), target=target)
        return orders

    def updated(self, other: Orders) -> Orders:
        """Return these orders, with each part that `other` has in a later revision."""
        orders = other if other.revision > self.revision else self
        target = other.target if other.target.revision > self.target.revision else self.target
        return orders if orders.target is target else orders.with_target(target)


@dataclass(frozen=True, eq=False)
class Status:
    """Controller to all: the active parameters and the evidence.

    Attributes:
        session: Differs each time that a controller starts.
        sequence: Counts that controller's statuses.
        orders: The latest that it has heard, so that they outlive a supervisor.
        served: The target that the parameters' reference is for. For any later one, the controller
            finds a reference itself.
        scene: For the record, unless it is empty.
    """

    session: int
    sequence: int
    time: float
    version: int
    parameters: Parameters
    evidence: Evidence
    orders: Orders
    served: Target
    scene: Snapshot | None = None

    @property
    def is_ahead_of_reference(self) -> bool:
        """Whether the target is a later one than the parameters' reference is for."""
        return self.orders.target.revision != self.served.revision

    @cached_property
    def key(self) -> int:
        """Names the active parameters."""
        return key_of(self.parameters, self.version)

    def retuned(self, tuning: Tuning, problem: Problem) -> Parameters:
        """Return the active parameters with another tuning, or raise `ParameterError`."""
        family = family_of(problem)
        theta = family.learning.tuned(self.parameters, tuning)
        theta = steering_of(problem).aimed(theta, self.served.aim(theta, problem), self.evidence)
        return family.build(theta).parameters

    def proven_parameters(self, problem: Problem) -> Parameters:
        """Return the parameters that are worth saving: without a tuning that is still on trial."""
        proven = self.orders.proven
        if proven not in (None, self.parameters.tuning(problem)):
            assert proven is not None
            with suppress(ParameterError):
                return self.retuned(proven, problem)
        return self.parameters


@dataclass(frozen=True, eq=False)
class Proposal:
    """Learner to supervisor: parameters to follow those whose key is `parent`.

    Attributes:
        alpha: The share of the full step that this is.
        purpose: One of `PURPOSES`.
        revision: Of the orders that it was made under.
        witness: For a constrained update, the state and input at which it is feasible.
        served: The target that the reference is for, unless that is still the parent's.
        last_tick: For a step of learning, the sequence number of the last tick that it rests on.
    """

    parameters: Parameters
    version: int
    parent: int
    alpha: float
    purpose: str
    revision: int
    witness: tuple[Array, Array] | None = None
    td_error: float | None = None
    served: Target | None = None
    last_tick: int | None = None

    @cached_property
    def key(self) -> int:
        """Names the proposed parameters."""
        return key_of(self.parameters, self.version)

    def follows(self, key: int, version: int) -> bool:
        """Say whether it was made for the parameters with this key and version."""
        return self.parent == key and self.version == version + 1


@dataclass(frozen=True, eq=False)
class Verdict:
    """Supervisor to controller and learner: one of `DECISIONS` on a proposal, and its cause."""

    proposal: Proposal
    decision: str
    cause: str = ""

    @property
    def is_open(self) -> bool:
        """Whether the proposal may yet become active."""
        return self.decision in ("candidate", "granted")


@dataclass(frozen=True, eq=False)
class Briefing:
    """Supervisor to controller: orders or evidence that the controller's last status lacked."""

    orders: Orders
    evidence: Evidence


Message = Tick | Status | Proposal | Verdict | Briefing


def _is_same_place(target: Array, known: Array, problem: Problem) -> bool:
    """Say whether two targets differ at most by turns that the controller would add."""
    turned = target if problem.wrapping is None else problem.wrapping.target(target, known)
    if turned is target:
        return target.tolist() == known.tolist()
    return bool(abs(turned - known).max() < 1e-9)


def is_stale(status: Status, known: Status | None) -> bool:
    """Say whether `status` was overtaken by `known`, a later one from the same controller."""
    return (
        known is not None and status.session == known.session and status.sequence <= known.sequence
    )


def received_mpc(problem: Problem, parameters: Parameters, kind: str) -> Mpc:
    """Build the MPC that a message of some `kind` names, or raise `MessageError`."""
    try:
        return family_of(problem).build(parameters)
    except ParameterError as error:
        raise MessageError(f"a {kind} was refused: {error}") from None
