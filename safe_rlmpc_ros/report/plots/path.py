"""The figure of a path among obstacles: limits that are expressions in the same two states."""

import numpy as np
from matplotlib.axes import Axes

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.problem.obstacles import margins_in_plane, obstacle_plane
from safe_rlmpc_ros.problem.system import System
from safe_rlmpc_ros.report import canvas
from safe_rlmpc_ros.report.canvas import ReportSection
from safe_rlmpc_ros.report.findings import Findings, spread_over

GRID = 160
MAX_PATH = 6000
FORBIDDEN = "#f6d9c4"


def path(findings: Findings) -> ReportSection:
    """Draw the path, what was asked for, and where the limits forbid the plant to be."""
    run = findings.run
    problem = findings.problem
    plane = obstacle_plane(problem.system)
    assert plane is not None
    states = run.states[:, plane]
    limits = problem.system.near_state_limits[:, plane]
    asked = np.zeros((0, 2)) if run.targets is None else run.targets[:, plane]
    asked = np.unique(asked[np.isfinite(asked).all(axis=1)], axis=0)
    walls = np.where(np.isfinite(limits), limits, states[0])
    view = canvas.view(np.vstack([states, asked, walls]), problem.system.scale[plane])
    figure, (panel,) = canvas.panels(1, 1, 4.2)
    _draw_obstacles(panel, problem.system, plane, view)
    canvas.limit_lines(panel, x=limits[:, 0], y=limits[:, 1])
    if len(asked):
        dots = asked[spread_over(len(asked), 400)]
        panel.plot(*dots.T, "o", color=canvas.ORANGE, ms=3, label="asked for")
    rows = spread_over(run.steps, MAX_PATH)
    panel.plot(*states[rows].T, color=canvas.BLUE, label="path")
    for ticks, colour, marker, name in (
        (np.flatnonzero(run.is_intervention), canvas.PINK, ".", "the filter stepped in"),
        (findings.violations, canvas.RED, "x", "violation"),
    ):
        ticks = ticks[spread_over(len(ticks), 300)]
        if len(ticks):
            panel.plot(*states[ticks].T, marker, color=colour, ms=5, label=name)
    panel.plot(*states[0], "s", color=canvas.INK, ms=5, label="start")
    panel.plot(*states[-1], "o", color="white", mec=canvas.INK, label="end")
    across, up = (canvas.label(problem.states[index]) for index in plane)
    panel.set(xlim=view[:, 0], ylim=view[:, 1], xlabel=across, ylabel=up)
    # Sides of like size are probably in one unit, and a round obstacle should then look round.
    if 0.1 < np.divide(*np.ptp(view, axis=0)) < 10:
        panel.set_aspect("equal")
    caption = f"The shaded area breaks a limit that is an expression in {across} and {up}."
    return ReportSection("Path", caption, canvas.legend(figure))


def _draw_obstacles(panel: Axes, system: System, plane: list[int], view: Array) -> None:
    grid = np.meshgrid(*np.linspace(view[0], view[1], GRID).T)
    least = margins_in_plane(system, plane, np.stack(grid, axis=-1)).min(axis=-1)
    if least.min() < 0:
        panel.contourf(*grid, least, [2 * least.min(), 0], colors=FORBIDDEN)
    if least.min() < 0 < least.max():
        panel.contour(*grid, least, [0], colors=canvas.RED, linewidths=0.9)
