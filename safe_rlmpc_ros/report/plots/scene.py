"""Figures of the scene: the obstacles with the path and the tube, and the clearance over time."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.loop.protocol.snapshot import DIRECTIONS, Snapshot
from safe_rlmpc_ros.report import canvas
from safe_rlmpc_ros.report.canvas import ReportSection
from safe_rlmpc_ros.report.findings import Findings, spread_over
from safe_rlmpc_ros.report.run import Run
from safe_rlmpc_ros.scene.body import Body
from safe_rlmpc_ros.scene.shapes import Box, Obstacle, Plane, Shape, Sphere
from safe_rlmpc_ros.sets.outline import hull

MAX_PATH = 6000
MAX_POINTS = 2500
MAX_TUBES = 8
MAX_BODIES = 16
MAX_NAMES = 12
# Of each obstacle that moves or is replaced, and of all of them together.
MAX_PLACES = 12
MAX_SHAPES = 600
STILL = "#cbd2d9"
TUBE = "#cfe6f5"
_ANGLES = np.linspace(0, 2 * np.pi, 48, endpoint=False)
_CIRCLE = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])


def scene(findings: Findings) -> ReportSection:
    """Draw the obstacles and the scanned points from above, with the path and some tubes."""
    run = findings.run
    problem = findings.problem
    body = problem.body
    assert body is not None and run.scene is not None
    plane = list(body.position[:2])
    path = run.judged[:, plane]
    snapshots = list(run.scene.snapshots.values())
    obstacles = _obstacles(run, snapshots)
    points = _points(snapshots)
    view = _view(body, path, points, obstacles)
    width, height = np.ptp(view, axis=0)
    figure, (panel,) = canvas.panels(1, 1, float(np.clip(9.3 * height / width, 2.5, 6.5)))
    _draw_tubes(panel, snapshots)
    _draw_obstacles(panel, obstacles, view)
    if len(points):
        panel.plot(*points.T, ".", color=canvas.INK, ms=1.2, label="scanned")
    outlines = [_body_outline(body, run.judged[row]) for row in spread_over(run.steps, MAX_BODIES)]
    _draw_polygons(panel, outlines, "body", facecolors="none", edgecolors=canvas.BLUE, lw=0.5)
    panel.plot(*path[spread_over(run.steps, MAX_PATH)].T, color=canvas.BLUE, label="path")
    _mark(panel, run, path)
    panel.plot(*path[0], "s", color=canvas.INK, ms=5, label="start")
    panel.plot(*path[-1], "o", color="white", mec=canvas.INK, label="end")
    across, up = (canvas.label(problem.states[index]) for index in plane)
    panel.set(xlim=view[:, 0], ylim=view[:, 1], xlabel=across, ylabel=up, aspect="equal")
    caption = (
        "The body, the tube, the scan and each obstacle that moved or came and went are drawn at "
        "several moments, so only the clearance tells whether they met. A tube is all the space "
        "that the body could sweep along one plan."
    )
    if problem.dimension == 3:
        caption += " This is the view from above, which leaves out planes that are not upright."
    return ReportSection("Scene", caption, canvas.legend(figure))


def clearance(findings: Findings) -> ReportSection:
    """Draw the least distance from anything in the scene, over time."""
    run = findings.run
    record = run.scene
    assert record is not None
    figure, (panel,) = canvas.panels(1, 1, 2.0)
    caption = "The clearance is the robot's least distance from any obstacle or scanned point."
    if not np.isnan(record.clearance).all():
        name = "as the controller knew it"
        canvas.line(panel, run.time, record.clearance, canvas.SKY, lw=1.8, label=name)
    if record.is_true:
        canvas.line(panel, run.time, record.true_clearance, canvas.INK, lw=0.8, label="true")
        caption += " The true one is the least since the sample before."
    panel.axhline(0, color=canvas.RED, ls="--", lw=0.9, label="contact")
    _mark(panel, run, np.column_stack([run.time, np.nan_to_num(record.judged)]))
    # Centimetres matter near an obstacle, and metres do not matter far from one.
    panel.set_yscale("symlog", linthresh=0.1)
    low, high = panel.get_ylim()
    ticks = [tick for tick in (-1, -0.1, 0, 0.05, 0.1, 0.3, 1, 3, 10, 100) if low <= tick <= high]
    panel.set_yticks(ticks, [f"{tick:g}" for tick in ticks])
    panel.minorticks_off()
    panel.set(title="Clearance, m", xlabel="running time, s")
    caption += " The axis is logarithmic beyond 0.1 m."
    return ReportSection("Clearance", caption, canvas.legend(figure))


def _obstacles(run: Run, snapshots: list[Snapshot]) -> list[list[Obstacle]]:
    """Return for each name the different places at which it was, up to a bound."""
    problem = run.problem
    lidar = problem.simulation.lidar
    seen = [obstacle for snapshot in snapshots for obstacle in snapshot.obstacles]
    if not snapshots:
        seen += problem.obstacles
    if lidar is not None and run.scene is not None and run.scene.is_true:
        seen += lidar.obstacles
    by_name: dict[str, dict[str, Obstacle]] = {}
    for obstacle in seen:
        place = str([np.ravel(value).tolist() for value in vars(obstacle.shape).values()])
        by_name.setdefault(obstacle.name, {})[place] = obstacle
    groups = [list(places.values()) for places in by_name.values()][:MAX_SHAPES]
    most = min(MAX_PLACES, MAX_SHAPES // max(len(groups), 1))
    return [[group[index] for index in spread_over(len(group), most)] for group in groups]


def _points(snapshots: list[Snapshot]) -> Array:
    scans = [snapshot.points[:, :2] for snapshot in snapshots]
    points = np.vstack([np.zeros((0, 2)), *scans])
    # A regular choice would keep the same rays of every scan.
    return points[np.random.default_rng(0).permutation(len(points))[:MAX_POINTS]]


def _view(body: Body, path: Array, points: Array, obstacles: list[list[Obstacle]]) -> Array:
    """Return bounds, shape (2, 2), around the path and whatever is near enough to matter."""
    reach = body.lever + body.radius
    low = path.min(axis=0) - reach
    high = path.max(axis=0) + reach
    room = max((high - low).max() / 2, 1.0)
    shapes = [obstacle.shape for group in obstacles for obstacle in group]
    corners = [_outline(shape) for shape in shapes if not isinstance(shape, Plane)]
    others = np.vstack([points, *corners])
    is_near = ((others > low - room) & (others < high + room)).all(axis=1)
    return canvas.view(np.vstack([low, high, others[is_near]]), np.ones(2))


def _draw_obstacles(panel: Axes, obstacles: list[list[Obstacle]], view: Array) -> None:
    still: list[Array] = []
    moving: list[Array] = []
    for obstacle in (obstacle for group in obstacles for obstacle in group):
        shape = obstacle.shape
        outline = _half_plane(shape, view) if isinstance(shape, Plane) else _outline(shape)
        if len(outline):
            (moving if obstacle.speed else still).append(outline)
    _draw_polygons(panel, still, "obstacle", facecolors=STILL, edgecolors=canvas.GREY, lw=0.6)
    _draw_polygons(panel, moving, "moving", facecolors="none", edgecolors=canvas.ORANGE, lw=0.9)
    bounded = [group for group in obstacles if not isinstance(group[0].shape, Plane)]
    for group in bounded[:MAX_NAMES]:
        # Of its places, the one nearest to the middle is the likeliest to be in view.
        centres = np.array([_outline(obstacle.shape).mean(axis=0) for obstacle in group])
        x, y = centres[np.linalg.norm(centres - view.mean(axis=0), axis=1).argmin()]
        name = canvas.label(group[0].name)
        panel.text(x, y, name, size=8, ha="center", va="center", clip_on=True)


def _draw_tubes(panel: Axes, snapshots: list[Snapshot]) -> None:
    tubes = [snapshot.tube for snapshot in snapshots if len(snapshot.tube)]
    # Each corner is where the lines of two neighbouring directions meet.
    to_corner = np.linalg.inv(np.stack([DIRECTIONS, np.roll(DIRECTIONS, -1, axis=0)], axis=1))
    outlines = []
    for index in spread_over(len(tubes), MAX_TUBES):
        extents = np.stack([tubes[index], np.roll(tubes[index], -1, axis=1)], axis=2)
        outlines += list(np.einsum("dij,kdj->kdi", to_corner, extents))
    _draw_polygons(panel, outlines, "tube", facecolors=TUBE, edgecolors="none")


def _draw_polygons(panel: Axes, polygons: Iterable[Array], name: str, **style: Any) -> None:
    listed = list(polygons)
    if listed:
        panel.add_collection(PolyCollection(listed, label=name, **style), autolim=False)


def _mark(panel: Axes, run: Run, places: Array) -> None:
    """Mark the rows that had no guarantee and the violations, at their places, shape (steps, 2)."""
    assert run.scene is not None
    for flags, marker, colour, name in (
        (run.scene.is_unmet, ".", canvas.PINK, "not guaranteed"),
        (run.scene.is_broken, "x", canvas.RED, "violation"),
    ):
        rows = np.flatnonzero(flags)
        if len(rows):
            shown = places[rows[spread_over(len(rows), 300)]]
            panel.plot(*shown.T, marker, color=colour, ms=5, label=name)


def _outline(shape: Shape) -> Array:
    """Return the corners of a sphere or a box, as seen from above. Shape (corners, 2)."""
    if isinstance(shape, Sphere):
        return shape.center[:2] + shape.radius * _CIRCLE
    assert isinstance(shape, Box)
    dimension = len(shape.size)
    signs = np.array(np.meshgrid(*[[-0.5, 0.5]] * dimension)).reshape(dimension, -1).T
    return hull((shape.center + (signs * shape.size) @ shape.rotation.T)[:, :2])


def _half_plane(plane: Plane, view: Array) -> Array:
    """Return a rectangle that covers what the view has behind a plane, if that is upright."""
    if np.abs(plane.normal[2:]).max(initial=0.0) > 1e-6:
        return np.zeros((0, 2))
    normal = plane.normal[:2]
    along = np.array([-normal[1], normal[0]])
    middle = view.mean(axis=0)
    height = (middle - plane.point[:2]) @ normal
    foot = middle - height * normal
    size = np.linalg.norm(np.ptp(view, axis=0))
    depth = size + max(-height, 0.0)
    edge = foot + np.outer([size, -size], along)
    return np.vstack([edge, edge[::-1] - depth * normal])


def _body_outline(body: Body, state: Array) -> Array:
    corners = body.corners(state[None])[0, :, :2]
    return hull((corners[:, None] + body.radius * _CIRCLE).reshape(-1, 2))
