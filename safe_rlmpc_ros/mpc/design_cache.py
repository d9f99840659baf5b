"""Keeps on disk the choices that a long search has made, so that the next start need not search.

Nothing that is stored is trusted. An entry holds plain numbers, and they are verified as a fresh
search's are. So an entry that is missing, damaged or refused only costs the time of the search.
There is no lock: processes that start together each search, and store the same entry whole.
"""

import hashlib
import json
import os
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.files import write_atomically
from safe_rlmpc_ros.mpc.design_key import key_of

# An absolute path names the cache's folder. Any other text, such as "off", turns the cache off.
VARIABLE = "SAFE_RLMPC_DESIGN_CACHE"
# The entries that were used longest ago make way, so the cache never holds more than 64 MiB.
MOST_ENTRIES = 512
LARGEST_ENTRY = 128 * 1024
# An entry's name, or that of a draft which a killed process has left.
OWN_FILE = re.compile(r"\.?\w+-[0-9a-f]{32}\.design(\.\d+\.tmp)?")

Choices = dict[str, Array]
Built = TypeVar("Built")


def remembered(
    name: str,
    inputs: object,
    search: Callable[[], Mapping[str, ArrayLike]],
    verified: Callable[[Choices], Built],
) -> Built:
    """Return `verified(search())`, without the search if an earlier start has stored its result.

    Args:
        name: One word for the kind of design.
        inputs: All that the search depends on, such as a `Problem`. See `key_of`.
        search: Returns the choices, by name. An error of its own is passed on, and is not stored.
        verified: Builds the design from the choices, which it gets as arrays of floats, the same
            to the last bit at every start. It must raise an error unless they will do.
    """
    path = None
    with suppress(OSError, RuntimeError, TypeError):
        path = _entry(name, inputs)
    if path is not None:
        # Whatever is wrong with an entry, the search replaces it. A fault in `verified` recurs.
        with suppress(Exception):
            return verified(_read(path))
    text = _encoded(search())
    built = verified(_decoded(text))
    if path is not None:
        with suppress(OSError):
            _write(path, text)
    return built


def require_shapes(choices: Choices, **shapes: tuple[int, ...]) -> None:
    """Raise `ValueError` unless each of the named choices has its shape, and is finite."""
    for name, shape in shapes.items():
        if choices[name].shape != shape or not np.isfinite(choices[name]).all():
            raise ValueError(f"{name} is not a finite array of shape {shape}")


def _entry(name: str, inputs: object) -> Path | None:
    """Return where the entry belongs, or `None` if the cache is off."""
    folder = Path(os.environ.get(VARIABLE) or _default_folder())
    if not folder.is_absolute():
        return None
    # The compiled kernels share the parent, and are loaded only if nobody else can write to it.
    folder.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    folder.mkdir(mode=0o700, exist_ok=True)
    return folder / f"{name}-{key_of(inputs)}.design"


def _default_folder() -> Path:
    caches = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return caches / "safe_rlmpc_ros" / "designs"


def _encoded(choices: Mapping[str, ArrayLike]) -> str:
    arrays = {name: np.asarray(values, dtype=float) for name, values in choices.items()}
    return json.dumps({name: [each.shape, each.ravel().tolist()] for name, each in arrays.items()})


def _decoded(text: str) -> Choices:
    return {
        name: np.array(values, dtype=float).reshape(shape)
        for name, (shape, values) in json.loads(text).items()
    }


def _checksum(path: Path, text: str) -> str:
    """Cover the name too, so that an entry serves under no other key."""
    return hashlib.sha256(f"{path.name} {text}".encode()).hexdigest()


def _read(path: Path) -> Choices:
    with path.open(encoding="utf-8") as file:
        checksum, _, text = file.read(LARGEST_ENTRY).partition("\n")
    if checksum != _checksum(path, text):
        raise ValueError(f"{path} is damaged")
    # A cache that is read-only still serves.
    with suppress(OSError):
        os.utime(path)
    return _decoded(text)


def _write(path: Path, text: str) -> None:
    content = f"{_checksum(path, text)}\n{text}"
    if len(content) > LARGEST_ENTRY:
        return
    others = [each for each in path.parent.iterdir() if OWN_FILE.fullmatch(each.name)]
    if len(others) >= MOST_ENTRIES:
        others.sort(key=lambda each: each.stat().st_mtime, reverse=True)
        for each in others[MOST_ENTRIES - 1 :]:
            each.unlink(missing_ok=True)
    write_atomically(path, content)
