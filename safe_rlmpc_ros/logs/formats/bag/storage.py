"""What the readers of every storage format share: topics, an inventory of counts, and zstd."""

import importlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field

# Which zstd library comes with rosbags depends on its version.
for _name in ("compression.zstd", "backports.zstd", "zstandard"):
    with suppress(ImportError):
        zstd = importlib.import_module(_name)
        break

ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"


@dataclass(frozen=True, eq=False)
class Topic:
    """A topic as one storage file declares it. `definition` is empty in bags before Iron."""

    name: str
    type: str
    encoding: str
    definition: str = ""


# A topic, the time at which the recorder received the message in nanoseconds, and its bytes.
Record = tuple[Topic, int, bytes]
Wanted = Callable[[Topic], bool]


@dataclass
class Inventory:
    """What a pass over a bag met.

    Attributes:
        topics: Every topic, by name.
        found: How many messages there were, with the unwanted and the repeated ones.
        repeated: How many of them an earlier storage file had too.
        declared: How many `metadata.yaml` says there are, if it can be read.
        warnings: What was damaged or missing.
    """

    topics: dict[str, Topic] = field(default_factory=dict)
    found: int = 0
    repeated: int = 0
    declared: int | None = None
    warnings: list[str] = field(default_factory=list)

    def register(self, name: str, type_name: str, encoding: str, definition: str = "") -> Topic:
        """Note a topic, with its name and type spelled as current ROS 2 spells them."""
        if type_name.count("/") == 1:
            type_name = type_name.replace("/", "/msg/")
        topic = Topic("/" + name.lstrip("/"), type_name, encoding, definition)
        self.topics.setdefault(topic.name, topic)
        return topic


class DamagedError(Exception):
    """Stored bytes make no sense from here on. Readers keep what came before, and warn."""


def inflate_zstd(blocks: Iterable[bytes]) -> Iterator[bytes]:
    """Yield as much as can be decompressed, then raise `DamagedError` if that was not all."""
    frame = None
    for block in blocks:
        while block:
            if frame is None:
                frame = zstd.ZstdDecompressor()
                if hasattr(frame, "decompressobj"):
                    frame = frame.decompressobj()
            try:
                yield frame.decompress(block)
            except zstd.ZstdError as error:
                raise DamagedError(f"its zstd data is damaged ({error})") from None
            if not frame.eof:
                break
            block = frame.unused_data
            frame = None
    if frame is not None:
        raise DamagedError("its zstd data is truncated")
