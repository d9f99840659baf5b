"""RViz markers: the plan, its tube and the sets, in the plane of the first two states."""

import math
import time
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np
from geometry_msgs.msg import Point
from rclpy.node import Node
from std_msgs.msg import ColorRGBA
from visualization_msgs.msg import Marker, MarkerArray

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.loop.controller import Controller
from safe_rlmpc_ros.mpc.base import Mpc
from safe_rlmpc_ros.mpc.family import family_of
from safe_rlmpc_ros.mpc.policy import Decision
from safe_rlmpc_ros.nodes.common.diagnostics import Diagnostics

FRAME = "state_space"
PERIOD = 0.2
MAX_BOXES = 25
COLOURS = {
    "limits": (0.9, 0.2, 0.2),
    "terminal set": (0.2, 0.7, 0.3),
    "noise set": (0.9, 0.6, 0.1),
    "tube": (0.4, 0.6, 0.9),
    "plan": (1.0, 1.0, 1.0),
}


class Markers:
    """Draws on a thread of its own, since an outline takes many solves."""

    def __init__(self, node: Node, diagnostics: Diagnostics) -> None:
        self._publisher, self._diagnostics = (
            node.create_publisher(MarkerArray, "markers", 1),
            diagnostics,
        )
        self._worker = ThreadPoolExecutor(1, thread_name_prefix="markers")
        self._job: Future[MarkerArray | None] | None = None
        self._started = -math.inf

    def update(self, controller: Controller) -> None:
        """Publish a finished drawing, and start the next when it is due."""
        if self._job is not None and self._job.done():
            job, self._job = self._job, None
            try:
                if (markers := job.result()) is not None:
                    self._publisher.publish(markers)
            except Exception as error:
                self._diagnostics.refuse("markers", error)
        if self._job is None and time.monotonic() - self._started >= PERIOD:
            self._started = time.monotonic()
            self._job = self._worker.submit(drawing, controller.mpc, controller.decision)


def drawing(mpc: Mpc, decision: Decision | None) -> MarkerArray | None:
    """Return one marker for each of `COLOURS`. Those that need a plan are deleted without one."""
    problem, limits = mpc.problem, mpc.problem.limits
    if (sets := family_of(problem).geometry.plan_sets(mpc, decision)) is None:
        return None
    shown = len(sets.centre)
    ends = np.array([limits.state_min[:shown], limits.state_max[:shown]])
    far = sets.centre + np.outer([-10, 10], problem.system.scale[:shown])
    lines = {
        "limits": _box(*_flat(np.where(np.isfinite(ends), ends, far))),
        "terminal set": _edges(_flat(sets.terminal)),
    }
    if sets.path is not None:
        path, reach = _flat(sets.path), _flat(sets.reach)
        steps = range(1, len(path), math.ceil(len(path) / MAX_BOXES))
        lines["plan"] = np.stack([path[:-1], path[1:]], axis=1).reshape(-1, 2)
        lines["tube"] = np.vstack(
            [_box(path[k] - reach[k, 1], path[k] + reach[k, 0]) for k in steps]
        )
        lines["noise set"] = _edges(_flat(sets.noise)) + path[1]
    thickness = 0.005 * float(problem.system.scale[:2].min())
    return MarkerArray(markers=[_marker(name, lines.get(name), thickness) for name in COLOURS])


def _flat(points: Array) -> Array:
    """Keep the first two coordinates. A plant with one state is drawn along the x axis."""
    return np.concatenate([points, np.zeros_like(points)], axis=-1)[..., :2]


def _box(lower: Array, upper: Array) -> Array:
    return _edges(np.array([lower, [upper[0], lower[1]], upper, [lower[0], upper[1]]]))


def _edges(corners: Array) -> Array:
    return np.stack([corners, np.roll(corners, -1, axis=0)], axis=1).reshape(-1, 2)


def _marker(name: str, points: Array | None, thickness: float) -> Marker:
    red, green, blue = COLOURS[name]
    marker = Marker(ns=name, type=Marker.LINE_LIST, color=ColorRGBA(r=red, g=green, b=blue, a=1.0))
    marker.header.frame_id, marker.scale.x = FRAME, thickness
    if points is None:
        marker.action = Marker.DELETE
    else:
        marker.points = [Point(x=x, y=y) for x, y in points.tolist()]
    return marker
