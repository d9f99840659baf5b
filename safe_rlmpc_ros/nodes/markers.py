"""RViz markers: the plan, its tube and the sets, in the plane of the first two states."""

from __future__ import annotations

import math
import time
from concurrent.futures import Future, ThreadPoolExecutor
from functools import lru_cache

import numpy as np
from geometry_msgs.msg import Point
from rclpy.node import Node
from std_msgs.msg import ColorRGBA
from visualization_msgs.msg import Marker, MarkerArray

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.loop.controller import Controller
from safe_rlmpc_ros.mpc.base import Solution
from safe_rlmpc_ros.mpc.tightening import retreats
from safe_rlmpc_ros.mpc.tube_mpc import TubeMpc
from safe_rlmpc_ros.mpc.tube_policy import TubeDecision
from safe_rlmpc_ros.nodes.health import Health
from safe_rlmpc_ros.report.geometry import polytope_outline, tube_outlines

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

    def __init__(self, node: Node, health: Health) -> None:
        self._publisher, self._health = node.create_publisher(MarkerArray, "markers", 1), health
        self._worker = ThreadPoolExecutor(1, thread_name_prefix="markers")
        self._job: Future[MarkerArray] | None = None
        self._started = -math.inf

    def update(self, controller: Controller) -> None:
        """Publish a finished drawing, and start the next when it is due."""
        if self._job is not None and self._job.done():
            job, self._job = self._job, None
            try:
                self._publisher.publish(job.result())
            except Exception as error:
                self._health.refuse("markers", error)
        is_due = self._job is None and time.monotonic() - self._started >= PERIOD
        if is_due and isinstance(controller.mpc, TubeMpc):
            self._started = time.monotonic()
            decision = controller.decision
            mpc = decision.tracker.mpc if isinstance(decision, TubeDecision) else controller.mpc
            self._job = self._worker.submit(drawing, mpc, controller.plan)


def drawing(mpc: TubeMpc, plan: Solution | None) -> MarkerArray:
    """Return one marker for each of `COLOURS`. Those that need a plan are deleted without one."""
    lines, widths = _fixed_parts(_ending_like(mpc, plan))
    if plan is not None:
        states = _flat(mpc.trajectory(plan)[0][:, : mpc.noise.dimension])
        steps = range(1, len(states), math.ceil(len(states) / MAX_BOXES))
        lines = lines | {
            "plan": np.stack([states[:-1], states[1:]], axis=1).reshape(-1, 2),
            "tube": np.vstack(
                [_box(states[k] - widths[k, 1], states[k] + widths[k, 0]) for k in steps]
            ),
            "noise set": lines["noise set"] + states[1],
        }
    else:
        lines = {name: points for name, points in lines.items() if name != "noise set"}
    thickness = 0.005 * float(mpc.problem.system.scale[:2].min())
    return MarkerArray(markers=[_marker(name, lines.get(name), thickness) for name in COLOURS])


def _ending_like(mpc: TubeMpc, plan: Solution | None) -> TubeMpc:
    """Return `mpc` with the steady state that `plan` ends in, whose terminal set is then drawn."""
    if plan is None or plan.reference is None or plan.reference is mpc.parameters.reference:
        return mpc
    return _moved(mpc, tuple(plan.reference.tolist()))


@lru_cache(maxsize=1)
def _moved(mpc: TubeMpc, reference: tuple[float, ...]) -> TubeMpc:
    return TubeMpc(mpc.problem, mpc.parameters.with_reference(np.array(reference)))


@lru_cache(maxsize=1)
def _fixed_parts(mpc: TubeMpc) -> tuple[dict[str, Array], Array]:
    """Return the sets' edges, and the tube's reach at each step, shape (horizon + 1, 2, 2)."""
    problem, shown = mpc.problem, min(mpc.noise.dimension, 2)
    plane, far = (0, shown - 1), 10 * problem.system.scale[:shown]
    centre, limits = mpc.parameters.x_r[:shown], problem.limits
    lower, upper = limits.state_min[:shown], limits.state_max[:shown]
    lower = np.where(np.isfinite(lower), lower, centre - far)
    upper = np.where(np.isfinite(upper), upper, centre + far)
    lines = {
        "limits": _box(_flat(lower), _flat(upper)),
        "terminal set": _edges(_flat(tube_outlines(mpc, plane)["terminal"][:, :shown])),
        "noise set": _edges(_flat(polytope_outline(mpc.noise, plane)[:, :shown])),
    }
    rows = [np.eye(problem.system.nx)[:shown]]
    for _ in range(problem.mpc.horizon - 1):
        rows.append(rows[-1] @ mpc.feedback.A_K)
    return lines, _flat(retreats(np.array(rows), mpc.noise))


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
