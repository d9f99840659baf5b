"""The obstacles that MarkerArrays have added. Times are in seconds, on the state's clock."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, replace
from typing import Any

from safe_rlmpc_ros.errors import MessageError
from safe_rlmpc_ros.loop.control.surroundings import Surroundings
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.timing.frames.locator import Locator
from safe_rlmpc_ros.timing.frames.robot_poses import NotYetError
from safe_rlmpc_ros.timing.scene.markers import (
    DELETE,
    DELETE_ALL,
    Change,
    Solid,
    marker_name,
    read_markers,
)

# A message changes what the last ones left, so none is skipped. At most this many may wait.
DEPTH = 100


@dataclass(eq=False)
class _Job:
    """One message, and the time of the newest state when it came, or else of the first state."""

    changes: Future[list[Change]]
    arrival: float | None


@dataclass(frozen=True, eq=False)
class _Obstacle:
    """A solid in the state's frame, when it was there, and when its lifetime ends."""

    solid: Solid
    seen: float
    expiry: float


# By namespace and id.
_Obstacles = dict[tuple[str, int], _Obstacle]


class MarkerFeed:
    """Keeps the controller's obstacles those that the messages have left.

    A message counts as a whole or not at all.

    Args:
        problem: It has `signals.obstacles`.
        surroundings: The controller's, with a `timeout`.
        locator: Knows the robot's poses and the other frames.
        decode: Turns what `receive` is given into a message.
        refuse: Is told why a message was not used.
    """

    def __init__(
        self,
        problem: Problem,
        surroundings: Surroundings,
        locator: Locator,
        decode: Callable[[Any], Any],
        refuse: Callable[[Exception], None],
    ) -> None:
        assert problem.signals.obstacles is not None and surroundings.timeout is not None
        self._speed = problem.signals.obstacles.speed
        self._dimension = problem.dimension
        self._surroundings = surroundings
        self._timeout = surroundings.timeout
        self._locator = locator
        self._decode = decode
        self._refuse = refuse
        self._worker = ThreadPoolExecutor(1, thread_name_prefix="obstacles")
        self._jobs: deque[_Job] = deque()
        self._obstacles: _Obstacles = {}
        # When the last usable message came, and the time of the last sample.
        self._heard = 0.0
        self._time = 0.0

    def receive(self, data: Any) -> None:
        """Start to read a message."""
        if len(self._jobs) == DEPTH:
            self._jobs.popleft().changes.cancel()
            self._refuse(MessageError(f"{DEPTH} messages wait for a state, so one was dropped"))
        changes = self._worker.submit(lambda: read_markers(self._decode(data)))
        self._jobs.append(_Job(changes, arrival=self._locator.poses.latest))

    def update(self, now: float, patience: float = 0.0) -> None:
        """Set the obstacles for the sample at `now`, waiting up to `patience` for the worker."""
        if now < self._time:
            self._shift(now - self._time)
        self._time = now
        if patience:
            wait([job.changes for job in self._jobs], patience)
        while self._jobs and self._jobs[0].changes.done():
            job = self._jobs[0]
            job.arrival = now if job.arrival is None else min(job.arrival, now)
            try:
                self._set(self._changed(job.changes.result(), job.arrival), heard=job.arrival)
            except Exception as error:
                if isinstance(error, NotYetError) and now - job.arrival <= self._timeout:
                    break
                self._refuse(error)
            self._jobs.popleft()
        if any(obstacle.expiry < now for obstacle in self._obstacles.values()):
            self._set(self._obstacles, self._heard)

    def close(self) -> None:
        """End the thread."""
        self._worker.shutdown(wait=False, cancel_futures=True)

    def _changed(self, changes: list[Change], arrival: float) -> _Obstacles:
        """Return the obstacles as a message would leave them."""
        obstacles = dict(self._obstacles)
        for change in changes:
            key = (change.namespace, change.number)
            if change.action == DELETE:
                obstacles.pop(key, None)
            elif change.action == DELETE_ALL:
                kept = [each for each in obstacles if change.namespace not in ("", each[0])]
                obstacles = {each: obstacles[each] for each in kept}
            else:
                obstacles[key] = self._added(change, arrival)
        return obstacles

    def _added(self, change: Change, arrival: float) -> _Obstacle:
        assert change.solid is not None
        name = marker_name(change.namespace, change.number)
        seen = arrival if change.stamp is None else min(change.stamp, arrival)
        if self._speed and arrival - seen > self._timeout:
            raise MessageError(
                f"{name}: it is stale: its stamp is {arrival - seen:.3g} s before the state's, and "
                f"safety.scene_timeout is {self._timeout:g} s"
            )
        try:
            transform = self._locator.locate(change.frame, change.stamp or arrival)
        except MessageError as error:
            raise type(error)(f"{name}: {error}") from None
        return _Obstacle(change.solid.moved(transform), seen, expiry=self._time + change.lifetime)

    def _set(self, obstacles: _Obstacles, heard: float) -> None:
        """Hand over those that are alive, or raise `ProblemError` and keep the last ones."""
        alive = {key: each for key, each in obstacles.items() if each.expiry >= self._time}
        entries = {}
        for key, obstacle in alive.items():
            # The controller grows them all from `heard` on.
            growth = self._speed * max(heard - obstacle.seen, 0.0)
            shape = obstacle.solid.entry(self._dimension, growth)
            name = marker_name(*key)
            # The namespaces "" and "marker" give one name.
            entries[f"{name}'" if name in entries else name] = {**shape, "speed": self._speed}
        self._surroundings.set_obstacles(entries, age=self._time - heard)
        self._obstacles = alive
        self._heard = heard

    def _shift(self, seconds: float) -> None:
        """Follow a clock that was set back, so that nothing becomes younger."""
        self._heard += seconds
        self._obstacles = {
            key: replace(each, seen=each.seen + seconds, expiry=each.expiry + seconds)
            for key, each in self._obstacles.items()
        }
