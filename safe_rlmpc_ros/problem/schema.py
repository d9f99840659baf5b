"""What a problem holds once it is valid. Shapes use n states and m inputs."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.problem.angles import Angles
from safe_rlmpc_ros.problem.augmentation import build_system
from safe_rlmpc_ros.problem.schedule import ScheduleEntry
from safe_rlmpc_ros.problem.system import Cost, Limits, Model, System, digits

if TYPE_CHECKING:
    from safe_rlmpc_ros.problem.equations import Equations

Derived = TypeVar("Derived")


@dataclass(frozen=True, eq=False)
class Halfspaces:
    """The set {w : M w <= m}, with M of shape (facets, n)."""

    M: Array
    m: Array

    @classmethod
    def box(cls, lower: Array, upper: Array) -> Halfspaces:
        """Return {w : lower <= w <= upper}, upper facets first."""
        identity = np.eye(len(lower))
        return cls(np.vstack([identity, -identity]) + 0.0, np.concatenate([upper, -lower]) + 0.0)


@dataclass(frozen=True, eq=False)
class NoiseSettings:
    """The first noise set, and how far learning may shrink it."""

    first: Halfspaces
    margin: float
    min_samples: int
    floor: Halfspaces | None
    confidence: float


@dataclass(frozen=True, eq=False)
class ProjectionSettings:
    """The scalar MPC: its first K and a_s, the input lost per unit of K, and the states to keep."""

    gain: float
    offset: float
    derating: float
    region: Array


@dataclass(frozen=True, eq=False)
class MpcSettings:
    """The MPC's structure. `time_limit` is in seconds."""

    kind: str
    horizon: int
    state_reference: Array | None
    solver: str
    max_iterations: int | None
    time_limit: float | None
    projection: ProjectionSettings | None


@dataclass(frozen=True)
class LearningSettings:
    """How parameters are improved. Every number is free of the plant's units."""

    method: str
    update: str
    batch: int
    rate: float
    progress: float
    exploration: float
    patience: int
    shrink: float
    refuse_worse: bool
    gain_margin: float
    max_offset: float


@dataclass(frozen=True, eq=False)
class SafetySettings:
    """The time-outs and `lateness` are in seconds, and `jitter` is a share of the sample time."""

    state_timeout: float
    idle_command: Array
    jitter: float
    command_timeout: float
    desired_timeout: float
    lateness: float


@dataclass(frozen=True)
class Signal:
    """Where some consecutive states or inputs live in the messages of one topic."""

    topic: str
    type: str
    fields: tuple[str, ...]


@dataclass(frozen=True)
class TrajectorySignal:
    """Where the states live in each point of a JointTrajectory or a Path.

    Attributes:
        fields: One for each state, or `None`. With none at all, joints are named after states.
        is_derived: Whether they come from `signals.state`, since the file gives none.
        speed: In metres a second, along a Path that has no times, if the file gives it.
    """

    topic: str
    type: str
    fields: tuple[str | None, ...]
    is_derived: bool
    speed: float | None


@dataclass(frozen=True)
class Signals:
    """The topics that carry the state, the command, and any task or measured cost."""

    state: tuple[Signal, ...]
    command: tuple[Signal, ...]
    desired: tuple[Signal, ...] = ()
    trajectory: TrajectorySignal | None = None
    cost: tuple[Signal, ...] = ()


@dataclass(frozen=True, eq=False)
class MujocoSettings:
    """MuJoCo as the plant. Each mapping is from a name of the problem to one in MuJoCo's file.

    Attributes:
        paths: Absolute places at which to look for the file, in order.
        positions: States to joints. With `velocities`, it has every state or none.
        actuators: Every input to an actuator, or none.
        forces: Disturbances to joints.
        masses: Unknowns to bodies.
    """

    paths: tuple[Path, ...]
    positions: dict[str, str]
    velocities: dict[str, str]
    actuators: dict[str, str]
    forces: dict[str, str]
    masses: dict[str, str]


@dataclass(frozen=True, eq=False)
class SimulationSettings:
    """The simulated plant. Its noise is uniform on the box, or on the hull of the vertices.

    `unknowns` are its true ones, in the model's order.
    """

    initial_state: Array | None
    noise_box: tuple[Array, Array] | None
    noise_vertices: Array | None
    unknowns: Array
    mujoco: MujocoSettings | None
    schedule: tuple[ScheduleEntry, ...]

    @property
    def cycle(self) -> int:
        """The samples after which the schedule repeats, or zero without one."""
        return sum(entry.samples for entry in self.schedule)


@dataclass(frozen=True, eq=False)
class Outline:
    """What reading a log needs to know: all of it is known before the model is.

    Attributes:
        memory: How many past commands the MPC's state holds: `delay`, or one for a limited rate.
        angles: The indices of the states that wrap at ±π.
        sensors: The largest error of each measured state, by name. Empty if all are exact.
    """

    source: str
    name: str
    sample_time: float
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    delay: int
    signals: Signals
    memory: int
    angles: tuple[int, ...]
    sensors: dict[str, float]

    @property
    def sensed(self) -> tuple[str, ...]:
        """The states that a measurement holds, in its order."""
        return tuple(self.sensors) or self.states

    @property
    def sensed_indices(self) -> list[int]:
        """Their places among the states."""
        return [self.states.index(name) for name in self.sensed]

    @property
    def sensed_angles(self) -> tuple[int, ...]:
        """The places in a measurement of the states that wrap."""
        return tuple(i for i, index in enumerate(self.sensed_indices) if index in self.angles)


@dataclass(frozen=True, eq=False)
class Problem(Outline):
    """A plant, its limits and cost, and the settings of the loop around it."""

    model: Model
    limits: Limits
    cost: Cost
    noise: NoiseSettings
    mpc: MpcSettings
    learning: LearningSettings
    safety: SafetySettings
    simulation: SimulationSettings

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_derived"}

    def derived(self, make: Callable[[Problem], Derived]) -> Derived:
        """Return make(self), made once. The problem owns it, and a copy starts without it."""
        made = vars(self).setdefault("_derived", {})
        return made[make] if make in made else made.setdefault(make, make(self))

    @cached_property
    def system(self) -> System:
        """The plant as the MPC sees it, with past commands appended to the state."""
        return build_system(self)

    @cached_property
    def wrapping(self) -> Angles | None:
        """How the angles are unwrapped, if there are any."""
        if not self.angles:
            return None
        return Angles.of(self.angles, self.model, self.limits, self.cost.state_target)

    @property
    def equations(self) -> Equations | None:
        """The model's equations, if it has any."""
        return getattr(self.model, "equations", None)

    @property
    def idle_queue(self) -> Array:
        """The past commands of a plant that has been idle, shape (memory · m,)."""
        return np.tile(self.safety.idle_command, self.memory)

    @cached_property
    def fingerprint(self) -> str:
        """A digest of what safety rests on: the model, its timing and sensors, limits and kind."""
        limits = self.limits
        parts = [limits.C, limits.D, limits.lower, limits.upper]
        if self.mpc.projection is not None:
            parts.append(np.array([self.mpc.projection.derating]))
        numbers = [*self.model.digits, *map(digits, parts)]
        if limits.expressions is not None:
            numbers.append([limits.expressions.identity])
        # Each of these is left out where it is unused, as it was before it existed.
        if np.isfinite(limits.input_step).any():
            numbers.append(digits(np.append(limits.input_step, self.safety.lateness)))
        if self.sensors:
            numbers.append(digits(np.array([self.sensed_indices, list(self.sensors.values())])))
        return hashlib.sha256(repr((self.mpc.kind, self.delay, numbers)).encode()).hexdigest()[:12]
