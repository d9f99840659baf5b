"""A bag, as a folder or a bare file, to one sequence of messages with each counted once.

The storage files are the truth. `metadata.yaml` is often absent or stale, so it serves only to
check that nothing is missing.
"""

import re
import tempfile
from array import array
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
import yaml

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import LogError
from safe_rlmpc_ros.files import read_text
from safe_rlmpc_ros.logs.formats.bag import db3, mcap, ros1
from safe_rlmpc_ros.logs.formats.bag.storage import (
    ZSTD_MAGIC,
    DamagedError,
    Inventory,
    Record,
    Wanted,
    inflate_zstd,
)

METADATA = "metadata.yaml"
_FORMATS = (db3, mcap, ros1)
_STORAGE_NAME = re.compile(r"[^.].*\.(db3|mcap|bag)(\.zstd?)?", re.IGNORECASE)


def is_bag(path: Path) -> bool:
    """Return whether `path` is a bag, by its content where it has any, rather than a table."""
    if path.is_dir() or path.name == METADATA:
        return True
    magics = (ZSTD_MAGIC, *(storage.MAGIC for storage in _FORMATS))
    return _head(path).startswith(magics) or bool(_STORAGE_NAME.fullmatch(path.name))


def read_records(path: Path, wanted: Wanted, inventory: Inventory) -> Iterator[Record]:
    """Yield the wanted messages, file by file, and leave counts and warnings in `inventory`.

    Raises:
        LogError: If not one message can be read.
    """
    path = path.parent if path.name == METADATA and path.is_file() else path
    files = _storage_files(path, inventory) if path.is_dir() else [path]
    overlap = _Overlap(inventory)
    for file in files:
        before = inventory.found
        records = _scan(file, wanted, inventory)
        try:
            yield from overlap.without_repeats(records) if len(files) > 1 else records
        except DamagedError as error:
            kept = inventory.found - before
            inventory.warnings.append(
                f"{file}: {error}. {kept:,} messages were read, and any others are lost."
            )
        except OSError as error:
            raise LogError(f"{file}: cannot be read: {error.strerror or error}") from None
    if not inventory.found:
        raise LogError(" ".join([f"{path}: No messages.", *inventory.warnings]))
    declared = inventory.declared
    unique = inventory.found - inventory.repeated
    if declared is not None and declared > inventory.found:
        inventory.warnings.append(
            f"{path}: {METADATA} declares {declared:,} messages, but {inventory.found:,} were "
            f"read: {declared - inventory.found:,} are lost."
        )
    if inventory.repeated:
        inventory.warnings.append(
            f"{path}: its files overlap. {inventory.repeated:,} repeated messages were left "
            f"out, and {unique:,} remain."
        )


def _storage_files(folder: Path, inventory: Inventory) -> list[Path]:
    try:
        entries = sorted(folder.iterdir(), key=_natural_order)
    except OSError as error:
        raise LogError(f"{folder}: cannot be read: {error.strerror}") from None
    files = [file for file in entries if _STORAGE_NAME.fullmatch(file.name) and file.is_file()]
    if not files:
        logs = [
            entry.name
            for entry in entries
            if entry.suffix.lower() == ".csv" or (entry / METADATA).is_file()
        ]
        hint = f" Name the logs inside it: {', '.join(logs[:5])}." if logs else ""
        raise LogError(f"{folder}: the folder holds no .db3, .mcap or .bag file.{hint}")
    listed = _read_metadata(folder / METADATA, inventory)
    present = {_without_zstd(file.name) for file in files}
    for name in sorted(listed - present):
        inventory.warnings.append(f"{folder}: {name} is missing, so its messages are lost.")
    if listed:
        for name in sorted(present - listed):
            inventory.warnings.append(
                f"{folder}: {name} is not listed in {METADATA}, and was read too."
            )
    return files


def _read_metadata(path: Path, inventory: Inventory) -> set[str]:
    """Note the declared count, and return the names of the listed files."""
    if not path.exists():
        return set()
    with suppress(LogError, yaml.YAMLError, LookupError, TypeError, ValueError, RecursionError):
        content = yaml.safe_load(read_text(path, 2**24, LogError))["rosbag2_bagfile_information"]
        inventory.declared = int(content["message_count"])
        return {_without_zstd(Path(name).name) for name in content["relative_file_paths"]}
    inventory.warnings.append(f"{path}: cannot be understood, so missing files would go unnoticed.")
    return set()


def _scan(file: Path, wanted: Wanted, inventory: Inventory) -> Iterator[Record]:
    head = _head(file)
    storage = next((storage for storage in _FORMATS if head.startswith(storage.MAGIC)), None)
    if storage:
        yield from storage.scan(file, wanted, inventory)
    elif head.startswith(ZSTD_MAGIC):
        yield from _scan_compressed(file, wanted, inventory)
    else:
        raise DamagedError("it is not a sqlite3, MCAP or ROS 1 file" if head else "it is empty")


def _scan_compressed(file: Path, wanted: Wanted, inventory: Inventory) -> Iterator[Record]:
    """Decompress a storage file into a temporary folder, and read as much as is undamaged."""
    damage = None
    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder) / "storage"
        with file.open("rb") as source, plain.open("wb") as target:
            try:
                target.writelines(inflate_zstd(iter(lambda: source.read(2**13), b"")))
            except DamagedError as error:
                damage = error
        if _head(plain).startswith(ZSTD_MAGIC):
            raise DamagedError("it is compressed twice")
        try:
            yield from _scan(plain, wanted, inventory)
        except DamagedError as error:
            damage = damage or error
    if damage:
        raise damage


class _Overlap:
    """Recognises messages of earlier files, at eight bytes a message."""

    def __init__(self, inventory: Inventory) -> None:
        self._inventory = inventory
        # For each file: its first time, its last time, and the sorted hashes of its messages.
        self._earlier: list[tuple[int, int, Array]] = []

    def without_repeats(self, records: Iterator[Record]) -> Iterator[Record]:
        """Yield those of one file's records that no earlier file had."""
        keys = array("q")
        first = 2**63
        last = -(2**63)
        latest = max((end for _, end, _ in self._earlier), default=last)
        try:
            for record in records:
                topic, time, data = record
                key = hash((topic.name, time, data))
                if time <= latest and self._was_seen(time, key):
                    self._inventory.repeated += 1
                    continue
                keys.append(key)
                first = min(first, time)
                last = max(last, time)
                yield record
        finally:
            self._earlier.append((first, last, np.sort(np.array(keys, dtype=np.int64))))

    def _was_seen(self, time: int, key: int) -> bool:
        return any(
            first <= time <= last and keys[keys.searchsorted(key) % len(keys)] == key
            for first, last, keys in self._earlier
        )


def _head(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(16)
    except OSError as error:
        raise LogError(f"{path}: cannot be read: {error.strerror}") from None


def _without_zstd(name: str) -> str:
    return re.sub(r"\.zstd?$", "", name)


def _natural_order(path: Path) -> list[str]:
    """Sort `run_2` before `run_10`, as the recorder wrote them."""
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", path.name)]
