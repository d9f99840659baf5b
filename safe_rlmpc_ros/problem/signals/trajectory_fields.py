"""The fields of one point of a trajectory, from the many ways in which they may be written.

A JointTrajectory's are as `positions[slider]`, and a Path's as `pose.position.x`.
"""

import re

from safe_rlmpc_ros.errors import MessageError
from safe_rlmpc_ros.problem.signals.paths import parse_path
from safe_rlmpc_ros.problem.signals.quaternions import EULER_ANGLES

JOINT_TRAJECTORY = "trajectory_msgs/msg/JointTrajectory"
PATH = "nav_msgs/msg/Path"
POSE_FIELDS = (
    *(f"pose.position.{axis}" for axis in "xyz"),
    *(f"pose.orientation.{angle}" for angle in EULER_ANGLES),
)

_JOINT = re.compile(
    r"(?:points(?:\[[^\]]*\])?\.)?(position|velocit|acceleration|effort)(?:s|y|ies)?(\[.+\])"
)
_ARRAYS = {"position": "positions", "velocit": "velocities", "acceleration": "accelerations"}
_POSE = re.compile(r"(?:.*\.)?(?:(?:position|translation)\.([xyz])|(roll|pitch|yaw))")
_STATE_NAMES = {field.rpartition(".")[2]: field for field in POSE_FIELDS}
_STATE_NAMES |= dict.fromkeys(("heading", "theta"), _STATE_NAMES["yaw"])


def joint_field(path: str) -> str | None:
    """Return the field of a JointTrajectory's point that `path` means, if there is one."""
    match = _JOINT.fullmatch(path)
    return match and _ARRAYS.get(match[1], match[1]) + match[2]


def pose_field(path: str) -> str | None:
    """Return the field of a Path's pose that `path` means, if there is one."""
    match = _POSE.fullmatch(path)
    return match and _STATE_NAMES[match[1] or match[2]]


def named_field(state: str) -> str | None:
    """Return the field of a pose that a state's name suggests, as `heading` does the yaw."""
    return _STATE_NAMES.get(state)


def point_field(type_name: str, path: str) -> str:
    """Return the field of that type's points that `path` means, or raise `MessageError`."""
    field = pose_field(path) if type_name == PATH else joint_field(path)
    if field is None and type_name == PATH:
        raise MessageError(f"a Path has no {path}. Choose from {', '.join(POSE_FIELDS)}, or null.")
    if field is None:
        raise MessageError(
            f"a JointTrajectory has no {path}. Write one such as positions[slider], "
            "velocities[slider] or positions[0], in quotes, or null."
        )
    parse_path(field)
    return field


def derived_fields(
    type_name: str, states: tuple[str, ...], state_paths: dict[str, str]
) -> tuple[str | None, ...]:
    """Return the field that matches each state's own path, or for a Path else its name."""
    field_of = pose_field if type_name == PATH else joint_field
    fields = tuple(field_of(state_paths.get(name, "")) for name in states)
    if type_name == PATH and not any(fields):
        return tuple(map(named_field, states))
    return fields
