"""A name for all that a design depends on: its inputs, this package's code and the libraries."""

import dataclasses
import hashlib
from collections.abc import Iterator, Mapping
from functools import cache
from pathlib import Path

import numpy as np
import scipy

from safe_rlmpc_ros.problem.schema import Problem

PACKAGE = Path(__file__).parents[1]
SOURCE_SUFFIXES = (".py", ".c", ".h")
# These say where a problem was read from, and not what it is.
ORIGIN_FIELDS = ("source", "document")


def key_of(inputs: object) -> str:
    """Return a digest that differs whenever `inputs`, the code or a numerical library does.

    Args:
        inputs: Numbers, text, arrays, CasADi functions and paths, in any nest of sequences,
            mappings and dataclasses. A `Problem` is such a nest. A path stands for its content.

    Raises:
        TypeError: If a part is of another kind, so that a change of it could go unnoticed.
        OSError: If a file cannot be read.
    """
    digest = hashlib.sha256(_code_digest())
    for part in _parts(inputs):
        # With its length, so that no two lists of parts run together into the same bytes.
        digest.update(b"%d:%b" % (len(part), part))
    return digest.hexdigest()[:32]


@cache
def _code_digest() -> bytes:
    """Digest the sources themselves, since a checkout changes while its version number stays."""
    digest = hashlib.sha256(f"{np.__version__} {scipy.__version__}".encode())
    for path in sorted(PACKAGE.rglob("*")):
        if path.suffix in SOURCE_SUFFIXES:
            digest.update(path.read_bytes())
    return digest.digest()


def _parts(value: object) -> Iterator[bytes]:
    yield type(value).__name__.encode()
    if value is None or isinstance(value, (int, float, str, bytes, np.generic)):
        yield repr(value).encode()
    elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
        yield f"{value.dtype} {value.shape}".encode()
        yield value.tobytes()
    elif isinstance(value, Path):
        yield value.read_bytes() if value.is_file() else bytes(value)
    elif hasattr(value, "serialize"):
        # A CasADi function gives its whole graph, however the model was written.
        yield value.serialize().encode()
    else:
        members = _members(value)
        yield b"%d" % len(members)
        for member in members:
            yield from _parts(member)


def _members(value: object) -> list[object]:
    if isinstance(value, (tuple, list)):
        return list(value)
    if isinstance(value, (set, frozenset)):
        return sorted(value)
    if isinstance(value, Mapping):
        return list(value.items())
    if dataclasses.is_dataclass(value):
        left_out = ORIGIN_FIELDS if isinstance(value, Problem) else ()
        names = [field.name for field in dataclasses.fields(value)]
        return [getattr(value, name) for name in names if name not in left_out]
    # `Batched` is known by its attribute, since a linear model must not import CasADi.
    if hasattr(value, "function"):
        return [value.function]
    raise TypeError(f"a {type(value).__name__} cannot be part of a design's key")
