"""What the controller reports at every sample, and its form as a flat array of numbers."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import MessageError
from safe_rlmpc_ros.mpc.policy import UNDECIDED, UNPROVED, Mode
from safe_rlmpc_ros.problem.schema import Outline, Problem
from safe_rlmpc_ros.text import printable

FORMAT = 1
# The format for a true cost. It ends in the target and the driver.
FORMAT_WITH_TARGET = 2
DRIVERS = ("task", "other", "none")
# A mode travels as its place in this.
MODES = tuple(Mode)
LARGEST_STATE = 1e15
# A limit counts as broken when exceeded by more than rounding, as a share of its scale.
VIOLATION = -1e-9
# The label in the layout of a simulated plant's transitions.
SIMULATED = "simulated"
# The solver's own error in V-hat, as a share of its size.
V_HAT_TOLERANCE = 1e-6
# Labels that carry a value after this prefix. Of each kind only the first few names travel.
CLEARANCE = "clearance="
UNMET = "unmet="
BROKEN = "broken="
MAX_NAMES = 8
MAX_NAME = 64


class _Header(NamedTuple):
    """The numbers that the flat form starts with, in their order."""

    format: float
    fingerprint: float
    sequence: float
    time: float
    mode: float
    version: float
    active: float
    candidate: float
    candidate_feasible: float
    follows: float
    breach: float
    v_hat: float
    v_hat_bound: float
    margin: float
    cost: float

    def is_valid(self) -> bool:
        """Say whether each number is in its range."""
        whole = (
            self.fingerprint,
            self.sequence,
            self.mode,
            self.version,
            self.active,
            self.candidate,
        )
        flags = (self.candidate_feasible, self.follows, self.breach)
        may_lack_cost = self.format == FORMAT_WITH_TARGET
        return (
            all(number.is_integer() and 0 <= number < 2**53 for number in whole)
            and self.mode < len(MODES)
            and all(flag in (0, 1) for flag in flags)
            and not (math.isnan(self.v_hat) or math.isnan(self.v_hat_bound))
            and math.isfinite(self.time)
            and math.isfinite(self.margin)
            and (math.isfinite(self.cost) or (may_lack_cost and math.isnan(self.cost)))
        )


_HEADER = len(_Header._fields)


def is_finite(vector: Array) -> bool:
    """Say whether a state or an input is within `LARGEST_STATE`. NaN is not."""
    return math.hypot(*vector.tolist()) <= LARGEST_STATE


def breaks_promise(v_hat: Any, before: Any, bound: Any, cost: Any) -> Any:
    """Say whether V-hat is above its bound by more than rounding, for numbers or for arrays."""
    return v_hat > bound + (V_HAT_TOLERANCE * (before + bound) + 1e-12 * np.fmax(abs(cost), 0))


# Not frozen, because that would take as long as a solve.
@dataclass(eq=False, slots=True)
class Tick:
    """One sample, the transition into it, and how the candidate fared in it.

    Attributes:
        fingerprint: Of the controller's problem.
        sequence: Counts the controller's ticks, so that a loss shows.
        time: In seconds.
        version: How many switches led to the active parameters.
        active: Their key.
        candidate: The candidate's key, or zero.
        follows: Whether the previous state and action lead here in exactly one sample time.
        breach: Whether that transition's residual is outside W.
        v_hat: The Lyapunov function; infinite outside the feasible set.
        v_hat_bound: What the previous plan promised it would not exceed; infinite if nothing.
        margin: The least distance to a limit as a share of its scale; negative if one is broken.
        cost: The stage cost, or the measured one of the sample before. NaN if there is none.
        state: The plant's state, with its angles unwrapped, then any past commands. With sensors it
            is the estimate. Shape (nx,).
        action: The input that the plant was really given, shape (nu,).
        previous_state: The state of the sample before.
        previous_action: The input of the sample before.
        measurement: What the sensors gave, if the problem has any.
        desired: The command that the safety filter was asked for, if it was. Shape (nu,).
        target: With a true cost, the target or the trajectory's present row. Shape (n,).
        driver: With a true cost, what the plant obeys: the `task`, an `other` controller, or
            `none` of these, as when it is stopped or filtered.
        rests_on_margin: Whether the plan's tube is only partly proved.
        is_undecided: Whether the transition into this sample was neither explained nor proved a
            breach. It then does not count as one that `follows`.
        clearance: The body's least distance from the scene as the controller knows it, in metres.
        unmet: The obstacles and the narrower limits, by name, that the command may not keep.
        broken: The obstacles that the robot has run into, and the narrower limits that it had met
            and is now outside.
    """

    fingerprint: str
    sequence: int
    time: float
    mode: Mode
    version: int
    active: int
    candidate: int
    candidate_feasible: bool
    follows: bool
    breach: bool
    v_hat: float
    v_hat_bound: float
    margin: float
    cost: float
    state: Array
    action: Array
    previous_state: Array
    previous_action: Array
    measurement: Array | None = None
    desired: Array | None = None
    target: Array | None = None
    driver: str = "task"
    rests_on_margin: bool = False
    is_undecided: bool = False
    clearance: float = math.inf
    unmet: tuple[str, ...] = ()
    broken: tuple[str, ...] = ()

    @property
    def is_proved(self) -> bool:
        """Whether there was a plan, and its safety rested on proof alone."""
        return self.mode.has_plan and not self.rests_on_margin

    @property
    def proof_labels(self) -> list[str]:
        """The labels that say where a proof is lacking. A run counts each."""
        return [UNPROVED] * self.rests_on_margin + [UNDECIDED] * self.is_undecided

    @property
    def labels(self) -> list[str]:
        """Words for the message's layout. The numbers of `to_array` stay as released."""
        labels = self.proof_labels
        if self.clearance < math.inf:
            labels.append(f"{CLEARANCE}{self.clearance:.4f}")
        for prefix, names in ((UNMET, self.unmet), (BROKEN, self.broken)):
            if names:
                labels += [prefix + printable(name)[:MAX_NAME] for name in names[:MAX_NAMES]]
        return labels

    @property
    def is_intervention(self) -> bool:
        """Whether the safety filter changed a desired command."""
        return self.desired is not None and self.desired.tolist() != self.action.tolist()

    def require_origin(self, problem: Problem) -> None:
        """Raise `MessageError` unless the sender has the same model and limits."""
        if self.fingerprint != problem.fingerprint:
            raise MessageError(
                "a transition was refused: its sender loaded another model or other limits"
            )

    def to_array(self) -> list[float]:
        """Return the format number, then the fields that are set. Every integer fits a float."""
        header = _Header(
            format=FORMAT if self.target is None else FORMAT_WITH_TARGET,
            fingerprint=int(self.fingerprint, 16),
            sequence=self.sequence,
            time=self.time,
            mode=MODES.index(self.mode),
            version=self.version,
            active=self.active,
            candidate=self.candidate,
            candidate_feasible=self.candidate_feasible,
            follows=self.follows,
            breach=self.breach,
            v_hat=self.v_hat,
            v_hat_bound=self.v_hat_bound,
            margin=self.margin,
            cost=self.cost,
        )
        vectors = [self.state, self.action, self.previous_state, self.previous_action]
        vectors += [each for each in (self.measurement, self.desired) if each is not None]
        if self.target is not None:
            vectors.append(np.append(self.target, DRIVERS.index(self.driver)))
        return [*map(float, header), *np.concatenate(vectors).tolist()]

    @classmethod
    def from_array(
        cls, data: Sequence[float] | Array, outline: Outline, labels: Collection[str] = ()
    ) -> Tick:
        """Return the tick with these numbers and labels. The reader must check its fingerprint.

        Raises:
            MessageError: If the numbers cannot be a tick of a plant of this size.
        """
        nu = len(outline.inputs)
        nx = len(outline.states) + outline.memory * nu
        pairs = 2 * (nx + nu)
        size = pairs + len(outline.sensors)
        has_target = len(data) > 0 and data[0] == FORMAT_WITH_TARGET
        end = len(data) - _HEADER - has_target * (len(outline.states) + 1)
        if end not in (size, size + nu) or not (has_target or data[0] == FORMAT):
            raise MessageError(
                f"a transition of this plant has {_HEADER + size} numbers and starts with "
                f"{FORMAT}, but this one has {len(data)}"
            )
        values = np.array(data, dtype=float)
        header = _Header(*values[:_HEADER].tolist())
        vectors = values[_HEADER:]
        has_valid_driver = not has_target or vectors[-1] in range(len(DRIVERS))
        if not (header.is_valid() and has_valid_driver and np.abs(vectors).max() <= LARGEST_STATE):
            raise MessageError("a transition holds a number that is not finite, or out of range")
        return cls(
            fingerprint=f"{int(header.fingerprint):012x}",
            sequence=int(header.sequence),
            time=header.time,
            mode=MODES[int(header.mode)],
            version=int(header.version),
            active=int(header.active),
            candidate=int(header.candidate),
            candidate_feasible=bool(header.candidate_feasible),
            follows=bool(header.follows),
            breach=bool(header.breach),
            v_hat=header.v_hat,
            v_hat_bound=header.v_hat_bound,
            margin=header.margin,
            cost=header.cost,
            state=vectors[:nx],
            action=vectors[nx : nx + nu],
            previous_state=vectors[nx + nu : pairs - nu],
            previous_action=vectors[pairs - nu : pairs],
            measurement=vectors[pairs:size] if outline.sensors else None,
            desired=vectors[size:end] if end > size else None,
            target=vectors[end:-1] if has_target else None,
            driver=DRIVERS[int(vectors[-1]) if has_target else 0],
            rests_on_margin=UNPROVED in labels,
            is_undecided=UNDECIDED in labels,
            clearance=_clearance(labels),
            unmet=_values(labels, UNMET),
            broken=_values(labels, BROKEN),
        )


def _values(labels: Collection[str], prefix: str) -> tuple[str, ...]:
    """Return what follows `prefix` in the labels that have it."""
    values = [label.removeprefix(prefix)[:MAX_NAME] for label in labels if label.startswith(prefix)]
    return tuple(values[:MAX_NAMES])


def _clearance(labels: Collection[str]) -> float:
    values = _values(labels, CLEARANCE)
    if not values:
        return math.inf
    with suppress(ValueError):
        if abs(float(values[0])) <= LARGEST_STATE:
            return float(values[0])
    raise MessageError("a transition's clearance is not a finite number")
