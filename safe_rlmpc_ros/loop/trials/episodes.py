"""Cuts the stream of ticks into episodes, each with one tuning and one mean cost."""

import math
from collections import deque
from dataclasses import dataclass, replace
from enum import Enum

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.loop.protocol.tick import Tick
from safe_rlmpc_ros.mpc.tuning import Tuning
from safe_rlmpc_ros.problem.schema import Problem

# A target that stands for fewer samples is a point of a trajectory, and no move of its own.
MIN_DWELL = 10
# The last share of a move, in which the controller switches to the next move's tuning.
HANDOVER = 0.15
# A plant that has not settled after so many blocks of samples is measured as it is.
MAX_SETTLING_BLOCKS = 15
# A drift within one block that counts as none, as a share of each state's scale.
SETTLED_DRIFT = 0.002
# How much it matters where a move is made, beside how far it goes.
POSITION_WEIGHT = 0.3
SAMPLES_KEPT = 100  # of each episode, at most


class Activity(Enum):
    """What the plant is doing. Costs are compared only within one of these."""

    RESTING = "holding one target"
    MOVING = "moving between targets, or along a trajectory"
    OBSERVED = "driven by another controller"


@dataclass(frozen=True, eq=False)
class Episode:
    """One move, or one stretch of a trajectory or of rest.

    Attributes:
        activity: What the plant was doing.
        tuning: What it was driven with. If it was only observed, the aim is where the plant was.
        context: What else its cost is known to depend on, in units of the states' scales.
        cost: The mean cost of a sample.
        error: The standard error that the readings' own noise gives that mean.
        length: How many samples it has.
        states: The states of some evenly spaced samples, a row each.
        actions: The inputs of those samples.
        targets: The targets of those samples.
        distance: How far a move went, in scales, from where the plant really was at its start.
    """

    activity: Activity
    tuning: Tuning
    context: Array
    cost: float
    error: float
    length: int
    states: Array
    actions: Array
    targets: Array
    distance: float = 0.0

    @property
    def trends(self) -> Array:
        """What a move's mean cost is nearly linear in: (d, d², 1) / length, for a distance d."""
        if self.activity is not Activity.MOVING:
            return np.zeros(3)
        return self.distance ** np.array([1, 2, 0]) / self.length

    def is_like(self, other: "Episode") -> bool:
        """Say whether the two can be compared: the same activity, and at rest the same target."""
        if self.activity is not other.activity:
            return False
        return self.activity is Activity.MOVING or np.allclose(self.targets[-1], other.targets[-1])


class Episodes:
    """Cuts ticks into episodes.

    A move runs from one target to the next. Rest is measured in blocks of samples, once the plant
    has settled.
    """

    def __init__(self, problem: Problem) -> None:
        self._n = len(problem.states)
        horizon = problem.mpc.horizon
        self._scale = problem.system.scale[: self._n]
        self._block_length = max(20, horizon // 2)
        self._stretch_length = max(100, 3 * horizon)
        self._ticks: list[Tick] = []
        self._activity: Activity | None = None
        self._tuning: Tuning | None = None
        self._target: Array | None = None
        # The target before this move, and the tuning that the move began with, if both are known.
        self._start: tuple[Array, Tuning] | None = None
        self._samples_at_target = 0
        self._settling_blocks = 0
        # For how many samples each recent target stood.
        self._dwells: deque[int] = deque(maxlen=8)
        # Each recent move's target and length, the latest first.
        self._moves: deque[tuple[Array, int]] = deque(maxlen=32)
        self._expected_length = 0  # of the move under way, or 0 if there is nothing to go by

    @property
    def is_handing_over(self) -> bool:
        """Whether a move is so near its expected end that a new tuning would serve the next one."""
        is_timed = self._activity is Activity.MOVING and self._start is not None
        left = self._expected_length - len(self._ticks)
        return (
            is_timed
            and self._expected_length > 0
            and left <= max(5, HANDOVER * self._expected_length)
        )

    def add(self, tick: Tick, tuning: Tuning) -> Episode | None:
        """Take in a sample that was driven with `tuning`, and return any episode that it ends."""
        if tick.target is None or tick.driver == "none":
            self._ticks = []
            self._activity = None
            self._target = None
            self._start = None
            return None
        before = self._target
        dwell = self._samples_at_target
        self._target = tick.target
        self._samples_at_target += 1
        is_changed = before is None or before.tolist() != tick.target.tolist()
        if is_changed:
            self._samples_at_target = 1
            if before is not None and dwell >= MIN_DWELL:
                self._dwells.append(dwell)
        is_retuned = tuning != self._tuning
        self._tuning = tuning
        activity = self._activity_at(tick)
        if activity is not self._activity:
            self._activity = activity
            self._ticks = []
            self._start = None
            is_retuned = True
        if activity is not Activity.MOVING:
            return self._at_rest(tick, activity, tuning, is_retuned)
        episode = None
        count = len(self._ticks)
        if is_changed and before is not None:
            is_jump = dwell >= MIN_DWELL and not 0 < count < MIN_DWELL
            if is_jump or count >= self._stretch_length:
                episode = self._next_move(before, tick.target, tuning)
        elif (
            is_retuned
            and self._start is not None
            and count < (1 - 2 * HANDOVER) * self._expected_length
        ):
            # The tuning changed well before the move's end, so the move counts for neither.
            self._start = None
        self._ticks.append(tick)
        return episode

    def _activity_at(self, tick: Tick) -> Activity:
        if tick.driver == "other":
            return Activity.OBSERVED
        # A target that has stood for twice as long as targets usually do is one to rest at.
        usual = min(max(self._stretch_length, *self._dwells, 0), 5 * self._stretch_length)
        return Activity.RESTING if self._samples_at_target > 2 * usual else Activity.MOVING

    def _next_move(self, before: Array, target: Array, tuning: Tuning) -> Episode | None:
        """End the move under way, and begin the one from `before` to `target`."""
        ticks = self._ticks
        start = self._start
        self._ticks = []
        self._start = (before, tuning)
        if ticks:
            self._moves.appendleft((_target_of(ticks[0]), len(ticks)))
        # Expect the shortest of the latest moves to this target, or else of the latest moves.
        to_target = [length for earlier, length in self._moves if np.array_equal(earlier, target)]
        to_any = [length for _, length in self._moves]
        self._expected_length = min(to_target[:2] or to_any[:8], default=0)
        if start is None or not ticks:
            return None
        origin, driven_with = start
        path = np.array([origin, *map(_target_of, ticks)]) / self._scale
        positions = POSITION_WEIGHT * path[[0, len(path) // 2, -1]].ravel()
        context = np.append([_path_length(path), np.log(len(ticks))], positions)
        episode = self._episode(Activity.MOVING, driven_with, context, ticks)
        if episode is None:
            return None
        path[0] = ticks[0].state[: self._n] / self._scale
        # Within a move, the cost's changes are the move's own and no sign of noise.
        return replace(episode, error=0.0, distance=_path_length(path))

    def _at_rest(
        self, tick: Tick, activity: Activity, tuning: Tuning, is_retuned: bool
    ) -> Episode | None:
        """Take in a sample of a plant that rests or is observed, and return any episode it ends."""
        if is_retuned and activity is Activity.RESTING:
            self._ticks = []
            self._settling_blocks = MAX_SETTLING_BLOCKS
        self._ticks.append(tick)
        is_settling = activity is Activity.RESTING and self._settling_blocks > 0
        if len(self._ticks) < (1 if is_settling else 2) * self._block_length:
            return None
        ticks = self._ticks
        self._ticks = []
        states = np.array([each.state[: self._n] for each in ticks]) / self._scale
        if is_settling:
            self._settling_blocks = 0 if _has_settled(states) else self._settling_blocks - 1
            return None
        if activity is Activity.RESTING:
            return self._episode(activity, tuning, np.zeros(1), ticks)
        offset = states.mean(axis=0) * self._scale - _target_of(tick)
        motion = np.array([np.linalg.norm(states.std(axis=0))])
        return self._episode(activity, replace(tuning, aim_offset=offset), motion, ticks)

    def _episode(
        self, activity: Activity, tuning: Tuning, context: Array, ticks: list[Tick]
    ) -> Episode | None:
        costs = np.array([tick.cost for tick in ticks])
        costs = costs[np.isfinite(costs)]
        if not len(costs):
            return None
        # Successive differences show the noise, even while the cost itself drifts.
        error = np.sqrt(np.square(np.diff(costs)).sum() / 2) / len(costs)
        kept = ticks[:: math.ceil(len(ticks) / SAMPLES_KEPT)]
        return Episode(
            activity=activity,
            tuning=tuning,
            context=context,
            cost=float(costs.mean()),
            error=float(error),
            length=len(ticks),
            states=np.array([tick.state for tick in kept]),
            actions=np.array([tick.action for tick in kept]),
            targets=np.array([_target_of(tick) for tick in kept]),
        )


def _target_of(tick: Tick) -> Array:
    assert tick.target is not None
    return tick.target


def _path_length(path: Array) -> float:
    return float(np.linalg.norm(np.diff(path, axis=0), axis=1).sum())


def _has_settled(states: Array) -> bool:
    """Say whether the drift is within the noise. A ramp's is 3.5 times its deviation."""
    early, late = np.array_split(states, 2)
    drift = np.abs(late.mean(axis=0) - early.mean(axis=0))
    return bool((drift <= 2.5 * late.std(axis=0) + SETTLED_DRIFT).all())
