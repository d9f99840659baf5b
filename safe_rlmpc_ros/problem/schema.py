"""What a problem holds once it is valid. Shapes use n states and m inputs."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from safe_rlmpc_ros.arrays import Array, frozen
from safe_rlmpc_ros.problem.angles import Angles
from safe_rlmpc_ros.problem.attitude.quaternions import Quaternions
from safe_rlmpc_ros.problem.attitude.signs import AnglesAndSigns
from safe_rlmpc_ros.problem.augmentation import build_system, plant_scales
from safe_rlmpc_ros.problem.cost import Cost
from safe_rlmpc_ros.problem.limits import Limits
from safe_rlmpc_ros.problem.model import LinearModel, Model, digits
from safe_rlmpc_ros.problem.robot.description import Robot
from safe_rlmpc_ros.problem.settings import (
    LearningSettings,
    MpcSettings,
    NoiseSettings,
    SafetySettings,
)
from safe_rlmpc_ros.problem.signals.mapping import Signals
from safe_rlmpc_ros.problem.simulation import SimulationSettings
from safe_rlmpc_ros.problem.system import System
from safe_rlmpc_ros.scene.body import Body
from safe_rlmpc_ros.scene.scene import Scene
from safe_rlmpc_ros.scene.shapes import Obstacle

if TYPE_CHECKING:
    from safe_rlmpc_ros.problem.equations.model import Equations
    from safe_rlmpc_ros.problem.parsing.document import Document

Derived = TypeVar("Derived")


@dataclass(frozen=True, eq=False)
class Outline:
    """What reading a log needs to know: all of it is known before the model is.

    Attributes:
        memory: How many past commands the MPC's state holds: `delay`, or one for a limited rate.
        angles: The indices of the states that wrap at ±π.
        sensors: The largest error of each measured state, by name. Empty if all are exact.
        robot: The arm, if a URDF describes the plant.
        quaternions: For each unit quaternion, the indices of its w, x, y and z among the states.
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
    robot: Robot | None = field(default=None, kw_only=True)
    quaternions: Quaternions = field(default=(), kw_only=True)

    @property
    def sensed(self) -> tuple[str, ...]:
        """The states that a measurement holds, in its order."""
        return tuple(self.sensors) or self.states

    @property
    def sensed_indices(self) -> list[int]:
        """The index of each measured state among all the states."""
        return [self.states.index(name) for name in self.sensed]

    @property
    def sensor_bounds(self) -> Array:
        """Each sensor's largest error, in the order of `sensors`."""
        return np.array(list(self.sensors.values()), dtype=float)

    @property
    def sensed_angles(self) -> tuple[int, ...]:
        """The places in a measurement of the states that wrap."""
        return tuple(i for i, index in enumerate(self.sensed_indices) if index in self.angles)

    @property
    def sensed_quaternions(self) -> Quaternions:
        """The places in a measurement of each quaternion that it holds."""
        sensed = self.sensed_indices
        measured = (indices for indices in self.quaternions if indices[0] in sensed)
        return tuple(tuple(map(sensed.index, indices)) for indices in measured)


@dataclass(frozen=True, eq=False)
class Problem(Outline):
    """A plant, its limits and cost, and the settings of the loop around it.

    Attributes:
        document: What it was read from, so that a change of keys can be tried. A pickled copy has
            none.
        body: The robot's shape, if the file gives one.
        dimension: Of the space that obstacles are in: 2 or 3, or 0 if the plant has no shape.
        obstacles: The file's own, which stay in every scene.
        is_state_estimated: Whether it stands for a problem with `sensors` or `model.lag`, so that
            its plans act on an estimate.
    """

    model: Model
    limits: Limits
    cost: Cost
    noise: NoiseSettings
    mpc: MpcSettings
    learning: LearningSettings
    safety: SafetySettings
    simulation: SimulationSettings
    document: Document | None = field(default=None, repr=False)
    body: Body | None = None
    dimension: int = 0
    obstacles: tuple[Obstacle, ...] = ()
    is_state_estimated: bool = False

    def __getstate__(self) -> dict[str, Any]:
        # A document may hold a Python function, which cannot be pickled.
        left_out = ("_derived", "document")
        return {name: value for name, value in vars(self).items() if name not in left_out}

    def derived(self, make: Callable[[Problem], Derived]) -> Derived:
        """Return make(self), made once. The problem owns it, and a copy starts without it."""
        made = vars(self).setdefault("_derived", {})
        if make not in made:
            # Of two threads that get here together, both return what the first one made.
            made.setdefault(make, make(self))
        return made[make]

    @cached_property
    def system(self) -> System:
        """The plant as the MPC sees it, with past commands appended to the state."""
        scale = plant_scales(self.model, self.limits, self.cost, self.noise.first, self.angles)
        for indices in map(list, self.quaternions):
            scale[indices] = np.minimum(scale[indices], 1.0)
        return build_system(
            model=self.model,
            limits=self.limits,
            cost=self.cost,
            scale=scale,
            inputs=self.inputs,
            delay=self.delay,
            memory=self.memory,
        )

    @cached_property
    def scene(self) -> Scene:
        """The scene that the file describes, and that a run starts in."""
        lower, upper = self.limits.box
        return Scene(frozen(lower), frozen(upper), body=self.body, obstacles=self.obstacles)

    @cached_property
    def wrapping(self) -> Angles | None:
        """How the angles are unwrapped and the quaternions signed, if there are any of either."""
        if not (self.angles or self.quaternions):
            return None
        angles = Angles.of(self.angles, self.model, self.limits, self.cost.state_target)
        if not self.quaternions:
            return angles
        return AnglesAndSigns(
            **vars(angles),
            quaternions=self.quaternions,
            limits=self.limits,
            resting_input=self.limits.clip(self.cost.input_target),
            normalises=not self.sensors,
        )

    @property
    def linear_model(self) -> LinearModel:
        """The model, for code that only a linear plant ever reaches."""
        assert isinstance(self.model, LinearModel)
        return self.model

    @property
    def equations(self) -> Equations | None:
        """The model's equations, if it has any."""
        return getattr(self.model, "equations", None)

    @property
    def idle_queue(self) -> Array:
        """The past commands of a plant that has had a fixed idle command, shape (memory · m,)."""
        return np.tile(self.safety.idle_command, self.memory)

    @cached_property
    def fingerprint(self) -> str:
        """A digest of the plant: its model, timing, sensors and outer limits, and the MPC's kind.

        What was learned is tied to this. The scene is no part of it.
        """
        limits = self.limits
        parts = [limits.C, limits.D, limits.lower, limits.upper]
        if self.mpc.own is not None:
            parts.append(self.mpc.own.fingerprinted)
        numbers = [*self.model.digits, *map(digits, parts)]
        if limits.expressions is not None:
            numbers.append([limits.expressions.identity])
        # Each of these is left out where it is unused, as it was before it existed.
        if np.isfinite(limits.input_step).any():
            numbers.append(digits(np.append(limits.input_step, self.safety.lateness)))
        if self.sensors:
            numbers.append(digits(np.array([self.sensed_indices, self.sensor_bounds])))
        return hashlib.sha256(repr((self.mpc.kind, self.delay, numbers)).encode()).hexdigest()[:12]
