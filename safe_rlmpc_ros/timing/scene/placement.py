"""From a scan in the sensor's frame to the points that the robot must keep clear of."""

import math
from dataclasses import dataclass

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.scene.body import Body
from safe_rlmpc_ros.scene.separation import from_points
from safe_rlmpc_ros.timing.frames.locator import Locator
from safe_rlmpc_ros.timing.frames.robot_poses import YAW
from safe_rlmpc_ros.timing.frames.transform import Transform
from safe_rlmpc_ros.timing.scene.scans import Scan

# More points than this are thinned to one in each cell of a grid.
THIN_ABOVE = 2_000
# The cells are doubled in size until at most this many hold a point.
MOST_CELLS = 10_000
# So many cells along each of three axes can still be numbered in 63 bits.
MOST_CELLS_ALONG = 2_000_000
# Halvings in the search for the body's edge. They find it to a millionth of the body's size.
BISECTIONS = 21


@dataclass(frozen=True, eq=False)
class Viewpoint:
    """Where a scan was taken from.

    Attributes:
        time: Of its oldest ray, in seconds.
        first: The transform from the sensor to the state's frame, at the first ray.
        last: The same at the last ray.
        robot: The robot's pose at the first ray, shape (6,).
        position_error: How far off `sensors` allow that pose to be, in metres.
        angle_error: The same in radians.
    """

    time: float
    first: Transform
    last: Transform
    robot: Array
    position_error: float
    angle_error: float


@dataclass(frozen=True, eq=False)
class PlacedScan:
    """Points in the state's frame.

    Attributes:
        time: Of the oldest ray, in seconds.
        points: Shape (k, d).
        margin: All that was seen lay within this many metres of a point, at `time`.
        own_points: How many returns were left out, since they were on the robot's own body.
        too_close: How many rays met something too close to measure.
    """

    time: float
    points: Array
    margin: float
    own_points: int
    too_close: int


def viewpoint(scan: Scan, time: float, locator: Locator, mount: Transform | None) -> Viewpoint:
    """Return that of a scan which began at `time`, or raise as `Locator.locate` does."""
    first = locator.locate_sensor(scan.frame, time, mount)
    last = first
    if scan.duration:
        last = locator.locate_sensor(scan.frame, time + scan.duration, mount)
    return Viewpoint(
        time=min(time, time + scan.duration),
        first=first,
        last=last,
        robot=locator.poses.at(time),
        position_error=locator.poses.position_error,
        angle_error=locator.poses.angle_error,
    )


def place(scan: Scan, view: Viewpoint, problem: Problem) -> PlacedScan:
    """Move the returns into the state's frame, leave out the robot's own, and thin the rest."""
    signal = problem.signals.scan
    assert signal is not None
    dimension = problem.dimension
    points = view.first.move(scan.points)

    # The body moves with the sensor, so the first pose tells its own returns for every ray.
    is_own = np.zeros(len(points), dtype=bool)
    touching = np.tile(view.first.translation[:dimension], (len(scan.too_close), 1))
    if problem.body is not None:
        outline = _Outline(problem.body, view.robot, len(problem.states))
        # A return that is less deep may be a wall that was measured short.
        is_own = outline.holds(points[:, :dimension], depth=signal.margin)
        rays = scan.too_close @ view.first.rotation.T
        touching = outline.exits(view.first.translation[:dimension], rays[:, :dimension])

    if scan.duration:
        points += scan.shares[:, None] * (view.last.move(scan.points) - points)
    is_kept = ~is_own
    if signal.height is not None:
        low, high = signal.height
        is_kept &= (low <= points[:, 2]) & (points[:, 2] <= high)
    points = points.T[:dimension].compress(is_kept, axis=1).T

    margin = signal.margin + view.position_error
    if view.angle_error and len(points):
        furthest = np.linalg.norm(points - view.robot[:dimension], axis=1).max()
        margin += view.angle_error * float(furthest)
    if len(points) > THIN_ABOVE:
        points, moved = thinned(points, signal.resolution)
        margin += moved
    return PlacedScan(
        time=view.time,
        points=np.vstack([points, touching]),
        margin=margin,
        own_points=int(is_own.sum()),
        too_close=len(touching),
    )


def thinned(points: Array, resolution: float) -> tuple[Array, float]:
    """Return the centre of each cell that holds a point, and how far a point can be from it."""
    origin = points.min(axis=0)
    side = max(resolution, float(np.ptp(points, axis=0).max()) / MOST_CELLS_ALONG)
    cells = _distinct(((points - origin) / side).astype(np.int64))
    while len(cells) > MOST_CELLS:
        side *= 2
        cells = _distinct(cells // 2)
    return origin + (cells + 0.5) * side, side * math.sqrt(points.shape[1]) / 2


def _distinct(cells: Array) -> Array:
    """Return each row of whole numbers once. To sort one number a row is far quicker than rows."""
    shape = tuple(cells.max(axis=0) + 1)
    numbers = np.sort(np.ravel_multi_index(tuple(cells.T), shape))
    is_first = np.append(True, numbers[1:] != numbers[:-1])
    return np.column_stack(np.unravel_index(numbers[is_first], shape))


class _Outline:
    """The body at one pose, shape (6,), of a plant with so many `states`."""

    def __init__(self, body: Body, pose: Array, states: int) -> None:
        self._centre = pose[: len(body.position)]
        self._reach = body.lever + body.radius
        state = np.zeros(states)
        state[list(body.position)] = self._centre
        if body.heading is not None:
            state[body.heading] = pose[YAW]
        self._sweep = body.at(state[None])

    def holds(self, points: Array, depth: float = 0.0) -> Array:
        """Say for each point, shape (k, d), whether it is more than `depth` inside."""
        is_inside = np.abs(points - self._centre).max(axis=1) < self._reach
        near = points[is_inside]
        if len(near):
            gaps = from_points(self._sweep.rows(np.zeros(len(near), dtype=int)), near).gap
            is_inside[np.flatnonzero(is_inside)] = gaps < -depth
        return is_inside

    def exits(self, origin: Array, rays: Array) -> Array:
        """Return where each ray from `origin`, shape (k, d), is first outside the body.

        That is the closest that anything on the ray can be.
        """
        inner = np.tile(origin, (len(rays), 1))
        if not len(rays) or not self.holds(origin[None])[0]:
            return inner
        outer = inner + 2 * self._reach * rays
        for _ in range(BISECTIONS):
            middle = (inner + outer) / 2
            is_inside = self.holds(middle)[:, None]
            inner = np.where(is_inside, middle, inner)
            outer = np.where(is_inside, outer, middle)
        return outer
