"""Roll, pitch and yaw, in radians: turns about the fixed x, y and z axes in that order, as tf2."""

import math
from typing import Any

EULER_ANGLES = ("roll", "pitch", "yaw")
# Below this cosine of the pitch, rounding decides how a turn is split between roll and yaw.
UPRIGHT = 1e-8


def is_quaternion(value: Any) -> bool:
    """Say whether a message has the fields x, y, z and w."""
    return all(hasattr(value, name) for name in "wxyz")


def unit_parts(quaternion: Any) -> tuple[float, float, float, float]:
    """Return x, y, z and w, divided by the quaternion's length.

    Raises:
        LookupError: If it is zero or not finite.
    """
    parts = (float(quaternion.x), float(quaternion.y), float(quaternion.z), float(quaternion.w))
    length = math.hypot(*parts)
    if not 0 < length < math.inf:
        shown = ", ".join(f"{part:g}" for part in parts)
        raise LookupError(f"the quaternion ({shown}) is no rotation: it is all zero or not finite")
    x, y, z, w = parts
    return x / length, y / length, z / length, w / length


def euler_angles(quaternion: Any) -> tuple[float, float, float]:
    """Return roll and yaw within ±π, and pitch within ±π/2. The quaternion may have any length.

    Raises:
        LookupError: If it is zero or not finite.
    """
    x, y, z, w = unit_parts(quaternion)
    # The first column of the rotation matrix, which is where the body's x axis points.
    ahead = 1 - 2 * (y * y + z * z)
    left = 2 * (x * y + w * z)
    up = 2 * (x * z - w * y)
    level = math.hypot(ahead, left)
    pitch = math.atan2(0.0 - up, level)
    if level < UPRIGHT:
        return math.remainder(2 * math.atan2(x, w), math.tau), pitch, 0.0
    roll = math.atan2(2 * (y * z + w * x), 1 - 2 * (x * x + y * y))
    yaw = math.atan2(left, ahead)
    return roll, pitch, yaw


def set_euler_angles(
    quaternion: Any, roll: float = 0.0, pitch: float = 0.0, yaw: float = 0.0
) -> None:
    """Make `quaternion` the unit quaternion of these angles."""
    halves = (roll / 2, pitch / 2, yaw / 2)
    cos_roll, cos_pitch, cos_yaw = map(math.cos, halves)
    sin_roll, sin_pitch, sin_yaw = map(math.sin, halves)
    quaternion.x = sin_roll * cos_pitch * cos_yaw - cos_roll * sin_pitch * sin_yaw
    quaternion.y = cos_roll * sin_pitch * cos_yaw + sin_roll * cos_pitch * sin_yaw
    quaternion.z = cos_roll * cos_pitch * sin_yaw - sin_roll * sin_pitch * cos_yaw
    quaternion.w = cos_roll * cos_pitch * cos_yaw + sin_roll * sin_pitch * sin_yaw


def is_euler_angle(owner: Any, attribute: str) -> bool:
    """Say whether this is an angle of a quaternion. A message's own field of that name is not."""
    return attribute in EULER_ANGLES and not hasattr(owner, attribute) and is_quaternion(owner)
