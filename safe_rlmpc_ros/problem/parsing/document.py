"""YAML text to plain data, with the line of every key and with `--set` overrides applied.

Scalars follow YAML 1.2: `1e-3` is a number, and a state called `on` or `y` is a name. Of
tags, only those of its core schema are read, so a file cannot build objects.
"""

import copy
import math
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import takewhile
from pathlib import Path
from typing import Any

import yaml

from safe_rlmpc_ros.errors import ProblemError
from safe_rlmpc_ros.files import read_text

MAX_FILE_BYTES = 4 * 2**20
MAX_DEPTH = 16
MAX_VALUES = 500_000

# A leading zero stays text: `[0,04]` is more likely a decimal comma than the numbers 0 and 4.
_INTEGER = re.compile(r"[-+]?(0|[1-9][0-9]{0,17})")
_FLOAT = re.compile(r"[-+]?((0|[1-9][0-9]*)(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?")
_WORDS: dict[str, Any] = {
    "": None,
    "~": None,
    "null": None,
    "true": True,
    "false": False,
    ".inf": math.inf,
    "+.inf": math.inf,
    "-.inf": -math.inf,
    ".nan": math.nan,
}
_CORE_TAG = "tag:yaml.org,2002:"
_SCALAR_TYPES = {"float": float, "int": int, "bool": bool, "null": type(None), "str": str}
_COLLECTION_EVENTS = {"seq": yaml.SequenceStartEvent, "map": yaml.MappingStartEvent}


@dataclass
class Document:
    """A problem's content before validation.

    Attributes:
        data: The keys and their values, as plain data.
        source: The file's name, for messages.
        lines: The line of each dotted key.
    """

    data: dict[str, Any]
    source: str = "problem"
    lines: dict[str, int] = field(default_factory=dict)

    def error(self, key: str, cause: str) -> ProblemError:
        """Return an error that names the file, the line where known, and the dotted key."""
        line = f":{self.lines[key]}" if key in self.lines else ""
        return ProblemError(f"{self.source}{line}: {key}: {cause}")

    def override(self, assignment: str) -> None:
        """Apply one `key.path=value`, whose value is YAML."""
        key, equals, text = assignment.partition("=")
        key = key.strip()
        if not equals or not key:
            raise ProblemError(f"--set {assignment}: write key.path=value, as in mpc.horizon=20")
        if not text.strip():
            cause = f"the value is empty. To remove the key, write {key}=null"
            raise ProblemError(f"--set {assignment}: {cause}")
        *parents, last = key.split(".")
        section = self.data
        for parent in parents:
            inner = section.get(parent)
            if not isinstance(inner, dict | None):
                raise ProblemError(f"--set {key}: {parent} is a value, so it has no keys")
            section[parent] = dict(inner or {})  # a copy, since an alias may share the mapping
            section = section[parent]
        section[last] = _Builder(f"--set {key}").build(text)
        self.lines.pop(key, None)


def read_document(
    source: str | Path | Mapping[str, Any], overrides: Iterable[str] = ()
) -> Document:
    """Read a problem file, or copy a mapping, and apply `key.path=value` overrides to it."""
    if isinstance(source, Mapping):
        document = Document(copy.deepcopy(dict(source)))
    else:
        builder = _Builder(str(source))
        data = builder.build(read_text(Path(source), MAX_FILE_BYTES, ProblemError))
        if not isinstance(data, dict):
            found = "is empty" if data is None else "does not hold keys"
            raise ProblemError(f"{source}: the file {found}. A problem starts with `version: 1`.")
        document = Document(data, str(source), builder.lines)
    for assignment in overrides:
        document.override(assignment)
    return document


class _Builder:
    """Builds data from parser events, so that depth and alias limits act before memory is spent."""

    def __init__(self, source: str) -> None:
        self.lines: dict[str, int] = {}
        self._source = source
        # For each anchor: its value, how many values that holds, and how deep it nests.
        self._anchors: dict[str, tuple[Any, int, int]] = {}
        self._values = 0  # so far, with aliases expanded
        self._events: Iterator[Any] = iter(())

    def build(self, text: str) -> Any:
        documents = []
        try:
            self._events = yaml.parse(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))
            for event in self._events:
                if isinstance(event, yaml.DocumentStartEvent):
                    documents.append(self._value(next(self._events), key="", depth=0))
        except yaml.MarkedYAMLError as error:
            line = error.problem_mark.line + 1 if error.problem_mark else 1
            cause = f"not valid YAML: {error.problem}{_invisible_cause(text, line)}"
            raise ProblemError(f"{self._source}:{line}: {cause}") from None
        except (yaml.YAMLError, UnicodeError) as error:
            cause = str(error).splitlines()[0]
            raise ProblemError(f"{self._source}: not valid YAML: {cause}") from None
        documents = [document for document in documents if document is not None]
        if len(documents) > 1:
            raise ProblemError(f"{self._source}: holds {len(documents)} YAML documents, not one")
        return documents[0] if documents else None

    def _value(self, event: Any, key: str, depth: int) -> Any:
        if depth > MAX_DEPTH:
            raise self._error(event, f"nested deeper than the limit of {MAX_DEPTH} levels")
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise self._error(event, f"the alias *{event.anchor} has no anchor before it")
            value, size, levels = self._anchors[event.anchor]
            self._count(event, size)
            if depth + levels > MAX_DEPTH:
                raise self._error(event, f"aliases nest deeper than the limit of {MAX_DEPTH}")
            return value
        tag = self._tag(event)
        before = self._values
        self._count(event, 1)
        if isinstance(event, yaml.ScalarEvent):
            value = self._scalar(event, tag)
        elif isinstance(event, yaml.SequenceStartEvent):
            items = enumerate(self._until(yaml.SequenceEndEvent))
            value = [self._value(item, f"{key}[{index}]", depth + 1) for index, item in items]
        else:
            value = self._mapping(key, depth)
        if event.anchor:
            self._anchors[event.anchor] = (value, self._values - before, _depth_of(value))
        return value

    def _tag(self, event: Any) -> str | None:
        """Return a value's tag without its prefix, as `float` for `!!float`, if it has one."""
        if event.tag is None:
            return None
        name = str(event.tag).removeprefix(_CORE_TAG)
        known = (*_SCALAR_TYPES, *_COLLECTION_EVENTS)
        if not event.tag.startswith(_CORE_TAG) or name not in known:
            written = event.tag.replace(_CORE_TAG, "!!")
            choices = ", ".join(f"!!{each}" for each in known)
            raise self._error(event, f"{written} is not supported. The only tags are {choices}")
        if not isinstance(event, _COLLECTION_EVENTS.get(name, yaml.ScalarEvent)):
            raise self._error(event, f"the tag !!{name} does not fit this kind of value")
        return name

    def _scalar(self, event: Any, tag: str | None) -> Any:
        if tag is None:
            return event.value if event.style else _plain_scalar(event.value)
        if tag == "str":
            return event.value
        value = _plain_scalar(event.value)
        if tag == "float" and type(value) is int:
            value = float(value)
        if type(value) is not _SCALAR_TYPES[tag]:
            raise self._error(event, f"{event.value[:40]!r} cannot be read as !!{tag}")
        return value

    def _mapping(self, parent: str, depth: int) -> dict[str, Any]:
        mapping: dict[str, Any] = {}
        for event in self._until(yaml.MappingEndEvent):
            if not isinstance(event, yaml.ScalarEvent):
                raise self._error(event, "a key must be a plain name")
            key = f"{parent}.{event.value}" if parent else event.value
            if event.value in mapping:
                raise self._error(event, f"{key}: given twice, first on line {self.lines[key]}")
            self.lines[key] = _line_of(event)
            mapping[event.value] = self._value(next(self._events), key, depth + 1)
        return mapping

    def _until(self, end: type) -> Iterator[Any]:
        """Yield the events up to the next one of the type `end`, and consume that too."""
        return takewhile(lambda event: not isinstance(event, end), self._events)

    def _count(self, event: Any, values: int) -> None:
        self._values += values
        if self._values > MAX_VALUES:
            raise self._error(event, f"over the limit of {MAX_VALUES:,} values, aliases expanded")

    def _error(self, event: Any, cause: str) -> ProblemError:
        return ProblemError(f"{self._source}:{_line_of(event)}: {cause}")


def _invisible_cause(text: str, line: int) -> str:
    """Name a blank that looks like a space on this line or the one before, if there is one."""
    nearby = "\n".join(text.splitlines()[max(line - 2, 0) : line])
    if "\xa0" in nearby:
        return ". Replace the no-break spaces near this line with plain ones."
    return ". Indent with spaces, not tabs." if re.search(r"(?m)^ *\t", nearby) else ""


def _line_of(event: Any) -> int:
    return int(event.start_mark.line) + 1


def _depth_of(value: Any) -> int:
    if not isinstance(value, (list, dict)):
        return 0
    items = value.values() if isinstance(value, dict) else value
    return 1 + max(map(_depth_of, items), default=0)


def _plain_scalar(text: str) -> Any:
    if _INTEGER.fullmatch(text):
        return int(text)
    if _FLOAT.fullmatch(text):
        return float(text)
    return _WORDS.get(text.lower(), text)
