"""Scans, read and placed beside the command thread. Times are in seconds, on the state's clock."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import Any

from safe_rlmpc_ros.errors import MessageError
from safe_rlmpc_ros.loop.control.surroundings import Surroundings
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.timing.frames.locator import Locator
from safe_rlmpc_ros.timing.frames.robot_poses import NotYetError
from safe_rlmpc_ros.timing.frames.transform import Transform
from safe_rlmpc_ros.timing.scene.placement import PlacedScan, place, viewpoint
from safe_rlmpc_ros.timing.scene.scans import Scan, read_scan

# Of scans that wait for the worker or for their pose, this many are kept.
DEPTH = 4


@dataclass(eq=False)
class _Job:
    """One message.

    Attributes:
        scan: What it holds.
        arrival: The time of the newest state when it came, or else of the first state.
        placed: Its points, from when its viewpoint is known.
    """

    scan: Future[Scan]
    arrival: float | None
    placed: Future[PlacedScan] | None = None


class ScanFeed:
    """Keeps the controller's points those of the newest usable scan.

    Args:
        problem: It has `signals.scan`.
        surroundings: The controller's, with a `timeout`.
        locator: Knows the robot's poses and the other frames.
        decode: Turns what `receive` is given into a message.
        refuse: Is told why a message was not used.

    Attributes:
        latest: The scan that is in force.
    """

    def __init__(
        self,
        problem: Problem,
        surroundings: Surroundings,
        locator: Locator,
        decode: Callable[[Any], Any],
        refuse: Callable[[Exception], None],
    ) -> None:
        signal = problem.signals.scan
        assert signal is not None and surroundings.timeout is not None
        self._problem = problem
        self._drift = signal.drift
        self._mount = None if signal.pose is None else Transform.of_quaternion(*signal.pose)
        self._surroundings = surroundings
        self._timeout = surroundings.timeout
        self._locator = locator
        self._decode = decode
        self._refuse = refuse
        self._worker = ThreadPoolExecutor(1, thread_name_prefix="scans")
        self._jobs: list[_Job] = []
        self.latest: PlacedScan | None = None

    def receive(self, data: Any) -> None:
        """Start to read a message."""
        if self._jobs and self._jobs[-1].scan.cancel():
            # The worker is behind, and had not begun that one.
            self._jobs.pop()
        elif len(self._jobs) == DEPTH:
            # The oldest are under way, and to drop those could starve a fast stream altogether.
            self._jobs.pop()
        scan = self._worker.submit(lambda: read_scan(self._decode(data)))
        self._jobs.append(_Job(scan, arrival=self._locator.poses.latest))

    def poll(self) -> None:
        """Start to place each scan whose viewpoint has become known, and refuse unusable ones."""
        for job in list(self._jobs):
            if job.placed is None and job.scan.done():
                try:
                    self._start_placing(job)
                except Exception as error:
                    self._jobs.remove(job)
                    self._refuse(error)

    def update(self, now: float, patience: float = 0.0) -> None:
        """Set the points for the sample at `now`, waiting up to `patience` for each step."""
        if patience:
            wait([job.scan for job in self._jobs], patience)
        self.poll()
        if patience:
            wait([job.placed for job in self._jobs if job.placed is not None], patience)
        is_new = self._take_newest()
        scan = self.latest
        if scan is not None and (is_new or self._drift):
            age = max(now - scan.time, 0.0)
            margin = scan.margin + self._drift * min(age, self._timeout)
            self._surroundings.set_points(scan.points, margin=margin, age=age)

    def restart(self) -> None:
        """Drop what belongs to an earlier time. The controller keeps its points, which age."""
        self._jobs.clear()
        self.latest = None

    def close(self) -> None:
        """End the thread."""
        self._worker.shutdown(wait=False, cancel_futures=True)

    def _start_placing(self, job: _Job) -> None:
        scan = job.scan.result()
        now = self._locator.poses.latest
        if now is None:
            return
        if job.arrival is None:
            job.arrival = now
        is_carried = self._problem.body is not None and scan.frame != self._locator.state_frame
        if scan.stamp is None and is_carried:
            raise MessageError("its stamp is zero, so it does not say where the robot was")
        time = job.arrival if scan.stamp is None else scan.stamp
        if job.arrival - time > self._timeout:
            raise MessageError(
                f"it is stale: its stamp is {job.arrival - time:.3g} s before the state's, and "
                f"safety.scene_timeout is {self._timeout:g} s"
            )
        try:
            view = viewpoint(scan, time, self._locator, self._mount)
        except NotYetError:
            if now - job.arrival > self._timeout:
                raise
            return
        job.placed = self._worker.submit(place, scan, view, self._problem)

    def _take_newest(self) -> bool:
        """Put the newest placed scan in force, drop those before it, and say if there was one."""
        before = self.latest
        for job in list(self._jobs):
            if job.placed is None or not job.placed.done() or job not in self._jobs:
                continue
            del self._jobs[: self._jobs.index(job) + 1]
            try:
                placed = job.placed.result()
            except Exception as error:
                self._refuse(error)
                continue
            if self.latest is None or placed.time >= self.latest.time:
                self.latest = placed
        return self.latest is not before
