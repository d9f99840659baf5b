"""Reads and writes the numbers of a serialized message in place.

rclpy converts a whole message to Python objects, which takes longer than the solve. But the
messages of one topic mostly have one *layout*: the same strings, and arrays of the same lengths.
Each number then lies at a fixed place in the bytes. Those places are found from one message that
rclpy has converted, and any message with another layout is left to rclpy.
"""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from struct import Struct
from typing import Any

from rclpy.serialization import deserialize_message, serialize_message

# Returns some numbers of a message, by their index in a vector.
Read = Callable[[Any], dict[int, float]]

MAX_BYTES = 2**14
# Classic CDR, little-endian. Fields are aligned from the end of these four bytes.
ENCAPSULATION = b"\0\1"
START = 4
_COUNT = Struct("<I")
_DOUBLE = Struct("<d")
_STAMP = Struct("<iI")
_TYPE = re.compile(r"(?P<sequence>sequence<)?(?P<element>[\w/]+)[^\[]*(?P<array>\[\d+\])?")
_SIZES = {
    **dict.fromkeys(("boolean", "octet", "int8", "uint8"), 1),
    **dict.fromkeys(("int16", "uint16"), 2),
    **dict.fromkeys(("int32", "uint32", "float"), 4),
    **dict.fromkeys(("int64", "uint64", "double"), 8),
}


class LayoutError(Exception):
    """The message's numbers cannot be reached in place."""


class Layout:
    """Where one message's numbers lie, and how to tell another message with the same layout.

    Args:
        message: The message.
        data: Its bytes.
        read: Picks the numbers that matter.

    Attributes:
        offsets: Of each of those numbers in the bytes, by its index.
        frame: That of the message's header, if it has one.

    Raises:
        LayoutError: If one of the numbers is no float64 of the message, as an Euler angle
            is not, or if the encoding is not the usual one.
    """

    def __init__(self, message: Any, data: bytes, read: Read) -> None:
        walk = _Walk(message, data)
        self.offsets = _offsets(type(message), data, walk.doubles, read)
        self.frame = message.header.frame_id if walk.is_stamped else ""
        self._is_stamped = walk.is_stamped
        self._size = len(data)
        self._indices = sorted(self.offsets, key=self.offsets.__getitem__)
        self._numbers = _picker((self.offsets[index], "d") for index in self._indices)
        self._structure = _picker((start, f"{size}s") for start, size in walk.structure)
        self._expected = self._structure(data)

    def read(self, data: bytes) -> tuple[dict[int, float], float | None] | None:
        """Return the numbers and the stamp in seconds, if the layout is this and they are finite.

        A stamp of zero is none.
        """
        if len(data) != self._size or self._structure(data) != self._expected:
            return None
        numbers = self._numbers(data)
        stamp = None
        if not math.isfinite(sum(numbers)):
            return None
        if self._is_stamped:
            seconds, nanoseconds = _STAMP.unpack_from(data, START)
            stamp = (seconds * 1_000_000_000 + nanoseconds) / 1e9 or None
        return dict(zip(self._indices, numbers, strict=False)), stamp


class Template:
    """A serialized message, which is sent again and again with other numbers.

    Args and Raises are those of `Layout`.
    """

    def __init__(self, message: Any, read: Read) -> None:
        data = serialize_message(message)
        self._offsets = list(Layout(message, data, read).offsets.items())
        self._data = bytearray(data)

    def filled(self, values: Sequence[float], stamp: int | None) -> bytes:
        """Return the bytes with a vector's entries, and any stamp in nanoseconds."""
        for index, offset in self._offsets:
            _DOUBLE.pack_into(self._data, offset, values[index])
        if stamp is not None:
            _STAMP.pack_into(self._data, START, *divmod(stamp, 1_000_000_000))
        return bytes(self._data)


class _Walk:
    """Follows a message's fields through its bytes.

    Attributes:
        doubles: The offset of every float64.
        structure: The offset and size of all that sets the layout: lengths and strings. Padding
            is left out, since senders do not clear it.
    """

    def __init__(self, message: Any, data: bytes) -> None:
        first = next(iter(message.get_fields_and_field_types().items()), None)
        self.is_stamped = hasattr(message, "header")
        if self.is_stamped and first != ("header", "std_msgs/Header"):
            raise LayoutError("the header is not the first field")
        if len(data) > MAX_BYTES or not data.startswith(ENCAPSULATION):
            raise LayoutError("the message is long, or has another encoding")
        self.doubles: list[int] = []
        self.structure = [(0, len(ENCAPSULATION))]
        self._data = data
        self._offset = START
        self._message(message)

    def _message(self, message: Any) -> None:
        fields = message.get_fields_and_field_types()
        if not fields:
            raise LayoutError("a nested message has no field")
        for name, kind in fields.items():
            parts = _TYPE.match(kind)
            value = getattr(message, name)
            assert parts is not None
            if parts["sequence"]:
                self._length(len(value))
            self._items(parts["element"], value if parts["sequence"] or parts["array"] else [value])

    def _items(self, element: str, items: Sequence[Any]) -> None:
        if "/" in element:
            for item in items:
                self._message(item)
        elif element == "string":
            for item in items:
                self._length(size := len(item.encode()) + 1)
                self.structure.append((self._take(size, 1), size))
        elif element not in _SIZES:
            raise LayoutError(f"a field is a {element}")
        elif len(items):
            size = _SIZES[element]
            start = self._take(size * len(items), size)
            self.doubles += range(start, self._offset, size) if element == "double" else ()

    def _length(self, expected: int) -> None:
        start = self._take(_COUNT.size, _COUNT.size)
        if _COUNT.unpack_from(self._data, start) != (expected,):
            raise LayoutError("a length is not where it should be")
        self.structure.append((start, _COUNT.size))

    def _take(self, size: int, alignment: int) -> int:
        start = self._offset + (START - self._offset) % alignment
        self._offset = start + size
        if self._offset > len(self._data):
            raise LayoutError("the bytes end early")
        return start


def _offsets(kind: type, data: bytes, doubles: list[int], read: Read) -> dict[int, int]:
    """Write each float64's own offset into it, and see which of them `read` returns."""
    # No angle, integer or float32 has one of these values.
    markers = {offset + 0.1: offset for offset in doubles}
    marked = bytearray(data)
    for marker, offset in markers.items():
        _DOUBLE.pack_into(marked, offset, marker)
    found = read(deserialize_message(bytes(marked), kind))
    if len(markers.keys() & found.values()) != len(found):
        raise LayoutError("a number is not a float64 of its own")
    return {index: markers[marker] for index, marker in found.items()}


def _picker(parts: Iterable[tuple[int, str]]) -> Callable[[bytes], tuple[Any, ...]]:
    """Return what unpacks parts of some bytes, given each one's offset and format in order."""
    text = "<"
    end = 0
    for start, code in parts:
        text = f"{text}{start - end}x{code}"
        end = start + Struct(code).size
    return Struct(text).unpack_from
