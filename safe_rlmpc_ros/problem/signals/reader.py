"""Numbers and stamps from messages."""

import math
from collections.abc import Callable, Sequence
from operator import attrgetter
from typing import Any

from safe_rlmpc_ros.errors import MessageError
from safe_rlmpc_ros.problem.signals.mapping import Signal, WholeArray
from safe_rlmpc_ros.problem.signals.paths import (
    Step,
    cause_of,
    nearest_names,
    parse_path,
)
from safe_rlmpc_ros.problem.signals.quaternions import (
    EULER_ANGLES,
    euler_angles,
    is_euler_angle,
)
from safe_rlmpc_ros.problem.signals.world_frame import (
    WORLD_AXES,
    is_world_axis,
    orientation_of,
    world_vector,
)


def header_stamp(message: Any) -> int | None:
    """Return the header's stamp in nanoseconds, or None if there is no header or it is zero."""
    try:
        stamp = message.header.stamp
        return int(stamp.sec * 1_000_000_000 + stamp.nanosec) or None
    except AttributeError:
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
                raise MessageError(f"{self.signal.topic}: {path}: {cause_of(error)}") from None
            values.append(value)
        return values


def _getter(steps: Sequence[Step]) -> Callable[[Any], Any]:
    *before, (last, key) = steps
    if last in WORLD_AXES and key is None:
        return _world_getter(before, last)
    if last not in EULER_ANGLES or key is not None:
        return plain_getter(steps)
    get_owner = plain_getter(before)
    index = EULER_ANGLES.index(last)

    def get(message: Any) -> Any:
        owner = get_owner(message)
        if owner is None:
            return None
        return euler_angles(owner)[index] if is_euler_angle(owner, last) else getattr(owner, last)

    return get


def _world_getter(steps: Sequence[Step], axis: str) -> Callable[[Any], Any]:
    get_vector = plain_getter(steps)
    index = WORLD_AXES.index(axis)

    def get(message: Any) -> Any:
        vector = get_vector(message)
        if not is_world_axis(vector, axis):
            return getattr(vector, axis)
        return world_vector(vector, orientation_of(message))[index]

    return get


def plain_getter(steps: Sequence[Step]) -> Callable[[Any], Any]:
    """Return what follows a path through a message's own fields, or gives None for no joint."""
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
                names = nearest_names(owners, key)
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


def _holds(array: Any) -> str:
    return f"holds {len(array)} values" if len(array) else "is empty"
