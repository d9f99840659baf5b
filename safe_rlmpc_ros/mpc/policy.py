"""The control law that one θ stands for: from a state and a target to a command."""

import math
from dataclasses import dataclass
from enum import Enum
from typing import Any, Protocol

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.base import Mpc, Solution
from safe_rlmpc_ros.scene.body import Sweep
from safe_rlmpc_ros.scene.scene import Scene
from safe_rlmpc_ros.sets.polytope import Polytope

# The labels of a sample whose plan rests on a margin, and of one that no proof could explain.
UNPROVED = "unproved"
UNDECIDED = "undecided"


class Mode(str, Enum):
    """How a command was found. Each member is also its own text, such as "optimal".

    Attributes:
        OPTIMAL: By a new plan that keeps every limit.
        BACKUP: By an earlier plan, or a poorer one, that keeps every limit.
        RECOVERY: With no such plan, and so with no guarantee.
        IDLE: The plant is not being controlled.
    """

    OPTIMAL = "optimal"
    BACKUP = "backup"
    RECOVERY = "recovery"
    IDLE = "idle"

    def __str__(self) -> str:
        return self.value

    def __repr__(self) -> str:
        return repr(self.value)

    @property
    def has_plan(self) -> bool:
        """Whether a plan that keeps every limit stands behind the command."""
        return self in (Mode.OPTIMAL, Mode.BACKUP)


@dataclass(eq=False, slots=True)
class Situation:
    """What the controller knows besides the state.

    Attributes:
        target: A state target that θ's own reference does not serve yet, or `None`.
        revision: Counts the targets that were given.
        bias: The residual that is expected to last, shape (nx,). Only a plan's cost may use it.
        fits: Whether θ's model and W hold every transition so far.
        quiet: Samples since one was last outside them.
        deadline: The reading of `time.perf_counter` after which no solver runs, or `None`.
        follows: Whether the state is one sample after the last decision's command was applied.
        is_committed: Whether the command of `Policy.committed` has left already, so that the plan
            must start with it.
        last_retry: The reading of `time.perf_counter` after which a failed plan is not tried again.
        estimate: The best guess at the model's unknowns, if there is one.
        preview: A trajectory to follow in place of the target, shape (horizon + 1, n).
        desired: A command to keep as near to as is safe, in place of either. Shape (nu,).
        is_stopped: Whether the plant is only to come to rest, unless a command is desired.
        scene: The limits and the obstacles in force. `None` stands for `Problem.scene`.
        knowledge: That of the family's `Observer`.
        served: The target that θ's own reference does serve, once `bias` is an estimated load.
    """

    target: Array | None
    revision: int
    bias: Array
    fits: bool = True
    quiet: float = math.inf
    deadline: float | None = None
    follows: bool = False
    estimate: Array | None = None
    last_retry: float | None = None
    is_committed: bool = False
    preview: Array | None = None
    desired: Array | None = None
    is_stopped: bool = False
    scene: Scene | None = None
    knowledge: Any = None
    served: Array | None = None


@dataclass(eq=False, slots=True)
class Decision:
    """A command, and what stands behind it.

    Attributes:
        mode: Any but `IDLE`.
        plan: `None` in recovery.
        noise: The W that the plan was made for.
        is_validated: Whether the evidence or the first W shows that `noise` holds along this plan.
        continues: Whether it has the last plan's tube and steady state, so that V-hat must fall.
        remaining: How far the plan ends from where it should, in scales.
        advance: How much closer that is than where the last plan ended.
        rests_on_margin: Whether sampling stands in for a part of the proof of the plan's tube.
        is_pending: Whether it is recovery only because its plan is yet to be verified.
        unmet: The scene's obstacles and narrower limits, by name, that this command is not
            guaranteed to keep. It works towards them.
        sweep: Where the body can be along the plan, if that was verified against obstacles.
        clearance: The robot's present distance from the scene in metres, from a family that knows
            its robot's shape itself.
    """

    mode: Mode
    action: Array
    plan: Solution | None
    noise: Polytope
    is_validated: bool = True
    continues: bool = True
    remaining: float = 0.0
    advance: float = 0.0
    rests_on_margin: bool = False
    unmet: tuple[str, ...] = ()
    sweep: Sweep | None = None
    clearance: float = math.inf
    is_pending: bool = False

    @property
    def is_proved(self) -> bool:
        """Whether there is a plan, and its safety rests on proof alone."""
        return self.plan is not None and not self.rests_on_margin

    def body_sweep(self) -> Sweep | None:
        """Return `sweep`, which a family may put off making until it is to be drawn."""
        return self.sweep


class Policy(Protocol):
    """A control law. All that it remembers is in the last decision, which any other θ can take."""

    @property
    def mpc(self) -> Mpc:
        """θ's own MPC."""

    def decide(self, state: Array, situation: Situation, last: Decision | None) -> Decision:
        """Return the command for `state`, shape (nx,), one sample after `last`."""

    def committed(self, state: Array, situation: Situation, last: Decision | None) -> Array | None:
        """Return the command to send at once, if `decide` is too slow to be waited for."""

    def perturbed(self, decision: Decision, action: Array, deadline: float | None) -> Decision:
        """Return `decision` with `action` as its command if that is as safe, or else unchanged."""

    def catch_up(self) -> None:
        """Do the work that could wait until the command had left."""


class DirectPolicy:
    """Solves θ's own MPC at each sample: for one with no reference to move or solver to fail."""

    def __init__(self, mpc: Mpc) -> None:
        self.mpc = mpc

    def decide(self, state: Array, situation: Situation, last: Decision | None) -> Decision:
        """Return the MPC's plan, or its recovery where it has none."""
        plan = self.mpc.solve(state)
        if plan.feasible:
            return Decision(Mode.OPTIMAL, plan.action, plan, self.mpc.noise)
        return Decision(
            Mode.RECOVERY, self.mpc.recover(state), None, self.mpc.noise, is_validated=False
        )

    def committed(self, state: Array, situation: Situation, last: Decision | None) -> None:
        """Return nothing: the command waits for the solve."""

    def perturbed(self, decision: Decision, action: Array, deadline: float | None) -> Decision:
        """Return the decision for `action` if the MPC has a plan that starts so."""
        assert decision.plan is not None
        plan = self.mpc.solve(decision.plan.state, action)
        return (
            Decision(Mode.OPTIMAL, plan.action, plan, self.mpc.noise) if plan.feasible else decision
        )

    def catch_up(self) -> None:
        """Do nothing: no work is put off."""
