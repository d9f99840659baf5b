"""The messages of one MCAP file, front to back, so that a file without its index reads too.

The record layouts are those of the MCAP specification, https://mcap.dev/spec.
"""

import struct
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

import lz4.frame

from safe_rlmpc_ros.logs.formats.bag.storage import (
    DamagedError,
    Inventory,
    Record,
    Topic,
    Wanted,
    inflate_zstd,
)

MAGIC = b"\x89MCAP0\r\n"

_FOOTER = 2
_SCHEMA = 3
_CHANNEL = 4
_MESSAGE = 5
_CHUNK = 6
_STATISTICS = 11
_PREFIX = struct.Struct("<BQ")  # opcode, length
_MESSAGE_HEAD = struct.Struct("<HIqQ")  # channel, sequence, log time, publish time
_TAIL = struct.Struct("<BQQQI8s")  # the footer: its prefix, two offsets, a checksum; the magic
_CHUNK_HEAD = struct.Struct("<QQQI")  # first time, last time, size, checksum


def scan(path: Path, wanted: Wanted, inventory: Inventory) -> Iterator[Record]:
    """Yield the wanted messages, and count the others. A damaged chunk is skipped."""
    parser = _Parser(wanted, inventory)
    size = path.stat().st_size
    before = inventory.found
    faults: list[str] = []
    with path.open("rb") as file:
        file.seek(len(MAGIC))
        while True:
            start = file.tell()
            prefix = file.read(_PREFIX.size)
            opcode, length = _PREFIX.unpack(prefix) if len(prefix) == _PREFIX.size else (0, 0)
            is_whole = opcode != 0 and file.tell() + length <= size
            try:
                if opcode == _CHUNK:
                    content = file.read(min(length, size))
                    yield from parser.records(_chunk_records(content, is_whole))
                elif is_whole and opcode in (_SCHEMA, _CHANNEL, _MESSAGE, _STATISTICS):
                    yield from parser.records(prefix + file.read(length))
                elif is_whole:
                    file.seek(length, 1)
            except (DamagedError, struct.error, RuntimeError) as error:  # lz4 raises the last
                if is_whole:
                    if not faults:
                        _declare_from_summary(file, size, parser)
                    faults.append(f"the record at byte {start:,} is damaged ({error})")
            if not is_whole:
                faults.append(f"it is truncated inside or before the record at byte {start:,}")
            if not is_whole or opcode == _FOOTER:
                break
    found = inventory.found - before
    if parser.declared is not None and parser.declared > found:
        faults.append(f"{parser.declared - found:,} of its {parser.declared:,} messages are lost")
    if len(faults) > 3:
        faults = [*faults[:2], faults[-1]]
    if faults:
        raise DamagedError("; ".join(faults))


def _declare_from_summary(file: BinaryIO, size: int, parser: "_Parser") -> None:
    """Read the schemas and channels from their copy at the end, since a lost chunk may own them."""
    place = file.tell()
    with suppress(DamagedError, struct.error):
        file.seek(max(size - _TAIL.size, 0))
        opcode, _, start, _, _, magic = _TAIL.unpack(file.read())
        if (opcode, magic) == (_FOOTER, MAGIC) and 0 < start < size - _TAIL.size:
            file.seek(start)
            list(parser.records(file.read(size - _TAIL.size - start)))
    file.seek(place)


def _chunk_records(content: bytes, is_whole: bool) -> bytes:
    """Return a chunk's records, decompressed. Of a truncated chunk, return what there is."""
    _, _, size, checksum = _CHUNK_HEAD.unpack_from(content)
    compression, position = _text(content, _CHUNK_HEAD.size)
    (length,) = struct.unpack_from("<Q", content, position)
    data = content[position + 8 : position + 8 + length]
    if compression == "lz4":
        data = lz4.frame.LZ4FrameDecompressor().decompress(data)
    elif compression == "zstd":
        parts: list[bytes] = []
        try:
            parts.extend(inflate_zstd([data]))
        except DamagedError:
            if is_whole:
                raise
        data = b"".join(parts)
    elif compression:
        raise DamagedError(f"unknown compression {compression[:20]!r}")
    if is_whole and (len(data) != size or checksum not in (0, zlib.crc32(data))):
        raise DamagedError("wrong size or checksum")
    return data


class _Parser:
    """Keeps a file's schemas and channels, to which its later messages refer."""

    def __init__(self, wanted: Wanted, inventory: Inventory) -> None:
        self.declared: int | None = None
        self._wanted = wanted
        self._inventory = inventory
        self._schemas: dict[int, tuple[str, str]] = {}
        self._channels: dict[int, Topic | None] = {}

    def records(self, data: bytes) -> Iterator[Record]:
        """Yield the wanted messages in a run of records, and take note of the other records."""
        end = 0
        orphans = 0
        while end < len(data):
            opcode, length = _PREFIX.unpack_from(data, end)
            start = end + _PREFIX.size
            end = start + length
            if end > len(data):
                raise DamagedError("a record runs past its chunk")
            if opcode != _MESSAGE:
                self._declare(opcode, data[start:end])
                continue
            channel, _, time, _ = _MESSAGE_HEAD.unpack_from(data, start)
            if channel not in self._channels:
                orphans += 1
                continue
            self._inventory.found += 1
            topic = self._channels[channel]
            if topic:
                yield topic, time, data[start + _MESSAGE_HEAD.size : end]
        if orphans:
            raise DamagedError(f"{orphans:,} messages belong to no known topic")

    def _declare(self, opcode: int, content: bytes) -> None:
        if opcode == _SCHEMA:
            (key,) = struct.unpack_from("<H", content)
            name, position = _text(content, 2)
            _encoding, position = _text(content, position)
            definition, _ = _text(content, position)
            self._schemas[key] = (name, definition)
        elif opcode == _CHANNEL:
            key, schema = struct.unpack_from("<HH", content)
            if key not in self._channels:
                name, position = _text(content, 4)
                encoding, _ = _text(content, position)
                type_name, definition = self._schemas.get(schema, ("unknown", ""))
                topic = self._inventory.register(name, type_name, encoding, definition)
                self._channels[key] = topic if self._wanted(topic) else None
        elif opcode == _STATISTICS:
            (self.declared,) = struct.unpack_from("<Q", content)


def _text(content: bytes, position: int) -> tuple[str, int]:
    """Return the string at `position`, and the position after it."""
    end = position + 4 + struct.unpack_from("<I", content, position)[0]
    return content[position + 4 : end].decode(errors="replace"), end
