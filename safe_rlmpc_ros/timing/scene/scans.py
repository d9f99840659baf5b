"""A LaserScan or a PointCloud2 as points in its own frame."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import MessageError
from safe_rlmpc_ros.problem.parsing.scene import FURTHEST
from safe_rlmpc_ros.problem.signals.reader import header_stamp

# numpy's codes for PointField's `datatype`.
DATA_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 8: "f8"}


@dataclass(frozen=True, eq=False)
class Scan:
    """What a sensor saw.

    Attributes:
        frame: The sensor's.
        stamp: When the first ray was measured, in seconds, unless the stamp is zero.
        points: The returns, shape (k, 3).
        duration: The seconds from the first ray to the last.
        shares: How far through that time each point was measured, shape (k,), if there is any.
        too_close: The unit vectors of the rays that met something too close to measure, (j, 3).
    """

    frame: str
    stamp: float | None
    points: Array
    duration: float = 0.0
    shares: Array = field(default_factory=lambda: np.zeros(0))
    too_close: Array = field(default_factory=lambda: np.zeros((0, 3)))


def read_scan(message: Any) -> Scan:
    """Read either kind of message, or raise `MessageError` with what is wrong with it."""
    nanoseconds = header_stamp(message)
    stamp = None if nanoseconds is None else nanoseconds / 1e9
    if hasattr(message, "ranges"):
        scan = _laser_scan(message, stamp)
    else:
        scan = Scan(message.header.frame_id, stamp, _cloud_points(message))
    furthest = np.abs(scan.points).max(initial=0.0)
    if furthest > FURTHEST:
        raise MessageError(f"a point is {furthest:g} m away, over the limit of {FURTHEST:g} m")
    return scan


def _laser_scan(message: Any, stamp: float | None) -> Scan:
    """Read the ranges as REP 117 defines them."""
    ranges = np.asarray(message.ranges, dtype=float)
    _require_sound_header(message, len(ranges))
    # NaN is an error, and so is a number below the least range, which drivers send as zero.
    is_too_close = ranges == -math.inf
    is_valid = ranges >= message.range_min
    if not (is_valid & (ranges > 0) | is_too_close).any():
        raise MessageError(f"none of its {len(ranges)} ranges is a measurement")
    # +Inf, like any number over the greatest range, says that nothing is in reach.
    is_return = is_valid & (ranges > 0) & (ranges <= message.range_max) & np.isfinite(ranges)
    angles = message.angle_min + message.angle_increment * np.arange(len(ranges))
    rays = np.column_stack([np.cos(angles), np.sin(angles), np.zeros(len(ranges))])
    return Scan(
        frame=message.header.frame_id,
        stamp=stamp,
        points=rays[is_return] * ranges[is_return, None],
        duration=message.time_increment * (len(ranges) - 1),
        shares=np.linspace(0.0, 1.0, len(ranges))[is_return],
        too_close=rays[is_too_close],
    )


def _require_sound_header(message: Any, rays: int) -> None:
    for name in ("angle_min", "angle_increment", "time_increment"):
        if not math.isfinite(getattr(message, name)):
            raise MessageError(f"{name} is {getattr(message, name)}")
    if rays > 1 and message.angle_increment == 0:
        raise MessageError(f"angle_increment is zero, so all {rays} rays point one way")
    if not 0 <= message.range_min < message.range_max:
        raise MessageError(
            f"range_min is {message.range_min:g} and range_max {message.range_max:g}, "
            "so no range is valid"
        )


def _cloud_points(message: Any) -> Array:
    """Return the finite points, shape (k, 3)."""
    count = message.height * message.width
    if not count and not len(message.data):
        return np.zeros((0, 3))
    row_bytes = message.width * message.point_step
    # With one row its step does not matter, and some publishers leave it at zero.
    row_step = message.row_step if message.height > 1 else row_bytes
    if row_step < row_bytes:
        raise MessageError(f"row_step is {row_step}, but a row's points take {row_bytes} bytes")
    least = (message.height - 1) * row_step + row_bytes
    most = message.height * max(row_step, message.row_step) if count else 0
    if not least <= len(message.data) <= most:
        raise MessageError(
            f"data has {len(message.data)} bytes, but {message.height} x {message.width} points "
            f"take {least}"
        )
    # One row for each coordinate, since numpy is several times quicker along long rows.
    rows = np.empty((3, count))
    with np.errstate(invalid="ignore"):
        for axis, name in enumerate("xyz"):
            rows[axis] = _cloud_field(message, name, row_step).ravel()
    if np.isnan(rows).any(axis=0).all():
        raise MessageError(f"none of its {count} points is a measurement")
    return rows.compress(np.isfinite(rows).all(axis=0), axis=1).T


def _cloud_field(message: Any, name: str, row_step: int) -> Array:
    """Return a view of one coordinate, shape (height, width)."""
    found = next((each for each in message.fields if each.name == name), None)
    if found is None:
        names = ", ".join(each.name for each in message.fields) or "none"
        raise MessageError(f"it has no field {name}. Its fields are {names}")
    if found.datatype not in DATA_TYPES:
        raise MessageError(f"the field {name} has the unknown datatype {found.datatype}")
    kind = np.dtype((">" if message.is_bigendian else "<") + DATA_TYPES[found.datatype])
    if found.offset + kind.itemsize > message.point_step:
        raise MessageError(
            f"the field {name} ends at byte {found.offset + kind.itemsize}, but point_step is "
            f"{message.point_step}"
        )
    return np.ndarray(
        shape=(message.height, message.width),
        dtype=kind,
        buffer=message.data,
        offset=found.offset,
        strides=(row_step, message.point_step),
    )
