"""An Odometry's twist, which is in the body's frame, along the axes of the world.

The name of an axis follows a vector, as in `twist.twist.linear.world_x`. It uses the pose of the
same message.
"""

from typing import Any

from safe_rlmpc_ros.problem.signals.quaternions import unit_parts

WORLD_AXES = ("world_x", "world_y", "world_z")
ORIENTATION = "pose.pose.orientation"

Vector = tuple[float, float, float]


def world_vector(vector: Any, orientation: Any) -> Vector:
    """Return a vector with the fields x, y and z of the body's frame, in the pose's frame.

    Raises:
        LookupError: If the quaternion is zero or not finite.
    """
    x, y, z, w = unit_parts(orientation)
    return _turned((float(vector.x), float(vector.y), float(vector.z)), (x, y, z), w)


def set_world_vector(
    vector: Any, orientation: Any, world_x: float = 0.0, world_y: float = 0.0, world_z: float = 0.0
) -> None:
    """Make `vector` the one whose `world_vector` has these entries."""
    entries = (world_x, world_y, world_z)
    if any(entries):
        x, y, z, w = unit_parts(orientation)
        entries = _turned(entries, (-x, -y, -z), w)
    vector.x, vector.y, vector.z = entries


def orientation_of(message: Any) -> Any:
    """Return the quaternion at `ORIENTATION`, or raise `LookupError`."""
    try:
        return message.pose.pose.orientation
    except AttributeError:
        raise LookupError(f"the world's axes need {ORIENTATION}, as an Odometry has") from None


def is_world_axis(owner: Any, attribute: str) -> bool:
    """Say whether this is an axis of the world. A message's own field of that name is not."""
    return attribute in WORLD_AXES and not hasattr(owner, attribute)


def _turned(vector: Vector, axis: Vector, w: float) -> Vector:
    """Return v + 2 u × (u × v + w v), which turns v by the unit quaternion (w, u)."""
    across = _cross(axis, vector)
    change = _cross(axis, _sum(across, vector, w))
    return _sum(vector, change, 2.0)


def _cross(a: Vector, b: Vector) -> Vector:
    return (a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0])


def _sum(a: Vector, b: Vector, factor: float) -> Vector:
    return (a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2])
