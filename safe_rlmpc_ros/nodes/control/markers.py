"""RViz markers: the plan, its tube and the sets, in the plane of the first two states.

Where those are the x and y of a pose, they are drawn in its frame, and the plan is a Path too. A
robot with a shape also has its scene drawn, in the frame of its state.
"""

import math
import time
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np
from geometry_msgs.msg import Point, PoseStamped
from nav_msgs.msg import Path
from rclpy.node import Node
from std_msgs.msg import ColorRGBA
from visualization_msgs.msg import Marker, MarkerArray

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.loop.controller import Controller
from safe_rlmpc_ros.loop.protocol.tick import Tick
from safe_rlmpc_ros.mpc.base import Mpc
from safe_rlmpc_ros.mpc.family import family_of
from safe_rlmpc_ros.mpc.policy import Decision
from safe_rlmpc_ros.nodes.common.diagnostics import Diagnostics
from safe_rlmpc_ros.nodes.control.contours import limit_contours
from safe_rlmpc_ros.nodes.scene.drawing import SceneView, scene_markers
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.problem.signals.trajectory_fields import POSE_FIELDS, pose_field

FRAME = "state_space"
# Nav2 has `plan` and `local_plan`, and the first may well be our trajectory.
PATH_TOPIC = "planned_path"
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
        self._node = node
        self._diagnostics = diagnostics
        self._publisher = node.create_publisher(MarkerArray, "markers", 1)
        self._paths: Any = None
        self._worker = ThreadPoolExecutor(1, thread_name_prefix="markers")
        self._job: Future[tuple[MarkerArray, Path]] | None = None
        self._started = -math.inf

    def prepare(self, problem: Problem) -> None:
        """Do what would hold a command up, and offer the Path if the problem has one."""
        problem.derived(limit_contours)
        if self._paths is None and is_planar(problem):
            self._paths = self._node.create_publisher(Path, PATH_TOPIC, 1)

    def update(self, controller: Controller, tick: Tick | None, frame: str) -> None:
        """Publish a finished drawing, and start the next when it is due.

        Args:
            controller: Whose plan to draw.
            tick: Its last sample, if it has had one.
            frame: That of the state's pose, if it has one.
        """
        if self._job is not None and self._job.done():
            job = self._job
            self._job = None
            try:
                self._publish(*job.result())
            except Exception as error:
                self._diagnostics.refuse("markers", error)
        if self._job is None and time.monotonic() - self._started >= PERIOD:
            self._started = time.monotonic()
            view = None if tick is None else _scene_view(controller, tick)
            self._job = self._worker.submit(
                _whole_drawing, controller.mpc, controller.decision, view, frame or FRAME
            )

    def _publish(self, markers: MarkerArray, path: Path) -> None:
        if not markers.markers:
            return
        self._publisher.publish(markers)
        if self._paths is not None:
            path.header.stamp = self._node.get_clock().now().to_msg()
            self._paths.publish(path)


def is_planar(problem: Problem) -> bool:
    """Say whether the first two states are the x and y of a pose."""
    paths = (path for signal in problem.signals.state for path in signal.fields)
    by_name = dict(zip(problem.sensed, paths, strict=True))
    fields = tuple(pose_field(by_name.get(name, "")) for name in problem.states[:2])
    return fields == POSE_FIELDS[:2]


def _scene_view(controller: Controller, tick: Tick) -> SceneView | None:
    problem = controller.problem
    if not problem.dimension:
        return None
    return SceneView(
        scene=controller.surroundings.scene,
        state=tick.state[: len(problem.states)],
        sweep=None if controller.decision is None else controller.decision.body_sweep(),
        clearance=tick.clearance,
    )


def _whole_drawing(
    mpc: Mpc, decision: Decision | None, view: SceneView | None, frame: str
) -> tuple[MarkerArray, Path]:
    plan_frame = frame if is_planar(mpc.problem) else FRAME
    markers, path = drawing(mpc, decision, plan_frame) or (MarkerArray(), Path())
    if view is not None:
        markers.markers.extend(scene_markers(view, frame))
    return markers, path


def drawing(mpc: Mpc, decision: Decision | None, frame: str) -> tuple[MarkerArray, Path] | None:
    """Return one marker for each of `COLOURS`, and the plan's positions.

    The markers that need a plan are deleted without one.
    """
    problem = mpc.problem
    limits = mpc.problem.limits
    sets = family_of(problem).drawing.plan_sets(mpc, decision)
    if sets is None:
        return None
    shown = len(sets.centre)
    ends = np.array([limits.state_min[:shown], limits.state_max[:shown]])
    far = sets.centre + np.outer([-10, 10], problem.system.scale[:shown])
    box = _box(*_flat(np.where(np.isfinite(ends), ends, far)))
    path = np.zeros((0, 2))
    lines = {
        "limits": np.vstack([box, problem.derived(limit_contours)]),
        "terminal set": _edges(_flat(sets.terminal)),
    }
    if sets.path is not None:
        path = _flat(sets.path)
        reach = _flat(sets.reach)
        steps = range(1, len(path), math.ceil(len(path) / MAX_BOXES))
        lines["plan"] = np.stack([path[:-1], path[1:]], axis=1).reshape(-1, 2)
        lines["tube"] = np.vstack(
            [_box(path[k] - reach[k, 1], path[k] + reach[k, 0]) for k in steps]
        )
        lines["noise set"] = _edges(_flat(sets.noise)) + path[1]
    thickness = 0.005 * float(problem.system.scale[:2].min())
    markers = [_marker(name, lines.get(name), thickness, frame) for name in COLOURS]
    return MarkerArray(markers=markers), _path(path if is_planar(problem) else path[:0], frame)


def _flat(points: Array) -> Array:
    """Keep the first two coordinates. A plant with one state is drawn along the x axis."""
    return np.concatenate([points, np.zeros_like(points)], axis=-1)[..., :2]


def _box(lower: Array, upper: Array) -> Array:
    return _edges(np.array([lower, [upper[0], lower[1]], upper, [lower[0], upper[1]]]))


def _edges(corners: Array) -> Array:
    return np.stack([corners, np.roll(corners, -1, axis=0)], axis=1).reshape(-1, 2)


def _marker(name: str, points: Array | None, thickness: float, frame: str) -> Marker:
    red, green, blue = COLOURS[name]
    marker = Marker(ns=name, type=Marker.LINE_LIST, color=ColorRGBA(r=red, g=green, b=blue, a=1.0))
    marker.header.frame_id = frame
    marker.scale.x = thickness
    if points is None:
        marker.action = Marker.DELETE
    else:
        marker.points = [Point(x=x, y=y) for x, y in points.tolist()]
    return marker


def _path(points: Array, frame: str) -> Path:
    poses = [PoseStamped() for _ in points]
    for pose, (x, y) in zip(poses, points.tolist(), strict=True):
        pose.header.frame_id = frame
        pose.pose.position.x = x
        pose.pose.position.y = y
    path = Path(poses=poses)
    path.header.frame_id = frame
    return path
