"""Field paths, which say where in a message a number lives.

A field path is dotted names, each with an optional subscript: `linear.x`, `data[0]` or
`position[slider]`. A name in brackets is looked up in the nearest enclosing list of names, so the
order of joints does not matter. After a quaternion may come `roll`, `pitch` or `yaw`, and after an
Odometry's vector `world_x`, `world_y` or `world_z`. Messages are duck-typed: rclpy's and rosbags'
both work.
"""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from safe_rlmpc_ros.errors import MessageError

NAME_LISTS = ("name", "joint_names", "interface_names")
MAX_INDEX = 1_000_000
_STEP = re.compile(r"([A-Za-z_]\w*)(?:\[\s*([^\[\]]*[^\[\]\s])\s*\])?(?:\.(?=.)|$)", re.ASCII)


class Step(NamedTuple):
    """One attribute of a path, and the index or the name that follows it in brackets."""

    attribute: str
    key: int | str | None


def parse_path(path: str) -> tuple[Step, ...]:
    """Split a field path into steps. Quotes make a name of digits: `position["1"]`."""
    steps: list[Step] = []
    start = 0
    while start < len(path) or not steps:
        match = _STEP.match(path, start)
        if not match:
            raise MessageError(
                f"{path!r} is not a field path. Write one such as linear.x, data[0] or "
                "position[slider], in quotes if it has brackets."
            )
        key = match[2]
        if key is not None and re.fullmatch(r"[-+]?[0-9]+", key):
            if len(key) > 9 or not 0 <= int(key) <= MAX_INDEX:
                raise MessageError(f"{path}: an index must be between 0 and {MAX_INDEX:,}")
            steps.append(Step(match[1], int(key)))
        else:
            steps.append(Step(match[1], key and key.strip("'\"")))
        start = match.end()
    return tuple(steps)


def names_in(message: Any) -> Sequence[str] | None:
    """Return the list that names the entries of this message's arrays, if it has one."""
    for attribute in NAME_LISTS:
        names = getattr(message, attribute, None)
        if isinstance(names, (list, tuple)):
            return names
    return None


def nearest_names(owners: Sequence[Any], key: str) -> Any:
    """Return the list of names of the innermost of some nested messages, in which to find `key`."""
    for owner in reversed(owners):
        names = names_in(owner)
        if names is not None:
            return names
    raise LookupError(f"the message has no list of names in which to find {key}. Use an index.")


def cause_of(error: Exception) -> str:
    """Put into words an error from following a path."""
    if isinstance(error, AttributeError):
        name = getattr(error, "name", None)
        return f"the message has no field {name}" if name else "the message has no such field"
    if isinstance(error, TypeError):
        return "this path does not lead to one number"
    return str(error)
