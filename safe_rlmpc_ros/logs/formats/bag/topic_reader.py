"""One pass over a bag, which decodes only the topics that were asked for."""

import difflib
import math
from array import array
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from safe_rlmpc_ros.errors import LogError, MessageError
from safe_rlmpc_ros.logs.formats.bag.decoding import Decoder, Decoders
from safe_rlmpc_ros.logs.formats.bag.records import read_records
from safe_rlmpc_ros.logs.formats.bag.storage import Inventory, Topic
from safe_rlmpc_ros.logs.streams import UNUSABLE, Channel
from safe_rlmpc_ros.problem.signals.mapping import Signal
from safe_rlmpc_ros.problem.signals.reader import header_stamp


class Collector:
    """Gathers the numbers of one signal from one topic, at eight bytes each.

    Args:
        read: Returns a message's numbers, of which any may be None.
        width: How many numbers that is.
        holds: Whether a message stays in force, so that an unusable one must leave a mark.
    """

    def __init__(self, read: Callable[[Any], Sequence[Any]], width: int, holds: bool) -> None:
        self.unusable = 0
        self.first_fault = ""
        self._read = read
        self._width = width
        self._holds = holds
        self._numbers = array("d")

    def add(self, epoch: int, time: int, decode: Decoder, data: bytes) -> None:
        """Add one message, received at `time` in nanoseconds."""
        stamp = None
        try:
            message = decode(data)
            stamp = header_stamp(message)
            values = self._read(message)
        except MessageError as error:
            self.unusable += 1
            self.first_fault = self.first_fault or f"at {time / 1e9:.3f} s, {error}"
            if not self._holds:
                return
            values = [UNUSABLE] * self._width
        if None in values:
            values = [math.nan if value is None else value for value in values]
        stamp_seconds = stamp / 1e9 if stamp else math.nan
        self._numbers.extend((epoch, time / 1e9, stamp_seconds, *values))

    def channel(self, name: str, first_column: int = 0) -> Channel:
        """Return what was gathered."""
        table = np.array(self._numbers).reshape(-1, 3 + self._width)
        self._numbers = array("d")
        columns = tuple(range(first_column, first_column + self._width))
        return Channel(
            name=name,
            columns=columns,
            epochs=table[:, 0].copy(),
            received=table[:, 1].copy(),
            stamps=table[:, 2].copy(),
            values=table[:, 3:].copy(),
        )


class TopicReader:
    """Collects every topic that could be one of some signals.

    Which of several namespaces a relative name means is known only once all topics have been met.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.inventory = Inventory()
        self._decoders = Decoders()
        self._requests: list[tuple[Signal, Callable[[], Collector]]] = []
        self._collectors: dict[tuple[int, str], Collector] = {}
        self._routes: dict[Topic, tuple[Decoder, list[Collector]]] = {}
        self._undecodable: dict[str, str] = {}

    def request(self, signal: Signal, make: Callable[[], Collector]) -> int:
        """Ask for a signal, and return the number by which to fetch it after `run`."""
        self._requests.append((signal, make))
        return len(self._requests) - 1

    def run(self, tolerance: float) -> None:
        """Read the bag. A topic whose time falls by `tolerance` seconds starts a new epoch."""
        epoch = 0
        limit = tolerance * 1e9
        latest: dict[str, int] = {}
        for topic, time, data in read_records(self.path, self._route, self.inventory):
            if time < latest.get(topic.name, time) - limit:
                epoch += 1
                latest.clear()
            latest[topic.name] = time
            decode, collectors = self._routes[topic]
            for collector in collectors:
                collector.add(epoch, time, decode, data)

    def candidates(self, request: int) -> dict[str, Collector]:
        """Return the collectors of the topics that match a request, by name."""
        return {
            name: collector
            for (number, name), collector in self._collectors.items()
            if number == request
        }

    def fetch(self, request: int, key: str) -> tuple[str, Collector]:
        """Return the topic's full name and its collector, or say what is wrong with `key`."""
        signal = self._requests[request][0]
        topics = self.inventory.topics
        names = matching(signal.topic, topics)
        if not names:
            alike = [name for name, topic in topics.items() if topic.type == signal.type]
            alike = alike or difflib.get_close_matches(signal.topic, topics, n=5, cutoff=0.4)
            hint = f" It has {', '.join(alike[:5])}." if alike else ""
            cause = f"the bag has no topic {signal.topic}.{hint} `safe-rlmpc inspect` lists all."
        elif len(names) > 1:
            cause = f"{signal.topic} could be {' or '.join(names)}. Give the full name."
        elif (request, names[0]) in self._collectors:
            return names[0], self._collectors[request, names[0]]
        else:
            found = f"{names[0]} is a {topics[names[0]].type}, not a {signal.type}"
            cause = self._undecodable.get(names[0], found)
        raise LogError(f"{self.path}: {key}: {cause}")

    def _route(self, topic: Topic) -> bool:
        """Say whether a topic is wanted, and if so set up its decoder and its collectors."""
        numbers = [
            number
            for number, (signal, _) in enumerate(self._requests)
            if signal.type == topic.type and matching(signal.topic, [topic.name])
        ]
        if not numbers:
            return False
        try:
            decode = self._decoders.for_topic(topic)
        except MessageError as error:
            self._undecodable[topic.name] = str(error)
            return False
        for number in numbers:
            if (number, topic.name) not in self._collectors:
                _, make_collector = self._requests[number]
                self._collectors[number, topic.name] = make_collector()
        collectors = [self._collectors[number, topic.name] for number in numbers]
        self._routes[topic] = (decode, collectors)
        return True


def matching(wanted: str, names: Iterable[str]) -> list[str]:
    """Return the full names that a topic may mean: itself at the root, or else in a namespace."""
    suffix = "/" + wanted.lstrip("~/")
    found = [name for name in names if name.endswith(suffix)]
    if suffix in found:
        return [suffix]
    return [] if wanted.startswith("/") else found
