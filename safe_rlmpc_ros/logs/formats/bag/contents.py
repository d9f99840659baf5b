"""What a bag holds: its topics, their rates, and the paths of their numbers."""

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
from safe_rlmpc_ros.logs.formats.bag.records import read_records
from safe_rlmpc_ros.logs.formats.bag.storage import Inventory, Topic
from safe_rlmpc_ros.logs.formats.bag.suggestion import suggested_signals
from safe_rlmpc_ros.logs.streams import message_rate
from safe_rlmpc_ros.problem.signals.paths import names_in
from safe_rlmpc_ros.problem.signals.quaternions import EULER_ANGLES, is_quaternion
from safe_rlmpc_ros.problem.signals.reader import header_stamp

LISTED_ENTRIES = 12  # a longer array without names is shown as a range
_DECODED = 200  # messages a topic: enough to meet each of its publishers
_BULKY = 2**16  # bytes: images and clouds are counted, and only their first is decoded


@dataclasses.dataclass
class _Tally:
    """What has been seen of one topic. `note` says why its messages cannot be decoded."""

    times: array[int] = dataclasses.field(default_factory=lambda: array("q"))
    fields: dict[str, str] = dataclasses.field(default_factory=dict)
    stamped: bool = False
    note: str | None = None

    def add(self, topic: Topic, time: int, data: bytes, decoders: Decoders) -> None:
        self.times.append(time)
        to_decode = 1 if len(data) > _BULKY else _DECODED
        if self.note or len(self.times) > to_decode:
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


def numeric_fields(value: Any, path: str = "", names: Sequence[str] = ()) -> Iterator[str]:
    """Yield the path of every number in a rosbags message, by name where its array has names."""
    if isinstance(value, (int, float, np.number, np.bool_)):
        yield path
    elif dataclasses.is_dataclass(value):
        names = names_in(value) or names
        for field in dataclasses.fields(value):
            name = field.name
            is_metadata = name in ("header", "layout") or name.startswith(("__", "structure_needs"))
            is_metadata |= name == "fields" and hasattr(value, "point_step")
            is_constant = name.isupper() and field.default is not dataclasses.MISSING
            if not (is_metadata or is_constant):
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


def describe_bag(path: Path) -> dict[str, Any]:
    """Return what `describe_log` does, for a bag."""
    inventory = Inventory()
    decoders = Decoders()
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
                "rate": message_rate((times - times[:1]) / 1e9),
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
