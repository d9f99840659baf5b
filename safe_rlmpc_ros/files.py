"""Reading text as people save it, and writing files that are never seen half done."""

import json
import os
from pathlib import Path

from safe_rlmpc_ros.errors import SafeRlmpcError


def read_text(path: Path, max_bytes: int, error: type[SafeRlmpcError]) -> str:
    """Return a small file's text, in UTF-8, UTF-16 or UTF-32, or raise `error` with the reason."""
    try:
        with path.open("rb") as file:
            raw = file.read(max_bytes + 1)
    except OSError as cause:
        raise error(f"{path}: cannot be read: {cause.strerror}") from None
    if len(raw) > max_bytes:
        raise error(f"{path}: the file is larger than the limit of {max_bytes // 2**20} MiB")
    try:
        # YAML and JSON tell their encodings apart by the same rule.
        return raw.decode(json.detect_encoding(raw))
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
