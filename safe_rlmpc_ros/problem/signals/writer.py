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
                raise MessageError(f"{self.signal.topic}: {path}: {cause_of(error)}") from None
            except (AssertionError, OverflowError, ValueError):  # rclpy asserts a field's range
                raise MessageError(f"{self.signal.topic}: {path}: cannot hold {value:g}") from None
        return message

    def _set(
        self, message: Any, steps: Sequence[Step], value: float, angles: dict[str, float]
    ) -> None:
        """Set one field. `angles` collects those that its quaternion has been given so far."""
        owners = [message]
        for position, (attribute, key) in enumerate(steps, start=1):
            owner = owners[-1]
            is_last = position == len(steps)
            if is_last and key is None and is_euler_angle(owner, attribute):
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
