"""Our own controller's `transition` topic to samples. It pairs states and inputs exactly."""

from typing import Any

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import LogError
from safe_rlmpc_ros.logs.formats.bag.topic_reader import Collector, TopicReader, matching
from safe_rlmpc_ros.logs.recording import Recording, linked_samples
from safe_rlmpc_ros.loop.tick import Tick
from safe_rlmpc_ros.problem.schema import Outline, Signal
from safe_rlmpc_ros.problem.signal_loading import ARRAY_TYPE
from safe_rlmpc_ros.timing.rules import TimingRules

TRANSITION = Signal("transition", ARRAY_TYPE, ())


class TickLog:
    """Requests the topic from a reader, and makes a recording of it after its run."""

    def __init__(self, reader: TopicReader, outline: Outline) -> None:
        self._reader, self._outline = reader, outline
        self._n, self._m = len(outline.states), len(outline.inputs)
        width = 3 + 2 * (self._n + self._m)
        self._request = reader.request(TRANSITION, lambda: Collector(self._row, width, False))

    def recording(self, jitter: float) -> Recording | None:
        """Return the samples, or None if the bag has no ticks of this plant."""
        inventory, source = self._reader.inventory, str(self._reader.path)
        name = self._topic()
        if name is None:
            return None
        collector = self._reader.candidates(self._request)[name]
        rows = collector.channel(name).values
        if collector.unusable:
            inventory.warnings.append(
                f"{source}: {collector.unusable:,} messages on {name} were unusable, first "
                f"{collector.first_fault}"
            )
        if not len(rows):
            return None
        unique = rows[np.sort(np.unique(rows[:, :2], axis=0, return_index=True)[1])]
        times, states, actions, follows = linked_samples(*self._samples(unique))
        self._check_rate(np.diff(times)[follows[1:]], jitter)
        dropped = {
            "gap": max(int((~follows).sum()) - 1, 0),
            "repeated_time": len(rows) - len(unique),
            "unusable": collector.unusable,
        }
        dropped = {reason: count for reason, count in dropped.items() if count}
        return Recording(source, times, states, actions, follows, 0, dropped, ())

    def _row(self, message: Any) -> list[float]:
        tick, n = Tick.from_array(message.data, self._outline), self._n
        return [
            *(tick.sequence, tick.time, tick.follows),
            *tick.state[:n].tolist(),
            *tick.action.tolist(),
            *tick.previous_state[:n].tolist(),
            *tick.previous_action.tolist(),
        ]

    def _topic(self) -> str | None:
        """Return the topic of the robot that `signals.state` names, in a bag of several."""
        names = list(self._reader.candidates(self._request))
        states = matching(self._outline.signals.state[0].topic, self._reader.inventory.topics)
        if len(states) == 1 and states[0].count("/") > 1:
            names = [n for n in names if states[0].startswith(n.removesuffix(TRANSITION.topic))]
        if len(names) > 1:
            raise LogError(
                f"{self._reader.path}: {' and '.join(names)} are from different controllers. "
                "Give the full name of one robot's topic as signals.state.topic."
            )
        return names[0] if names else None

    def _samples(self, rows: Array) -> tuple[Array, Array, Array, Array]:
        sequence, times, follows = rows[:, 0], rows[:, 1], rows[:, 2] == 1
        now, before = np.hsplit(rows[:, 3:], 2)
        is_next = np.append(False, np.diff(sequence) == 1)
        linked = follows & is_next & (before == np.roll(now, 1, axis=0)).all(axis=1)
        # A tick carries the sample before it, so its transition survives the loss of that tick.
        orphans = np.flatnonzero(follows & ~linked)
        # With a delay, a tick follows only after that many more consecutive samples.
        for _ in range(self._outline.delay):
            linked[:-1] |= linked[1:] & is_next[:-1]
        linked[orphans] = True
        samples = np.insert(now, orphans, before[orphans], axis=0)
        return (
            np.insert(times, orphans, times[orphans] - self._outline.sample_time),
            samples[:, : self._n],
            samples[:, self._n :],
            np.insert(linked, orphans, False),
        )

    def _check_rate(self, intervals: Array, jitter: float) -> None:
        period = self._outline.sample_time
        if len(intervals) and not TimingRules(period, jitter).is_one_sample(np.median(intervals)):
            raise LogError(
                f"{self._reader.path}: its controller ran every {np.median(intervals):.4g} s, "
                f"but sample_time is {period:g} s"
            )
