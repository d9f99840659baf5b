"""The problem file's `signals`: which topics carry the state, command, tasks, cost and scene."""

import math
import re
from dataclasses import replace
from typing import Any

from safe_rlmpc_ros.errors import MessageError
from safe_rlmpc_ros.problem.attitude.fields import reads_orientation
from safe_rlmpc_ros.problem.attitude.quaternions import Quaternions
from safe_rlmpc_ros.problem.parsing.section import Section
from safe_rlmpc_ros.problem.signals.mapping import (
    ORIENTATIONS,
    ObstaclesSignal,
    ScanSignal,
    Signal,
    Signals,
    TrajectorySignal,
    WholeArray,
)
from safe_rlmpc_ros.problem.signals.paths import parse_path
from safe_rlmpc_ros.problem.signals.trajectory_fields import (
    JOINT_TRAJECTORY,
    PATH,
    derived_fields,
    point_field,
    pose_field,
)

ARRAY_TYPE = "std_msgs/msg/Float64MultiArray"
NUMBER_TYPE = "std_msgs/msg/Float64"
TWIST = "geometry_msgs/msg/Twist"
STAMPED_TWIST = "geometry_msgs/msg/TwistStamped"
LASER_SCAN = "sensor_msgs/msg/LaserScan"
POINT_CLOUD = "sensor_msgs/msg/PointCloud2"
MARKER_ARRAY = "visualization_msgs/msg/MarkerArray"

_SCAN_KEYS = ("topic", "type", "pose", "height", "margin", "drift", "resolution", "reliable")
_KEYS = ("topic", "type", "fields")
_PATH_KEYS = ("speed", "orientation")
_TOPIC = re.compile(r"(/|~/)?[A-Za-z_]\w*(/[A-Za-z_]\w*)*", re.ASCII)
_TYPE = re.compile(r"(\w+)/(?:msg/)?(\w+)", re.ASCII)


def parse_signals(
    section: Section,
    states: tuple[str, ...],
    sensed: tuple[str, ...],
    inputs: tuple[str, ...],
    has_cost: bool,
    quaternions: Quaternions = (),
) -> Signals:
    """Validate `signals`. The state's topics carry only the `sensed` states."""
    state = _vector(section, "state", sensed)
    command = _vector(section, "command", inputs)
    desired = _desired(section, inputs, command) if "desired" in section else ()
    paths = dict(zip(sensed, (path for signal in state for path in signal.fields), strict=True))
    attitude = _orientation(section, "state", states, paths, quaternions)
    if not attitude and len(quaternions) == 1:
        attitude = quaternions[0]
    trajectory = None
    if "trajectory" in section:
        trajectory = _trajectory(section, states, paths, quaternions, attitude)
    return Signals(
        state=state,
        command=command,
        desired=desired,
        trajectory=trajectory,
        cost=_cost(section, has_cost),
        attitude=attitude,
        scan=_scan(section) if "scan" in section else None,
        obstacles=_obstacles(section) if "obstacles" in section else None,
    )


def _cost(section: Section, is_measured: bool) -> tuple[Signal, ...]:
    """Return the cost's topic if it is measured. So `--set cost.measured=false` needs no more."""
    signals = tuple(_signal(entry, "cost", 1, NUMBER_TYPE) for entry in _entries(section, "cost"))
    counted = _counted(section, "cost", signals, ("cost",))
    return counted if is_measured else ()


def _vector(section: Section, side: str, names: tuple[str, ...]) -> tuple[Signal, ...]:
    signals = tuple(_signal(entry, side, len(names)) for entry in _entries(section, side))
    return _counted(section, side, signals, names)


def _entries(section: Section, side: str) -> list[Section]:
    value = section.raw(side, {})
    if not isinstance(value, (list, tuple)):
        return [_entry(section, side, value, _KEYS)]
    return [_entry(section, f"{side}[{i}]", entry, _KEYS) for i, entry in enumerate(value)]


def _entry(section: Section, key: str, value: Any, keys: tuple[str, ...]) -> Section:
    """Return one entry, for which its topic's name alone may stand."""
    data = {"topic": value} if isinstance(value, str) else value
    return Section(section.document, section.place(key), data, keys)


def _counted(
    section: Section, side: str, signals: tuple[Signal, ...], names: tuple[str, ...]
) -> tuple[Signal, ...]:
    count = sum(len(signal.fields) for signal in signals)
    if count != len(names):
        cause = f"found {count} fields, but needs one for each of {', '.join(names)}"
        raise section.error(side, cause)
    return signals


def _topic(entry: Section, default: str) -> str:
    topic = entry.text("topic", default)
    if not _TOPIC.fullmatch(topic):
        raise entry.error("topic", f"{topic!r} is not a ROS topic name")
    return topic


def _type(entry: Section, default: str) -> str:
    match = _TYPE.fullmatch(entry.text("type", default))
    if not match:
        raise entry.error("type", "expected a type such as sensor_msgs/msg/JointState")
    return f"{match[1]}/msg/{match[2]}"


def _signal(entry: Section, default_topic: str, size: int, default: str = ARRAY_TYPE) -> Signal:
    topic = _topic(entry, default_topic)
    type_name = _type(entry, default)
    if "fields" not in entry and type_name == ARRAY_TYPE:
        return WholeArray(topic, type_name, tuple(f"data[{index}]" for index in range(size)))
    if "fields" not in entry and type_name == NUMBER_TYPE:
        return Signal(topic, type_name, ("data",))
    fields = entry.texts("fields")
    for path in fields:
        try:
            parse_path(path)
        except MessageError as error:
            raise entry.error("fields", str(error)) from None
    return Signal(topic, type_name, fields)


def _desired(
    section: Section, inputs: tuple[str, ...], command: tuple[Signal, ...]
) -> tuple[Signal, ...]:
    entries = _entries(section, "desired")
    signals = []
    for index, entry in enumerate(entries):
        if len(entries) == len(command):
            signal = _like_command(entry, command[index], len(inputs))
        else:
            signal = _signal(entry, "desired", len(inputs))
        if any(signal.topic == other.topic for other in command):
            raise entry.error(
                "topic",
                f"{signal.topic} is the command's topic, so the filter would hear itself and be "
                f"bypassed. Have the source publish on another, such as {signal.topic}_desired.",
            )
        signals.append(signal)
    return _counted(section, "desired", tuple(signals), inputs)


def _like_command(entry: Section, command: Signal, size: int) -> Signal:
    """Return a desired command's entry, which has the command's form unless it says otherwise."""
    if "fields" in entry:
        is_twist = command.type in (TWIST, STAMPED_TWIST)
        root = entry.texts("fields")[0].split(".")[0]
        implied = {"linear": TWIST, "angular": TWIST, "twist": STAMPED_TWIST}.get(root)
        return _signal(entry, "desired", size, implied if implied and is_twist else command.type)
    topic = _topic(entry, "desired")
    type_name = _type(entry, command.type)
    if type_name == command.type:
        return replace(command, topic=topic)
    if {type_name, command.type} == {TWIST, STAMPED_TWIST}:
        prefix = "twist." if type_name == STAMPED_TWIST else ""
        fields = tuple(prefix + path.removeprefix("twist.") for path in command.fields)
        return Signal(topic, type_name, fields)
    return _signal(entry, "desired", size)


def _orientation(
    section: Section,
    key: str,
    states: tuple[str, ...],
    paths: dict[str, str],
    quaternions: Quaternions,
) -> tuple[int, ...]:
    """Return the first quaternion whose states have the fields of an orientation, if one does."""
    try:
        found = [q for q in quaternions if reads_orientation([states[i] for i in q], paths)]
    except MessageError as error:
        raise section.error(key, str(error)) from None
    return found[0] if found else ()


def _trajectory(
    section: Section,
    states: tuple[str, ...],
    state_paths: dict[str, str],
    quaternions: Quaternions,
    attitude: tuple[int, ...],
) -> TrajectorySignal:
    """Read `signals.trajectory`. Unless it has `fields`, a Path turns `attitude`."""
    entry = _entry(section, "trajectory", section.raw("trajectory"), (*_KEYS, *_PATH_KEYS))
    given = _given_fields(entry, states, tuple(state_paths)) if "fields" in entry else None
    has_pose = any(pose_field(path) for path in (given or state_paths).values())
    if given is not None:
        attitude = _orientation(entry, "fields", states, given, quaternions)
        has_pose |= bool(attitude)
        given = {name: path for name, path in given.items() if states.index(name) not in attitude}
    has_path_key = any(key in entry for key in _PATH_KEYS)
    is_path = has_pose or has_path_key
    options = (JOINT_TRAJECTORY, PATH)
    type_name = _type_among(entry, options, default=PATH if is_path else JOINT_TRAJECTORY)
    if given is None:
        fields = derived_fields(type_name, states, state_paths)
        if type_name == PATH and not any(fields):
            cause = "signals.state reads no pose, so say which states a Path gives"
            raise entry.error("fields", f"{cause}, as in {{{states[0]}: pose.position.x}}")
    else:
        try:
            known = {name: point_field(type_name, path) for name, path in given.items()}
        except MessageError as error:
            raise entry.error("fields", str(error)) from None
        fields = tuple(known.get(name) for name in states)
    speed = entry.number("speed", within=(0, 1e9), ends="(]") if "speed" in entry else None
    if speed is not None and type_name != PATH:
        raise entry.error("speed", "only a Path needs it: a JointTrajectory has its own times")
    if "orientation" in entry and type_name != PATH:
        raise entry.error("orientation", "only a Path has orientations")
    return TrajectorySignal(
        topic=_topic(entry, "trajectory"),
        type=type_name,
        fields=fields,
        is_derived=given is None,
        speed=speed,
        orientation=entry.choice("orientation", ORIENTATIONS),
        quaternion=attitude if type_name == PATH else (),
    )


def _scan(section: Section) -> ScanSignal:
    entry = _entry(section, "scan", section.raw("scan"), _SCAN_KEYS)
    type_name = _type_among(entry, (LASER_SCAN, POINT_CLOUD), default=LASER_SCAN)
    height = None
    if "height" in entry:
        if type_name == LASER_SCAN:
            raise entry.error(
                "height", "only a PointCloud2 has heights. Every ray of a scan counts"
            )
        low, high = entry.vector("height", ("min", "max")).tolist()
        if not low < high:
            raise entry.error(
                "height", f"the minimum of {low:g} is not below the maximum, {high:g}"
            )
        height = (low, high)
    return ScanSignal(
        topic=_topic(entry, "scan"),
        type=type_name,
        pose=_sensor_pose(entry) if "pose" in entry else None,
        height=height,
        margin=entry.number("margin", 0.01, (0, 1e3)),
        drift=entry.number("drift", 0.05, (0, 1e3)),
        resolution=entry.number("resolution", 0.02, (0, 1e3), "(]"),
        is_reliable=entry.flag("reliable", False),
    )


def _sensor_pose(entry: Section) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Return the position, and the orientation as x, y, z and w."""
    pose = entry.section("pose", ("position", "yaw", "orientation"))
    given = pose.listed("position", [0, 0, 0])
    is_flat = isinstance(given, (list, tuple)) and len(given) == 2
    position = pose.vector("position", 2 if is_flat else 3, given).tolist()
    if is_flat:
        position.append(0.0)
    if "orientation" not in pose:
        half_yaw = pose.number("yaw", 0) / 2
        return tuple(position), (0.0, 0.0, math.sin(half_yaw), math.cos(half_yaw))
    if "yaw" in pose:
        raise pose.error("orientation", "give this or a yaw, but not both")
    quaternion = pose.vector("orientation", ("x", "y", "z", "w"))
    if not quaternion.any():
        raise pose.error("orientation", "every entry is zero, so it is no rotation")
    return tuple(position), tuple(quaternion.tolist())


def _obstacles(section: Section) -> ObstaclesSignal:
    entry = _entry(section, "obstacles", section.raw("obstacles"), ("topic", "type", "speed"))
    _type_among(entry, (MARKER_ARRAY,), default=MARKER_ARRAY)
    return ObstaclesSignal(_topic(entry, "obstacles"), entry.number("speed", 0, (0, 1e8)))


def _type_among(entry: Section, options: tuple[str, ...], default: str) -> str:
    """Return one of some types, whose last word may stand for it."""
    written = entry.text("type", default)
    for option in options:
        if option.split("/")[-1] == written.split("/")[-1]:
            return option
    raise entry.error("type", f"expected {' or '.join(options)}, found {written}")


def _given_fields(
    entry: Section, states: tuple[str, ...], sensed: tuple[str, ...]
) -> dict[str, str]:
    """Return the field of each state that has one, from a list or from a mapping by name."""
    value = entry.raw("fields")
    if isinstance(value, (list, tuple)):
        names = states if len(value) == len(states) else sensed
        if len(value) != len(names):
            cause = f"found {len(value)} fields, but needs one for each of {', '.join(states)}"
            raise entry.error("fields", f"{cause}. Write null for a state that has none.")
        value = dict(zip(names, value, strict=True))
    fields = Section(entry.document, entry.place("fields"), value, states)
    if not any(name in fields for name in states):
        raise entry.error("fields", "no state has a field. Give one, or leave this key out.")
    return {name: fields.text(name) for name in states if name in fields}
