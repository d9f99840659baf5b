"""A bag's topics to streams, through the problem's `signals`."""

from dataclasses import replace

import numpy as np

from safe_rlmpc_ros.errors import LogError
from safe_rlmpc_ros.logs.efforts import measured_efforts
from safe_rlmpc_ros.logs.formats.bag.topic_reader import Collector, TopicReader, matching
from safe_rlmpc_ros.logs.streams import Channel, Streams
from safe_rlmpc_ros.problem.schema import Outline
from safe_rlmpc_ros.problem.signals.mapping import Signal
from safe_rlmpc_ros.problem.signals.reader import SignalReader

CLOCK = Signal("/clock", "rosgraph_msgs/msg/Clock", ("clock.sec", "clock.nanosec"))


class SignalStreams:
    """Requests a problem's signals from a reader, and makes streams of them after its run."""

    def __init__(self, reader: TopicReader, outline: Outline) -> None:
        self._reader = reader
        signals = outline.signals
        self._states = [(each, self._request(each, holds=False)) for each in signals.state]
        self._commands = [(each, self._request(each, holds=True)) for each in signals.command]
        efforts = measured_efforts(outline)
        self._efforts = [(each, self._request(each, holds=True)) for each in efforts]
        self._costs = [(each, self._request(each, holds=False)) for each in signals.cost]
        self._clock = self._request(CLOCK, holds=False)

    @property
    def has_costs(self) -> bool:
        """Whether the cost is measured, and the bag has its topic."""
        return self._has_topic(self._costs)

    def streams(self) -> Streams:
        """Return the streams, or say which topic or field the bag lacks."""
        streams = Streams()
        streams.states = self._channels(self._states, "signals.state", streams)
        commands = self._commands
        if self._efforts and not self._has_topic(commands):
            commands = self._efforts
        streams.commands = self._channels(commands, "signals.command", streams)
        if self.has_costs:
            streams.costs = self._channels(self._costs, "signals.cost", streams)
        for name, collector in self._reader.candidates(self._clock).items():
            raw = collector.channel(name)
            stamps = raw.values @ [1.0, 1e-9]
            streams.clock = replace(raw, columns=(), stamps=stamps, values=raw.values[:, :0])
        return streams

    def _has_topic(self, requests: list[tuple[Signal, int]]) -> bool:
        topics = self._reader.inventory.topics
        return any(matching(signal.topic, topics) for signal, _ in requests)

    def _request(self, signal: Signal, holds: bool) -> int:
        read = SignalReader(signal).read
        return self._reader.request(signal, lambda: Collector(read, len(signal.fields), holds))

    def _channels(
        self, requests: list[tuple[Signal, int]], key: str, streams: Streams
    ) -> list[Channel]:
        channels: list[Channel] = []
        for signal, request in requests:
            name, collector = self._reader.fetch(request, key)
            first_column = sum(len(earlier.columns) for earlier in channels)
            channel = collector.channel(name, first_column)
            for path, values in zip(signal.fields, channel.values.T, strict=True):
                if not np.isfinite(values).any():
                    absent = "none names that joint" if len(channel.values) else "it has none"
                    raise LogError(
                        f"{self._reader.path}: {key}: no message on {name} gives {path}: "
                        f"{collector.first_fault or absent}. `safe-rlmpc inspect` lists the fields."
                    )
            if collector.unusable:
                streams.dropped["unusable"] += collector.unusable
                streams.warnings.append(
                    f"{collector.unusable:,} messages were unusable, first {collector.first_fault}"
                )
            channels += channel.by_publisher()
        return channels
