"""An arm as plain data. Shapes use n commanded joints. Units are SI, and angles are radians."""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.scene.shapes import Shape

POSITION = "position"
VELOCITY = "velocity"
EFFORT = "effort"
COMMANDS = (POSITION, VELOCITY, EFFORT)
# The planned motion has a constant acceleration between knots, which are about this far apart.
KNOT_TIME = 0.04
# An arm that brakes slowly gets longer intervals, and not more than this many of them to brake in.
MOST_BRAKING_INTERVALS = 10
# A plan has this many intervals besides those that braking from full speed takes.
CRUISING_INTERVALS = 3


@dataclass(frozen=True, eq=False)
class MovingJoint:
    """A joint that is commanded, or that mimics one: its value is multiplier · q[source] + offset.

    Attributes:
        parent: The index of the moving joint that carries it, or -1 for the base.
        origin: Its frame at a value of zero, in that joint's frame. Shape (4, 4).
        axis: A unit vector in its own frame.
    """

    name: str
    parent: int
    origin: Array
    axis: Array
    is_prismatic: bool
    source: int
    multiplier: float = 1.0
    offset: float = 0.0


@dataclass(frozen=True, eq=False)
class Collision:
    """One collision element of a link.

    Attributes:
        kind: "mesh", "box", "cylinder" or "sphere".
        size: A mesh's scale, a box's sides, a cylinder's radius and length, or a sphere's radius.
        origin: Its frame in that of the link, shape (4, 4).
    """

    kind: str
    size: Array
    origin: Array
    mesh: Path | None = None


@dataclass(frozen=True, eq=False)
class Link:
    """A rigid part.

    Attributes:
        joint: The index of the moving joint that carries it, or -1 if it is fixed to the base.
        origin: Its frame in that joint's frame, shape (4, 4).
        inertial: Its mass, the pose of its centre of mass and its inertia, as the URDF has them, in
            one flat array. It is empty if the URDF has none.
    """

    name: str
    joint: int
    origin: Array
    collisions: tuple[Collision, ...]
    inertial: Array


@dataclass(frozen=True, eq=False)
class Range:
    """The least and the greatest value of something, for each joint. Shapes are (n,)."""

    low: Array
    high: Array


@dataclass(frozen=True, eq=False)
class Payload:
    """An unknown load, all of whose mass is within `radius` of the tool link's origin.

    Attributes:
        mass: The best estimate, between `least_mass` and `most_mass`.
        shape: What counts for collisions, in the tool link's frame, if anything does.
    """

    least_mass: float = 0.0
    most_mass: float = 0.0
    mass: float = 0.0
    radius: float = 0.0
    shape: Shape | None = None


@dataclass(frozen=True, eq=False)
class Robot:
    """An arm, its limits, and the bounds on what is not known about it.

    Attributes:
        urdf: The expanded URDF, in which each mesh that was found has an absolute path.
        joints: The names of the commanded joints, from the base to the tool.
        moving: Those joints and the ones that mimic them. Each comes after its parent.
        locked: The position of every other joint that is not fixed, by name.
        continuous: The indices of the commanded joints that have no ends.
        command: One of `COMMANDS`.
        position: The joints' limits, which are infinite for a continuous one.
        max_effort: Infinite where the URDF has none, which only effort commands need.
        position_error: The encoders' largest error.
        velocity_error: That of the measured speeds, or `None` if they are not measured.
        lag: Each servo's mean delay, besides `model.delay` and the hold of a command.
        servo_error: Each servo's largest further error, in the unit of its command.
        disturbance: The largest torque that nothing else accounts for.
    """

    urdf: str
    tool: str
    joints: tuple[str, ...]
    moving: tuple[MovingJoint, ...]
    links: tuple[Link, ...]
    locked: dict[str, float]
    continuous: tuple[int, ...]
    command: str
    position: Range
    max_velocity: Array
    max_acceleration: Array
    max_effort: Array
    position_error: Array
    velocity_error: Array | None
    lag: Range
    servo_error: Array
    payload: Payload
    dry_friction: Range
    viscous_friction: Range
    rotor_inertia: Array
    disturbance: Array

    @property
    def tool_link(self) -> Link:
        """The link at the end of the chain."""
        return next(link for link in self.links if link.name == self.tool)

    @property
    def coupling(self) -> Array:
        """The speeds of the moving joints for each commanded one, shape (moving, n)."""
        matrix = np.zeros((len(self.moving), len(self.joints)))
        for row, joint in zip(matrix, self.moving, strict=True):
            row[joint.source] = joint.multiplier
        return matrix

    def knots(self, sample_time: float) -> tuple[int, int]:
        """Return the samples between two knots of a plan, and the intervals that a plan needs."""
        braking_time = float((self.max_velocity / self.max_acceleration).max())
        interval = max(KNOT_TIME, braking_time / MOST_BRAKING_INTERVALS)
        samples = max(round(interval / sample_time), 1)
        return samples, math.ceil(braking_time / (samples * sample_time)) + CRUISING_INTERVALS
