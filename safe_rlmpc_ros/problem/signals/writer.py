"""Numbers into messages."""

import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from safe_rlmpc_ros.errors import MessageError
from safe_rlmpc_ros.problem.signals.mapping import Signal
from safe_rlmpc_ros.problem.signals.paths import Step, cause_of, nearest_names, parse_path
from safe_rlmpc_ros.problem.signals.quaternions import (
    is_euler_angle,
    set_euler_angles,
)
from safe_rlmpc_ros.problem.signals.reader import plain_getter
from safe_rlmpc_ros.problem.signals.world_frame import (
    WORLD_AXES,
    is_world_axis,
    orientation_of,
    set_world_vector,
)

_ELEMENT_TYPE = re.compile(r"(\w+)/(?:msg/)?(\w+)")


class SignalWriter:
    """Writes one signal's fields into fresh messages, growing arrays and name lists to fit.

    Args:
        signal: The topic and its fields.
        create: Returns an empty message, given a type's name as `package/msg/Type`. Only a path
            through a list of messages, such as `points[0].positions[arm]`, needs it.
    """

    def __init__(self, signal: Signal, create: Callable[[str], Any] | None = None) -> None:
        self.signal = signal
        fields = [(index, path, parse_path(path)) for index, path in enumerate(signal.fields)]
        # A vector in the world's frame needs the orientation to be written already.
        self._fields = sorted(fields, key=lambda field: field[2][-1].attribute in WORLD_AXES)
        self._create = create

    def write(self, message: Any, values: Iterable[float]) -> Any:
        """Set each field to its value, and return the message. Integer fields are rounded.

        The angles of one quaternion combine, as do the world's axes of one vector. Those without a
        field are zero.

        Raises:
            MessageError: Names the field that the message's type cannot hold.
        """
        numbers = [value for _, value in zip(self._fields, values, strict=True)]
        parts: dict[tuple[Step, ...], dict[str, float]] = {}
        for index, path, steps in self._fields:
            value = numbers[index]
            try:
                self._set(message, steps, float(value), parts.setdefault(steps[:-1], {}))
            except (AttributeError, LookupError, TypeError) as error:
                raise MessageError(f"{self.signal.topic}: {path}: {cause_of(error)}") from None
            except (AssertionError, OverflowError, ValueError):  # rclpy asserts a field's range
                raise MessageError(f"{self.signal.topic}: {path}: cannot hold {value:g}") from None
        return message

    def types(self, message: Any) -> list[str]:
        """Return the type of each field of a written rclpy message, or "" for a derived number."""
        types = []
        for path in self.signal.fields:
            *before, last = parse_path(path)
            owner = plain_getter(before)(message)
            types.append(owner.get_fields_and_field_types().get(last.attribute, ""))
        return types

    def _set(
        self, message: Any, steps: Sequence[Step], value: float, parts: dict[str, float]
    ) -> None:
        """Set one field. `parts` collects what its quaternion or vector has been given so far."""
        owners = [message]
        for position, (attribute, key) in enumerate(steps, start=1):
            owner = owners[-1]
            is_last = position == len(steps)
            if is_last and key is None and is_euler_angle(owner, attribute):
                parts[attribute] = value
                set_euler_angles(owner, **parts)
                return
            if is_last and key is None and is_world_axis(owner, attribute):
                parts[attribute] = value
                set_world_vector(owner, orientation_of(message), **parts)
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


def _enlist(owners: Sequence[Any], key: str) -> int:
    names = nearest_names(owners, key)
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
