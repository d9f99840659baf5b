"""Which fields of messages hold a quaternion's states."""

import re
from collections.abc import Mapping, Sequence

from safe_rlmpc_ros.errors import MessageError

_PART = re.compile(r"(?:.*\.)?(?:orientation|rotation|quaternion)\.([wxyz])")


def reads_orientation(names: Sequence[str], paths: Mapping[str, str]) -> bool:
    """Say whether a quaternion's states w, x, y and z have the fields of a message's orientation.

    Raises:
        MessageError: If one has another's field, as ROS's own order of x, y, z and w leads to.
    """
    matches = [_PART.fullmatch(paths.get(name, "")) for name in names]
    for name, part, match in zip(names, "wxyz", matches, strict=True):
        if match and match[1] != part:
            raise MessageError(
                f"{name} is its quaternion's {part}, but has the field {match[0]}. "
                "The fields go in the order of the states."
            )
    return all(matches)
