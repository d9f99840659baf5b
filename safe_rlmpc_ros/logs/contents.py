"""What a log holds: its topics, their rates, and the field paths that a problem can name."""

from __future__ import annotations

import dataclasses
import re
from array import array
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from safe_rlmpc_ros.errors import MessageError
from safe_rlmpc_ros.logs.formats.bag.decoding import Decoders
from safe_rlmpc_ros.logs.formats.bag.records import is_bag, read_records
from safe_rlmpc_ros.logs.formats.bag.storage import Inventory, Topic
from safe_rlmpc_ros.logs.formats.csv.columns import data_rows
from safe_rlmpc_ros.logs.formats.csv.numerals import Numerals, is_number
from safe_rlmpc_ros.logs.formats.csv.table import open_table
from safe_rlmpc_ros.logs.streams import typical_interval
from safe_rlmpc_ros.problem.quaternions import EULER_ANGLES, is_quaternion
from safe_rlmpc_ros.problem.signals import header_stamp, names_in

LISTED_ENTRIES = 12  # a longer array without names is shown as a range
_DECODED = 200  # messages a topic: enough to meet each of its publishers
_BULKY = 2**16  # bytes: images and clouds are counted, and only their first is decoded


@dataclasses.dataclass
class _Tally:
    times: array[int] = dataclasses.field(default_factory=lambda: array("q"))
    fields: dict[str, None] = dataclasses.field(default_factory=dict)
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
        self.fields.update(dict.fromkeys(numeric_fields(message)))


def describe_log(path: Path) -> dict[str, Any]:
    """Return plain data: `messages` really read, `duration` in seconds, `topics` and `warnings`."""
    return _describe_bag(path) if is_bag(path) else _describe_table(path)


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
                "fields": list(tally.fields),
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
    }


def _describe_table(path: Path) -> dict[str, Any]:
    table = open_table(path)
    time = table.find("time")
    warnings = [] if time is not None else ["no column is named time, and learning needs one."]
    unseen = set(range(len(table.header))) - {time}
    lines: list[int] = []
    cells = []
    for line, row in data_rows(table, warnings):
        lines.append(line)
        cells.append("" if time is None else row[time])
        unseen -= {column for column in unseen if is_number(row[column])}
    numerals = Numerals(table, [time or 0])
    times = numerals.convert(lines, cells)[:, 0]
    times = times[np.isfinite(times)]
    fields = [name for i, name in enumerate(table.header) if i not in unseen and i != time]
    topic = {"name": path.name, "type": "CSV", "messages": len(lines), "rate": _rate(times)}
    return {
        "log": str(path),
        "messages": len(lines),
        "declared": None,
        "duration": float(np.ptp(times)) if len(times) else 0.0,
        "topics": [{**topic, "stamped": time is not None, "fields": fields, "note": None}],
        "warnings": [f"{path}: {warning}" for warning in warnings],
    }


def _rate(times: Any) -> float | None:
    """Return messages a second, with gaps left out. Publishers that share a topic add up."""
    steps = np.diff(times)
    if np.isnan(typical_interval(times)):
        return None
    steps = steps[steps >= 0]
    usual = steps[steps <= 3 * np.quantile(steps[steps > 0], 0.9)]
    usual = usual if usual.sum() > steps.sum() / 100 else steps  # mere bursts have no rate
    return float(len(usual) / usual.sum())
