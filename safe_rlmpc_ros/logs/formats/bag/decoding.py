"""Bytes to messages with rosbags, one topic at a time, so that an unknown type harms no other."""

import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

from rosbags.typesys import Stores, get_types_from_idl, get_types_from_msg, get_typestore

from safe_rlmpc_ros.errors import MessageError
from safe_rlmpc_ros.logs.formats.bag.storage import ZSTD_MAGIC, Topic, inflate_zstd

Decoder = Callable[[bytes], Any]

# Humble's bags hold no definitions, and rosbags knows only the core packages. These are the
# layouts of other types that robots are commanded by.
_FURTHER_TYPES = {
    "ackermann_msgs/msg/AckermannDrive": (
        "float32 steering_angle\nfloat32 steering_angle_velocity\n"
        "float32 speed\nfloat32 acceleration\nfloat32 jerk"
    ),
    "ackermann_msgs/msg/AckermannDriveStamped": "std_msgs/Header header\nAckermannDrive drive",
}


class Decoders:
    """The decoders of one bag. They share their type stores, which are slow to build."""

    def __init__(self) -> None:
        self._store_from_definition = cache(_store_from_definition)
        self._distribution = cache(_distribution)

    def for_topic(self, topic: Topic) -> Decoder:
        """Return a function from a message's bytes to the message.

        Raises:
            MessageError: If the type is unknown. The function raises it for damaged bytes.
        """
        if topic.encoding not in ("cdr", "ros1"):
            raise MessageError(f"{topic.name}: its messages are {topic.encoding}, not ROS messages")
        is_cdr = topic.encoding == "cdr"
        store = self._store_from_definition(topic.type, topic.definition)
        if store is None:
            store = self._standard_store(topic.type, is_cdr)
        if store is None:
            raise MessageError(
                f"{topic.name}: {topic.type} is not a standard type, and the bag has no usable "
                "definition. Record with `--storage mcap`, which stores them, or export a CSV."
            )
        method = "deserialize_cdr" if is_cdr else "deserialize_ros1"
        deserialize = getattr(store, method)

        def decode(data: bytes) -> Any:
            try:
                if is_cdr and data.startswith(ZSTD_MAGIC):
                    data = b"".join(inflate_zstd([data]))
                return deserialize(data, topic.type)
            except Exception as error:  # generated code fails in as many ways as bytes can
                # Converted bags may carry a stub as a standard type's definition.
                with suppress(Exception):
                    standard = self._standard_store(topic.type, is_cdr)
                    return getattr(standard, method)(data, topic.type)
                raise MessageError(f"{topic.name}: a message cannot be decoded: {error}") from None

        return decode

    def _standard_store(self, type_name: str, is_cdr: bool) -> Any:
        # Bags hold their definitions since Iron, so one without is from Humble or before.
        names = (Stores.ROS2_HUMBLE, Stores.LATEST) if is_cdr else (Stores.ROS1_NOETIC,)
        stores = map(self._distribution, names)
        return next((store for store in stores if type_name in store.types), None)


def _distribution(name: Stores) -> Any:
    """Return the type store of a ROS distribution, with `_FURTHER_TYPES`."""
    store = get_typestore(name)
    for type_name, definition in _FURTHER_TYPES.items():
        store.register(get_types_from_msg(definition, type_name))
    return store


def _store_from_definition(type_name: str, definition: str) -> Any:
    """Return a type store built from the bag's definition, or None if that is absent or broken."""
    if definition:
        with suppress(Exception):
            store = get_typestore(Stores.EMPTY)
            store.register(_parse(type_name, definition))
            store.get_msgdef(type_name)
            return store
    return None


def _parse(type_name: str, definition: str) -> dict[str, Any]:
    """Return the types of a definition, which is written either as .msg or as IDL."""
    if not re.search(r"^\s*module \w+\s*\{", definition, re.MULTILINE):
        return dict(get_types_from_msg(definition, type_name))
    types: dict[str, Any] = {}
    for part in re.split(r"^={80}\nIDL: .*\n", definition, flags=re.MULTILINE):
        if part.strip():
            types.update(get_types_from_idl(part))
    return types
