"""Our own controller's `transition` topic to samples. It pairs states and inputs exactly."""

from dataclasses import replace
from typing import Any

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import LogError, MessageError
from safe_rlmpc_ros.logs.attitudes import as_controlled
from safe_rlmpc_ros.logs.formats.bag.topic_reader import Collector, TopicReader, matching
from safe_rlmpc_ros.logs.recording import Recording, is_linked, linked_samples
from safe_rlmpc_ros.logs.wraps import wrap_hints
from safe_rlmpc_ros.loop.protocol.tick import SIMULATED, Tick
from safe_rlmpc_ros.problem.angles import unwrapped, wrapped
from safe_rlmpc_ros.problem.attitude.quaternions import signed_like
from safe_rlmpc_ros.problem.parsing.signals import ARRAY_TYPE
from safe_rlmpc_ros.problem.schema import Outline
from safe_rlmpc_ros.problem.signals.mapping import Signal
from safe_rlmpc_ros.timing.rules import TimingRules

TRANSITION = Signal("transition", ARRAY_TYPE, ())
# The columns of a collected row. A sample is the p measured states and then the m inputs.
_SEQUENCE = 0
_TIME = 1
_FOLLOWS = 2
_SAMPLES = slice(3, None)  # this sample, and then the one before it


class TickLog:
    """Requests the topic from a reader, and makes a recording of it after its run."""

    def __init__(self, reader: TopicReader, outline: Outline) -> None:
        self._reader = reader
        self._outline = outline
        self.is_simulated = False
        self._before_rates = replace(outline, memory=outline.delay)
        self._sensed = outline.sensed_indices
        self._p = len(outline.sensed)
        width = _SAMPLES.start + 2 * (self._p + len(outline.inputs)) + 1  # the cost comes last
        self._request = reader.request(TRANSITION, lambda: Collector(self._row, width, holds=False))

    def recording(self, jitter: float) -> Recording | None:
        """Return the samples, or None if the bag has no ticks of this plant."""
        inventory = self._reader.inventory
        source = str(self._reader.path)
        name = self._topic()
        if name is None:
            return None
        collector = self._reader.candidates(self._request)[name]
        rows, costs = np.hsplit(collector.channel(name).values, [-1])
        if collector.unusable:
            inventory.warnings.append(
                f"{source}: {collector.unusable:,} messages on {name} were unusable, first "
                f"{collector.first_fault}"
            )
        if not len(rows):
            return None
        if self._outline.sensors and not self._has_measurements(rows):
            inventory.warnings.append(
                f"{source}: {name} is from a controller with other sensors, and was not used."
            )
            return None
        _, firsts = np.unique(rows[:, [_SEQUENCE, _TIME]], axis=0, return_index=True)
        unique = np.sort(firsts)
        times, states, actions, follows, costs = self._samples(rows[unique], costs[unique, 0])
        readings = None if np.isnan(costs).all() else costs[is_linked(follows)]
        times, states, actions, follows = linked_samples(times, states, actions, follows)
        self._check_rate(np.diff(times)[follows[1:]], jitter)
        dropped = {
            "gap": max(int((~follows).sum()) - 1, 0),
            "repeated_time": len(rows) - len(unique),
            "unusable": collector.unusable,
        }
        hints = wrap_hints(states, range(self._p), self._outline)
        return Recording(
            source=source,
            times=times,
            states=as_controlled(unwrapped(states, self._outline.sensed_angles), self._outline),
            actions=actions,
            follows=follows,
            messages=0,  # the caller counts the whole bag's
            dropped={reason: count for reason, count in dropped.items() if count},
            warnings=tuple(f"{source}: {hint}" for hint in hints),
            costs=readings,
        )

    def _tick(self, message: Any) -> Tick:
        try:
            return Tick.from_array(message.data, self._outline)
        except MessageError:
            if self._outline.memory == self._outline.delay:
                raise
        # A tick from before the file had `input_rate` lacks only the last command in its state.
        return Tick.from_array(message.data, self._before_rates)

    def _row(self, message: Any) -> list[float]:
        """Return a tick's numbers. With sensors, the estimate replaces the state before."""
        tick = self._tick(message)
        self.is_simulated |= any(each.label == SIMULATED for each in message.layout.dim)
        if tick.measurement is None:
            measured = tick.state[self._sensed]
            other = tick.previous_state[self._sensed]
        else:
            measured = tick.measurement
            other = tick.state[self._sensed]
        return [
            tick.sequence,
            tick.time,
            tick.follows,
            *measured.tolist(),
            *tick.action.tolist(),
            *other.tolist(),
            *tick.previous_action.tolist(),
            tick.cost if self._outline.signals.cost and tick.target is not None else np.nan,
        ]

    def _has_measurements(self, rows: Array) -> bool:
        """Say whether what the ticks carry as measurements is close to their estimates.

        A controller without sensors may send a desired command of the same size in that place.
        """
        measured, estimated = (half[:, : self._p] for half in np.hsplit(rows[:, _SAMPLES], 2))
        measured = signed_like(measured, estimated, self._outline.sensed_quaternions)
        gaps = np.median(np.abs(wrapped(measured - estimated, self._outline.sensed_angles)), axis=0)
        errors = self._outline.sensor_bounds
        return bool((gaps <= 10 * errors + 0.05 * np.ptp(estimated, axis=0) + 1e-9).all())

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

    def _samples(self, rows: Array, costs: Array) -> tuple[Array, ...]:
        """Return the times, states, actions, `follows` and costs, with lost ticks filled in."""
        sequence = rows[:, _SEQUENCE]
        times = rows[:, _TIME]
        follows = rows[:, _FOLLOWS] == 1
        now, before = np.hsplit(rows[:, _SAMPLES], 2)
        is_next = np.append(False, np.diff(sequence) == 1)
        # With sensors a tick carries only the estimate before it, so just the inputs can match.
        compared = slice(self._p if self._outline.sensors else 0, None)
        linked = follows & is_next & (before == np.roll(now, 1, axis=0))[:, compared].all(axis=1)
        # Otherwise it carries the sample before it, so its transition survives that tick's loss.
        orphans = np.flatnonzero(follows & ~linked & (not self._outline.sensors))
        # With a delay, a tick follows only after that many more consecutive samples.
        for _ in range(self._outline.delay):
            linked[:-1] |= linked[1:] & is_next[:-1]
        linked[orphans] = True
        samples = np.insert(now, orphans, before[orphans], axis=0)
        return (
            np.insert(times, orphans, times[orphans] - self._outline.sample_time),
            samples[:, : self._p],
            samples[:, self._p :],
            np.insert(linked, orphans, False),
            np.insert(costs, orphans, np.nan),
        )

    def _check_rate(self, intervals: Array, jitter: float) -> None:
        period = self._outline.sample_time
        if len(intervals) and not TimingRules(period, jitter).is_one_sample(np.median(intervals)):
            raise LogError(
                f"{self._reader.path}: its controller ran every {np.median(intervals):.4g} s, "
                f"but sample_time is {period:g} s"
            )
