"""Where numbers live in messages: one mapping for live topics and for bags.

A field path is dotted names, each with an optional subscript: `linear.x`, `data[0]` or
`position[slider]`. A name in brackets is looked up in the nearest enclosing list of names, so the
order of joints does not matter. After a quaternion may come `roll`, `pitch` or `yaw`. Messages are
duck-typed: rclpy's and rosbags' both work.
"""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from operator import attrgetter
from typing import Any, NamedTuple

from safe_rlmpc_ros.errors import MessageError
from safe_rlmpc_ros.problem.quaternions import (
    EULER_ANGLES,
    euler_angles,
    is_quaternion,
    set_euler_angles,
)
from safe_rlmpc_ros.problem.schema import Signal

NAME_LISTS = ("name", "joint_names", "interface_names")
MAX_INDEX = 1_000_000

_STEP = re.compile(r"([A-Za-z_]\w*)(?:\[\s*([^\[\]]*[^\[\]\s])\s*\])?(?:\.(?=.)|$)", re.ASCII)
_ELEMENT_TYPE = re.compile(r"(\w+)/(?:msg/)?(\w+)")


@dataclass(frozen=True)
class WholeArray(Signal):
    """A Float64MultiArray without `fields`: a message of any other length is refused."""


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


def header_stamp(message: Any) -> int | None:
    """Return the header's stamp in nanoseconds, or None if there is no header or it is zero."""
    try:
        stamp = message.header.stamp
        return int(stamp.sec * 1_000_000_000 + stamp.nanosec) or None
    except AttributeError:
        return None


def names_in(message: Any) -> Sequence[str] | None:
    """Return the list that names the entries of this message's arrays, if it has one."""
    for attribute in NAME_LISTS:
        names = getattr(message, attribute, None)
        if isinstance(names, (list, tuple)):
            return names
    return None


class SignalReader:
    """Reads one signal's fields from its messages."""

    def __init__(self, signal: Signal) -> None:
        self.signal = signal
        self._getters = [(path, _getter(parse_path(path))) for path in signal.fields]
        self._length = len(signal.fields) if isinstance(signal, WholeArray) else None

    def read(self, message: Any) -> list[float | None]:
        """Return a finite number for each field, or None for a joint that the message omits.

        Several publishers may share a topic, each with some of the joints.

        Raises:
            MessageError: Names the field that is absent, past its array's end, or not finite.
        """
        if self._length is not None and len(getattr(message, "data", ())) != self._length:
            found = len(getattr(message, "data", ()))
            raise MessageError(
                f"{self.signal.topic}: data holds {found} numbers, but the problem needs "
                f"{self._length}. To use part of the array, list its `fields`."
            )
        values: list[float | None] = []
        for path, getter in self._getters:
            try:
                value = getter(message)
                if value is not None:
                    if isinstance(value, (str, bytes)) or hasattr(value, "__len__"):
                        raise TypeError
                    value = float(value)
                    if not math.isfinite(value):
                        raise LookupError(f"{value} is not a finite number")
            except (AttributeError, LookupError, TypeError) as error:
                raise MessageError(f"{self.signal.topic}: {path}: {_cause(error)}") from None
            values.append(value)
        return values


class SignalWriter:
    """Writes one signal's fields into fresh messages, growing arrays and name lists to fit.

    Args:
        signal: The topic and its fields.
        create: Returns an empty message, given a type's name as `package/msg/Type`. Only a path
            through a list of messages, such as `points[0].positions[arm]`, needs it.
    """

    def __init__(self, signal: Signal, create: Callable[[str], Any] | None = None) -> None:
        self.signal = signal
        self._paths = [(path, parse_path(path)) for path in signal.fields]
        self._create = create

    def write(self, message: Any, values: Iterable[float]) -> Any:
        """Set each field to its value, and return the message. Integer fields are rounded.

        The angles of one quaternion combine, and those without a field are zero.

        Raises:
            MessageError: Names the field that the message's type cannot hold.
        """
        angles: dict[tuple[Step, ...], dict[str, float]] = {}
        for (path, steps), value in zip(self._paths, values, strict=True):
            try:
                self._set(message, steps, float(value), angles.setdefault(steps[:-1], {}))
            except (AttributeError, LookupError, TypeError) as error:
                raise MessageError(f"{self.signal.topic}: {path}: {_cause(error)}") from None
            except (AssertionError, OverflowError, ValueError):  # rclpy asserts a field's range
                raise MessageError(f"{self.signal.topic}: {path}: cannot hold {value:g}") from None
        return message

    def _set(
        self, message: Any, steps: Sequence[Step], value: float, angles: dict[str, float]
    ) -> None:
        """Set one field. `angles` collects those that its quaternion has been given so far."""
        owners = [message]
        for position, (attribute, key) in enumerate(steps, start=1):
            owner, is_last = owners[-1], position == len(steps)
            if is_last and key is None and _is_euler_angle(owner, attribute):
                angles[attribute] = value
                set_euler_angles(owner, **angles)
                return
            child = getattr(owner, attribute)
            if key is None and is_last:
                setattr(owner, attribute, _like(child, value))
            elif key is None:
                owners.append(child)
            else:
                index = key if isinstance(key, int) else _enlist(owners, key)
                while len(child) <= index:
                    if not hasattr(child, "append"):
                        raise LookupError(f"{attribute} has a fixed length of {len(child)}")
                    child.append(_zero(child) if is_last else self._element(owner, attribute))
                if is_last:
                    child[index] = _like(child[index], value)
                else:
                    owners.append(child[index])

    def _element(self, owner: Any, attribute: str) -> Any:
        match = _ELEMENT_TYPE.search(owner.get_fields_and_field_types()[attribute])
        if not match or self._create is None:
            raise LookupError(f"{attribute} has too few entries")
        return self._create(f"{match[1]}/msg/{match[2]}")


def _is_euler_angle(owner: Any, attribute: str) -> bool:
    """Say whether this is an angle of a quaternion. A message's own field of that name is not."""
    return attribute in EULER_ANGLES and not hasattr(owner, attribute) and is_quaternion(owner)


def _getter(steps: Sequence[Step]) -> Callable[[Any], Any]:
    *before, (last, key) = steps
    if last not in EULER_ANGLES or key is not None:
        return _plain_getter(steps)
    get_owner, index = _plain_getter(before), EULER_ANGLES.index(last)

    def get(message: Any) -> Any:
        if (owner := get_owner(message)) is None:
            return None
        return euler_angles(owner)[index] if _is_euler_angle(owner, last) else getattr(owner, last)

    return get


def _plain_getter(steps: Sequence[Step]) -> Callable[[Any], Any]:
    if steps and all(step.key is None for step in steps):
        return attrgetter(".".join(step.attribute for step in steps))

    def get(value: Any) -> Any:
        owners = []
        for attribute, key in steps:
            owners.append(value)
            value = getattr(value, attribute)
            if key is None:
                continue
            if isinstance(key, str):
                names = _nearest_names(owners, key)
                if key not in names:
                    if not names:
                        raise LookupError("the message's list of names is empty")
                    return None
                # A shorter array cannot be matched to its names, even where the index fits.
                if len(value) != len(names):
                    raise LookupError(f"{attribute} {_holds(value)} for {len(names)} names")
                key = names.index(key)
            if key >= len(value):
                raise LookupError(f"{attribute} {_holds(value)}")
            value = value[key]
        return value

    return get


def _nearest_names(owners: Sequence[Any], key: str) -> Any:
    for owner in reversed(owners):
        names = names_in(owner)
        if names is not None:
            return names
    raise LookupError(f"the message has no list of names in which to find {key}. Use an index.")


def _enlist(owners: Sequence[Any], key: str) -> int:
    names = _nearest_names(owners, key)
    if key not in names:
        names.append(key)
    return int(names.index(key))


def _zero(sequence: Any) -> float:
    return 0.0 if getattr(sequence, "typecode", "d") in "fd" else 0


def _like(old: Any, value: float) -> float:
    """Return `value` as the kind of number that `old` is, since rclpy checks types."""
    if isinstance(old, (str, bytes, bool)) or hasattr(old, "__len__"):
        raise TypeError
    float(old)  # a nested message raises TypeError
    return round(value) if hasattr(old, "__index__") else value


def _holds(array: Any) -> str:
    return f"holds {len(array)} values" if len(array) else "is empty"


def _cause(error: Exception) -> str:
    if isinstance(error, AttributeError):
        name = getattr(error, "name", None)
        return f"the message has no field {name}" if name else "the message has no such field"
    if isinstance(error, TypeError):
        return "this path does not lead to one number"
    return str(error)
