"""From state messages to samples: which to act on, and whether one follows from the last.

A false transition would enlarge W for good, so every doubt about timing counts against one.
Times are in seconds. `now` is the node's clock, and `steady` one that never stops or jumps.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

from safe_rlmpc_ros.errors import MessageError
from safe_rlmpc_ros.loop.protocol.tick import LARGEST_STATE
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.timing.decimator import Decimator
from safe_rlmpc_ros.timing.rules import STEADY_AFTER, TimingRules
from safe_rlmpc_ros.timing.steadiness import Steadiness

# How far apart one state's parts may be, as a share of the sample time.
MAX_SKEW = 0.6
# Stamps that agreed with the wall clock, and went back, are taken for stale data this long.
STALE_FOR = 2.0
# How long a doubtful held state waits for a newer one, once the clock has moved.
GRACE = 0.02


@dataclass(slots=True)
class Sample:
    """A state to act on.

    Attributes:
        state: One entry for each of `problem.sensed`, with angles as they came.
        follows: Whether it came one sample time after the last, whose command left in time.
            After time has gone back, none does until the stream is steady again.
        missed: How many samples should have come in between.
        is_steady: Whether the last `STEADY_AFTER` samples all came close to their time.
    """

    time: float
    state: list[float]
    follows: bool
    missed: int
    is_steady: bool


class Sampler:
    """Assembles the state from its messages, and calls `on_sample` when one is due.

    Args:
        problem: The plant.
        is_simulated: Whether the node's clock is simulated.
        on_sample: Acts on a sample.

    Attributes:
        offset: How far the last stamp was behind the node's clock.
        clock_step: How far the simulated clock last moved.
        clock_fault: When, in steady time, the clock or the stamps last misbehaved, and how.
    """

    def __init__(
        self, problem: Problem, is_simulated: bool, on_sample: Callable[[Sample], None]
    ) -> None:
        self._problem = problem
        self._is_simulated = is_simulated
        self._on_sample = on_sample
        safety = problem.safety
        rules = TimingRules(problem.sample_time, safety.jitter, safety.lateness)
        self._rules = rules
        self._period = rules.period
        self._slack = rules.slack
        self._values = [0.0] * len(problem.sensed)
        self.offset = 0.0
        self.clock_step = 0.0
        self.clock_fault = (-math.inf, "")
        # The simulated clock's time, and where it stood before it last jumped back.
        self._clock = -math.inf
        self._jumped_from = -math.inf
        # When the last whole state was accepted, and how long after the one before, in steady time.
        self._accepted = -math.inf
        self._spacing = math.inf
        # Entries without a stamp that overtook the simulated clock are held until it moves.
        self._held: dict[int, float] = {}
        self._held_since = -math.inf
        self._release_at = math.inf
        self._steadiness = Steadiness(rules)
        self._restart()

    @property
    def missing(self) -> list[str]:
        """The names of the states that the next sample still waits for."""
        return [name for i, name in enumerate(self._problem.sensed) if i not in self._fresh]

    def receive(
        self, entries: dict[int, float], stamp: float | None, now: float | None, steady: float
    ) -> None:
        """Take in some entries of the state. `now` is `None` while there is no simulated clock.

        Raises:
            MessageError: If the message is stale, or holds an absurd number.
        """
        if not max(map(abs, entries.values())) <= LARGEST_STATE / len(self._values):
            raise MessageError(f"a state is out of range: {list(entries.values())}")
        if stamp is not None and self._predates_reset(stamp):
            raise MessageError(f"a state is stale: its stamp of {stamp:.3f} s predates a reset")
        time = now if stamp is None else stamp
        newest = max([self._times[index] for index in entries])
        if time is None or (stamp is None and self._is_simulated and time == newest):
            self._hold(entries, steady)
            return
        if self._held:
            self._supersede(entries)
        if time <= newest:
            if stamp is not None and not self._is_new_timeline(entries, stamp, newest, steady):
                return
            self.clock_fault = (steady, f"time went back by {newest - time:.3g} s")
            self._steadiness.on_break()
            self._restart()
        self._accept(entries, time, None if stamp is None else now, steady)

    def on_clock(self, now: float, steady: float) -> None:
        """Note that the simulated clock has moved, which may release a state that overtook it."""
        if now < self._clock:
            self.clock_fault = (steady, f"the clock jumped back by {self._clock - now:.3g} s")
            early = self._early
            self._jumped_from = self._clock + self._period
            self._steadiness.on_break()
            self._restart()
            if early is not None:
                entries, stamp = early
                if abs(stamp - now) <= self._period:
                    self._accept(entries, stamp, now, steady)
        self.clock_step = abs(now - self._clock)
        self._clock = now
        if not self._held:
            return
        # A state that waited long, or says nothing new, more likely belongs to the time before.
        if self._differs(self._held) and steady - self._held_since < self._spacing / 2:
            self._release(steady)
        else:
            self._release_at = min(self._release_at, steady + GRACE)

    def poll(self, steady: float) -> None:
        """Release a held state that no newer one has replaced, since its plant may be waiting."""
        if self._held and steady >= self._release_at:
            self._is_doubtful = True
            self._release(steady)

    def answered(self, delay: float) -> bool:
        """Note how long the last sample's command took, and say whether it was in time."""
        is_late = self._lag + (0.0 if self._is_simulated else delay) > self._rules.latest_command
        self._is_doubtful |= is_late
        return not is_late

    def _restart(self) -> None:
        self._times = [-math.inf] * len(self._values)
        self._fresh: set[int] = set()
        self._decimator: Decimator | None = None
        self._early: tuple[dict[int, float], float] | None = None
        self._ticked = -math.inf
        self._stale = -math.inf
        self._least_offset = math.inf
        self._lag = 0.0
        self._is_doubtful = True
        self._unsteady = 0

    def _predates_reset(self, stamp: float) -> bool:
        """Say whether a state belongs to the time before the clock's jump, which overtook it."""
        return self._clock + self._period < stamp - self._slack <= self._jumped_from

    def _differs(self, entries: dict[int, float]) -> bool:
        return any(self._values[index] != value for index, value in entries.items())

    def _hold(self, entries: dict[int, float], steady: float) -> None:
        if any(self._held.get(index, value) != value for index, value in entries.items()):
            self._note_lost_step(self._held)
        if not self._held or self._differs(entries):
            self._held_since = steady
        self._held.update(entries)

    def _supersede(self, entries: dict[int, float]) -> None:
        replaced = {index: self._held.pop(index) for index in entries if index in self._held}
        self._note_lost_step(replaced)
        if not self._held:
            self._release_at = math.inf

    def _note_lost_step(self, entries: dict[int, float]) -> None:
        """Doubt the next transition if the plant moved while time stood still."""
        if self._differs(entries) and not (self._decimator and self._decimator.is_thinning):
            self._is_doubtful = True

    def _release(self, steady: float) -> None:
        entries = self._held
        self._held = {}
        self._release_at = math.inf
        self._accept(entries, self._clock, None, steady)

    def _is_new_timeline(
        self, entries: dict[int, float], stamp: float, newest: float, steady: float
    ) -> bool:
        """Say whether an old stamp is a clock that was set back. A plain repeat is not.

        Raises:
            MessageError: If it is neither.
        """
        if stamp == newest:
            if not self._differs(entries):
                return False
            self._note_lost_step(entries)
            raise MessageError(f"a state is stale: its stamp of {stamp:.3f} s is a repeat")
        was_in_step = not self._is_simulated and abs(self.offset) < STALE_FOR
        is_running = -math.inf < self._stale < stamp
        self._stale = stamp
        if is_running and steady - self._accepted > (STALE_FOR if was_in_step else self._period):
            return True
        if self._is_simulated and len(entries) == len(self._values):
            # It may have overtaken the clock's own jump, and a plant in lockstep sends no other.
            self._early = (entries, stamp)
        raise MessageError(f"a state is stale: its stamp is {newest - stamp:.3g} s before the last")

    def _accept(
        self, entries: dict[int, float], time: float, now: float | None, steady: float
    ) -> None:
        """Use the entries. `now` is given if `time` is a stamp."""
        for index, value in entries.items():
            self._values[index] = value
            self._times[index] = time
        self._stale = -math.inf
        self._jumped_from = -math.inf
        self._early = None
        skew = 0.0
        if len(entries) < len(self._values):
            time = max(self._times)
            oldest = time - MAX_SKEW * self._period
            self._fresh = {i for i in self._fresh | entries.keys() if self._times[i] >= oldest}
            if len(self._fresh) < len(self._values):
                return
            skew = time - min(self._times)
        self._fresh = set()
        self._spacing = steady - self._accepted
        self._accepted = steady
        if self._decimator is None:
            is_jittery = now is None and not self._is_simulated
            self._decimator = Decimator(self._period, doubt=2.0 if is_jittery else 0.0)
        if self._decimator.is_due(time):
            self._tick(time, now, self._decimator, skew > self._slack)

    def _tick(self, time: float, now: float | None, decimator: Decimator, is_skewed: bool) -> None:
        interval = time - self._ticked
        self._ticked = time
        excess = interval - self._period
        is_trusted = decimator.is_sure and not (self._is_doubtful or is_skewed)
        # A simulator that sends states between samples does not wait for their commands.
        is_free_running = self._is_simulated and decimator.is_thinning
        is_on_time = self._steadiness.admits(interval, self._accepted, is_free_running)
        follows = is_trusted and is_on_time
        self._is_doubtful = is_skewed
        self._estimate_lag(excess, None if now is None else now - time)
        missed = max(round(excess / self._period), 0) if math.isfinite(excess) else 0
        if missed and self._is_simulated:
            # On the wall clock, `_estimate_lag` sees a backlog.
            self._steadiness.on_gap()
        is_off = math.isfinite(excess) and max(abs(excess), self._lag) > self._slack / 2
        self._unsteady = STEADY_AFTER if is_off else max(self._unsteady - 1, 0)
        sample = Sample(
            time=time,
            state=self._values.copy(),
            follows=follows,
            missed=missed,
            is_steady=not self._unsteady,
        )
        self._on_sample(sample)

    def _estimate_lag(self, excess: float, offset: float | None) -> None:
        """Estimate how long this state waited, beyond what is usual, before it reached us."""
        if offset is not None:
            # What is usual may drift, but not while a backlog drains.
            drift = self._slack if offset > self.offset - self._slack else 0.0
            self.offset = offset
            # A simulated clock that trails a stamp is merely the slower message.
            offset = max(offset, 0.0) if self._is_simulated else offset
            least = max(self._least_offset + drift, offset - 20 * self._period)
            self._least_offset = min(least, offset)
            self._lag = offset - self._least_offset
        elif not self._is_simulated and math.isfinite(excess):
            self._lag = min(max(self._lag + excess - self._slack, 0.0), self._period)
