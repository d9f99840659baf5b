"""Reading text as people save it, and writing files that are never seen half done."""

import codecs
import os
from pathlib import Path

from safe_rlmpc_ros.errors import SafeRlmpcError

# UTF-32 comes first because its little-endian mark starts with UTF-16's.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def detect_encoding(head: bytes) -> str:
    """Return the Unicode encoding that the first bytes of a text file imply."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding
    even = head[0:256:2]
    odd = head[1:256:2]
    if odd.count(0) > len(odd) / 2:
        return "utf-16-le"
    if even.count(0) > len(even) / 2:
        return "utf-16-be"
    return "utf-8-sig"


def read_text(path: Path, max_bytes: int, error: type[SafeRlmpcError]) -> str:
    """Return a small text file's content, or raise `error` with the reason."""
    try:
        with path.open("rb") as file:
            raw = file.read(max_bytes + 1)
    except OSError as cause:
        raise error(f"{path}: cannot be read: {cause.strerror}") from None
    if len(raw) > max_bytes:
        raise error(f"{path}: the file is larger than the limit of {max_bytes // 2**20} MiB")
    try:
        return raw.decode(detect_encoding(raw))
    except UnicodeDecodeError as cause:
        line = raw.count(b"\n", 0, cause.start) + 1
        raise error(
            f"{path}:{line}: the text is neither UTF-8 nor UTF-16, so its encoding is ambiguous. "
            "Save it as UTF-8."
        ) from None


def write_atomically(path: Path, text: str) -> None:
    """Replace `path`, so that a kill or a power cut leaves the old or the new content whole."""
    draft = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        with draft.open("w", encoding="utf-8", newline="") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
