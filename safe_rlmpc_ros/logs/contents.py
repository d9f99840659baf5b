"""What a log holds: its topics, their rates, and the field paths that a problem can name."""

from __future__ import annotations

import dataclasses
import re
from array import array
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from safe_rlmpc_ros.errors import LogError, MessageError
from safe_rlmpc_ros.logs.formats.bag.decoding import Decoders
from safe_rlmpc_ros.logs.formats.bag.records import is_bag, read_records
from safe_rlmpc_ros.logs.formats.bag.storage import Inventory, Topic
from safe_rlmpc_ros.logs.formats.csv.cells import is_number
from safe_rlmpc_ros.logs.formats.csv.columns import layout_for, read_numbers
from safe_rlmpc_ros.logs.formats.csv.header import open_table
from safe_rlmpc_ros.logs.formats.csv.layout import Layout, UnmatchedError, find_layout
from safe_rlmpc_ros.logs.formats.csv.table import Table
from safe_rlmpc_ros.logs.options import NO_OPTIONS, TableOptions
from safe_rlmpc_ros.logs.streams import typical_interval
from safe_rlmpc_ros.logs.suggestion import suggested_signals
from safe_rlmpc_ros.problem.schema import Outline
from safe_rlmpc_ros.problem.signals.paths import names_in
from safe_rlmpc_ros.problem.signals.quaternions import EULER_ANGLES, is_quaternion
from safe_rlmpc_ros.problem.signals.reader import header_stamp

LISTED_ENTRIES = 12  # a longer array without names is shown as a range
_DECODED = 200  # messages a topic: enough to meet each of its publishers
_BULKY = 2**16  # bytes: images and clouds are counted, and only their first is decoded


@dataclasses.dataclass
class _Tally:
    times: array[int] = dataclasses.field(default_factory=lambda: array("q"))
    fields: dict[str, str] = dataclasses.field(default_factory=dict)
    stamped: bool = False
    note: str | None = None

    def add(self, topic: Topic, time: int, data: bytes, decoders: Decoders) -> None:
        self.times.append(time)
        if self.note or len(self.times) > (1 if len(data) > _BULKY else _DECODED):
            return
        try:
            message = decoders.for_topic(topic)(data)
        except MessageError as error:
            self.note = str(error).removeprefix(f"{topic.name}: ")
            return
        self.stamped |= header_stamp(message) is not None
        for path in numeric_fields(message):
            # An array whose length varies is listed once, at its longest.
            key = re.sub(r"\[0\.\.\d+\]", "[]", path)
            self.fields[key] = max(path, self.fields.get(key, ""), key=lambda p: (len(p), p))


def describe_log(
    path: Path, options: TableOptions = NO_OPTIONS, outline: Outline | None = None
) -> dict[str, Any]:
    """Return plain data: `messages` really read, `duration` in seconds, `topics` and `warnings`.

    A bag also has `signals`, as YAML or `None`. A table has `assumptions`, and the `options` with
    which it gives the signals of `outline`.
    """
    return _describe_bag(path) if is_bag(path) else _describe_table(path, options, outline)


def numeric_fields(value: Any, path: str = "", names: Sequence[str] = ()) -> Iterator[str]:
    """Yield the path of every number in a rosbags message, by name where its array has names."""
    if isinstance(value, (int, float, np.number, np.bool_)):
        yield path
    elif dataclasses.is_dataclass(value):
        names = names_in(value) or names
        for field in dataclasses.fields(value):
            name = field.name
            # Constants are in capitals, and neither they nor a message's plumbing are signals.
            is_plumbing = name in ("header", "layout") or name.startswith(("__", "structure_needs"))
            is_plumbing |= name == "fields" and hasattr(value, "point_step")
            if not is_plumbing and not (
                name.isupper() and field.default is not dataclasses.MISSING
            ):
                yield from numeric_fields(getattr(value, name), f"{path}.{name}".lstrip("."), names)
        if is_quaternion(value):
            yield from (f"{path}.{angle}".lstrip(".") for angle in EULER_ANGLES)
    elif isinstance(value, (list, np.ndarray)) and len(value):
        keys: Sequence[Any] = range(len(value))
        if len(names) == len(value):
            keys = [f'"{name}"' if re.fullmatch(r"[-+]?\d+", name) else name for name in names]
        elif len(value) > LISTED_ENTRIES:
            keys = [f"0..{len(value) - 1}"]
        for key, entry in zip(keys, value, strict=False):
            yield from numeric_fields(entry, f"{path}[{key}]", names)


def _describe_bag(path: Path) -> dict[str, Any]:
    inventory, decoders = Inventory(), Decoders()
    tallies: dict[str, _Tally] = {}
    for topic, time, data in read_records(path, lambda _: True, inventory):
        if topic.name not in tallies:
            tallies[topic.name] = _Tally()
        tallies[topic.name].add(topic, time, data, decoders)
    topics = []
    for name, topic in sorted(inventory.topics.items()):
        tally = tallies.get(name, _Tally())
        times = np.sort(np.array(tally.times, dtype=np.int64))
        topics.append(
            {
                "name": name,
                "type": topic.type,
                "messages": len(times),
                "rate": _rate((times - times[:1]) / 1e9),
                "stamped": tally.stamped,
                "fields": list(tally.fields.values()),
                "note": tally.note,
            }
        )
    ends = [end(tally.times) for tally in tallies.values() for end in (min, max)]
    return {
        "log": str(path),
        "messages": sum(len(tally.times) for tally in tallies.values()),
        "declared": inventory.declared,
        "duration": (max(ends) - min(ends)) / 1e9,
        "topics": topics,
        "warnings": inventory.warnings,
        "signals": suggested_signals(topics),
    }


def _describe_table(path: Path, options: TableOptions, outline: Outline | None) -> dict[str, Any]:
    table, warnings = open_table(path), list[str]()
    unseen, rows = set(range(len(table.header))), 0
    for _, row in table.data_rows(warnings):
        unseen -= {column for column in unseen if is_number(row[column])}
        rows += 1
    layout, options = _likely_layout(table, options, outline, warnings)
    time, times = layout.time if layout else None, np.zeros(0)
    if time and (seconds := read_numbers(table, time, [], [])[0]) is not None:
        times = seconds[np.isfinite(seconds)]
        unseen.update(time.columns)
    fields = [name for index, name in enumerate(table.header) if index not in unseen]
    topic = {"name": path.name, "type": "CSV", "messages": rows, "rate": _rate(times)}
    return {
        "log": str(path),
        "messages": rows,
        "declared": None,
        "duration": float(np.ptp(times)) if len(times) else 0.0,
        "topics": [{**topic, "stamped": bool(time), "fields": fields, "note": None}],
        "warnings": [w if w.startswith(str(path)) else f"{path}: {w}" for w in warnings],
        "assumptions": layout.assumptions(table) if layout else [],
        "options": options.words(),
    }


def _likely_layout(
    table: Table, options: TableOptions, outline: Outline | None, warnings: list[str]
) -> tuple[Layout | None, TableOptions]:
    """Take up the columns that an error suggests. What is still open becomes a warning."""
    try:
        if outline is None:
            return find_layout(table, list(options.columns), options), options
        return layout_for(table, outline, options), options
    except LogError as error:
        warnings.append(str(error))
        if not (isinstance(error, UnmatchedError) and error.guess):
            return None, options
        options = dataclasses.replace(options, columns={**options.columns, **error.guess})
        return _likely_layout(table, options, outline, warnings)


def _rate(times: Any) -> float | None:
    """Return messages a second, with gaps left out. Publishers that share a topic add up."""
    steps = np.diff(times)
    if np.isnan(typical_interval(times)):
        return None
    steps = steps[steps >= 0]
    usual = steps[steps <= 3 * np.quantile(steps[steps > 0], 0.9)]
    usual = usual if usual.sum() > steps.sum() / 100 else steps  # mere bursts have no rate
    return float(len(usual) / usual.sum())
