"""A MarkerArray's entries as obstacles."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import MessageError
from safe_rlmpc_ros.problem.signals.reader import header_stamp
from safe_rlmpc_ros.timing.frames.transform import Transform, coordinates, quaternion_of

# Marker's `action` and `type`.
ADD = 0
DELETE = 2
DELETE_ALL = 3
CUBE = 1
SPHERE = 2
CYLINDER = 3
# Trackers draw a velocity and a label beside each object.
ARROW = 0
TEXT = 9


@dataclass(frozen=True, eq=False)
class Solid:
    """A cube, a sphere or a cylinder.

    Attributes:
        kind: Its marker's `type`.
        pose: The transform out of its own frame.
        scale: Its whole extent along each of its axes, in metres, shape (3,).
    """

    kind: int
    pose: Transform
    scale: Array

    def moved(self, transform: Transform) -> "Solid":
        """Return it in another frame."""
        return Solid(self.kind, transform @ self.pose, self.scale)

    def entry(self, dimension: int, growth: float) -> dict[str, Any]:
        """Return a shape for `set_obstacles` that holds it, or in a plane its shadow.

        The shape is larger by `growth` metres all round.
        """
        center = self.pose.translation[:dimension].tolist()
        rotation = self.pose.rotation
        # Its half axes as columns.
        axes = rotation[:dimension] * self.scale / 2
        if self.kind == SPHERE:
            radius = np.linalg.norm(axes, 2)
            return {"sphere": {"center": center, "radius": float(radius) + growth}}
        if self.kind == CYLINDER and dimension == 2:
            radius = np.linalg.norm(axes[:, :2], 2) + np.linalg.norm(axes[:, 2])
            return {"sphere": {"center": center, "radius": float(radius) + growth}}
        if dimension == 3:
            size = (self.scale + 2 * growth).tolist()
            return {"box": {"center": center, "size": size, "orientation": quaternion_of(rotation)}}
        longest = axes[:, np.linalg.norm(axes, axis=0).argmax()]
        yaw = math.atan2(longest[1], longest[0])
        sides = np.array([[math.cos(yaw), math.sin(yaw)], [-math.sin(yaw), math.cos(yaw)]])
        size = (2 * (np.abs(sides @ axes).sum(axis=1) + growth)).tolist()
        return {"box": {"center": center, "size": size, "yaw": yaw}}


@dataclass(frozen=True, eq=False)
class Change:
    """What one marker asks for.

    Attributes:
        action: `ADD`, `DELETE` or `DELETE_ALL`.
        namespace: With `DELETE_ALL`, an empty one stands for all.
        number: Its `id`.
        solid: What is added, in `frame`.
        frame: That of its header.
        stamp: In seconds, unless it is zero.
        lifetime: In seconds.
    """

    action: int
    namespace: str
    number: int
    solid: Solid | None = None
    frame: str = ""
    stamp: float | None = None
    lifetime: float = math.inf


def marker_name(namespace: str, number: int) -> str:
    """Return the name that an obstacle goes by."""
    return f"{namespace or 'marker'} {number}"


def read_markers(message: Any) -> list[Change]:
    """Return the changes in order, or raise `MessageError` with the marker that is wrong."""
    changes = []
    for marker in message.markers:
        try:
            if marker.action in (DELETE, DELETE_ALL):
                changes.append(Change(marker.action, marker.ns, marker.id))
            elif marker.action != ADD:
                raise MessageError(f"its action is {marker.action}, not ADD, DELETE or DELETEALL")
            elif marker.type not in (ARROW, TEXT):
                changes.append(_addition(marker))
        except MessageError as error:
            raise MessageError(f"{marker_name(marker.ns, marker.id)}: {error}") from None
    return changes


def _addition(marker: Any) -> Change:
    if marker.type not in (CUBE, SPHERE, CYLINDER):
        raise MessageError(f"its type is {marker.type}, not CUBE, SPHERE or CYLINDER")
    scale = np.array(coordinates(marker.scale))
    if not (np.isfinite(scale).all() and scale.min() >= 0 and scale.max() > 0):
        raise MessageError(f"its scale of {scale.tolist()} is no size")
    quaternion = coordinates(marker.pose.orientation, "xyzw")
    if not any(quaternion):
        # RViz takes an orientation that was never set for no turn.
        quaternion = [0.0, 0.0, 0.0, 1.0]
    pose = Transform.of_quaternion(coordinates(marker.pose.position), quaternion)
    lifetime = marker.lifetime.sec + marker.lifetime.nanosec / 1e9
    if lifetime < 0:
        raise MessageError(f"its lifetime of {lifetime:g} s is negative")
    nanoseconds = header_stamp(marker)
    return Change(
        action=ADD,
        namespace=marker.ns,
        number=marker.id,
        solid=Solid(marker.type, pose, scale),
        frame=marker.header.frame_id,
        stamp=None if nanoseconds is None else nanoseconds / 1e9,
        lifetime=lifetime or math.inf,
    )
