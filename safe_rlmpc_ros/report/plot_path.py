"""The figure of a path among obstacles: limits that are expressions in the same two states."""

import numpy as np
from matplotlib.axes import Axes

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.report import canvas
from safe_rlmpc_ros.report.canvas import Exhibit
from safe_rlmpc_ros.report.findings import Findings, spread_over

GRID, PROBES, MAX_PATH = 160, 8, 6000
FORBIDDEN = "#f6d9c4"


def obstacles(problem: Problem) -> tuple[list[int], Array] | None:
    """Return two states, and the expressions that depend on those and on nothing else."""
    if (expressions := problem.limits.expressions) is None:
        return None
    system, n, m = problem.system, len(problem.states), len(problem.inputs)
    entries = [*range(n), *range(system.nx, system.nx + m)]
    centre, scale = system.operating_point[entries], system.scale[entries]
    points, others = centre + scale * np.random.default_rng(0).uniform(-1, 1, (2, PROBES, n + m))

    def margins(rows: Array) -> Array:
        return expressions.margins(rows[:, :n], rows[:, n:])

    moved = [np.where(is_moved, others, points) for is_moved in np.eye(n + m, dtype=bool)]
    depends = np.array([(margins(rows) != margins(points)).any(axis=0) for rows in moved]).T
    for row in depends:
        if row[:n].sum() == 2 and not row[n:].any():
            return np.flatnonzero(row).tolist(), depends[:, ~row].sum(axis=1) == 0
    return None


def path(findings: Findings) -> Exhibit:
    """Draw the path, what was asked for, and where the limits forbid the plant to be."""
    run, problem = findings.run, findings.problem
    found = obstacles(problem)
    assert found is not None
    plane, drawn = found
    states, limits = run.states[:, plane], problem.system.near_state_limits[:, plane]
    asked = np.zeros((0, 2)) if run.targets is None else run.targets[:, plane]
    known = [states, asked[np.isfinite(asked).all(axis=1)]]
    known.append(np.where(np.isfinite(limits), limits, states[0]))
    view = canvas.view(np.vstack(known), problem.system.scale[plane])
    figure, (panel,) = canvas.panels(1, 1, 4.2)
    _draw_obstacles(panel, problem, plane, drawn, view)
    for draw, bounds in zip((panel.axvline, panel.axhline), limits.T, strict=True):
        for limit in filter(np.isfinite, bounds):
            draw(limit, color=canvas.RED, ls="--", lw=0.9, label="limit")
    if len(asked := np.unique(known[1], axis=0)):
        dots = asked[spread_over(len(asked), 400)]
        panel.plot(*dots.T, "o", color=canvas.ORANGE, ms=3, label="asked for")
    rows = spread_over(run.steps, MAX_PATH)
    panel.plot(*states[rows].T, color=canvas.BLUE, label="path")
    for ticks, colour, marker, name in (
        (np.flatnonzero(run.is_intervention), canvas.PINK, ".", "the filter stepped in"),
        (findings.violations, canvas.RED, "x", "violation"),
    ):
        if len(ticks := ticks[spread_over(len(ticks), 300)]):
            panel.plot(*states[ticks].T, marker, color=colour, ms=5, label=name)
    panel.plot(*states[0], "s", color=canvas.INK, ms=5, label="start")
    panel.plot(*states[-1], "o", color="white", mec=canvas.INK, label="end")
    across, up = (canvas.label(problem.states[index]) for index in plane)
    panel.set(xlim=view[:, 0], ylim=view[:, 1], xlabel=across, ylabel=up)
    # Sides of like size are probably in one unit, and a round obstacle should then look round.
    if 0.1 < np.divide(*np.ptp(view, axis=0)) < 10:
        panel.set_aspect("equal")
    caption = f"The shaded area breaks a limit that is an expression in {across} and {up}."
    return Exhibit("Path", caption, canvas.legend(figure))


def _draw_obstacles(
    panel: Axes, problem: Problem, plane: list[int], drawn: Array, view: Array
) -> None:
    expressions, system = problem.limits.expressions, problem.system
    assert expressions is not None
    grid = np.array(np.meshgrid(*np.linspace(view[0], view[1], GRID).T))
    points = np.tile(system.operating_point, (GRID * GRID, 1))
    points[:, plane] = grid.reshape(2, -1).T
    margins = expressions.margins(points[:, : system.measured], points[:, system.nx :])
    least = (margins / system.expression_scale)[:, drawn].min(axis=1).reshape(GRID, GRID)
    if least.min() < 0:
        panel.contourf(*grid, least, [2 * least.min(), 0], colors=FORBIDDEN)
    if least.min() < 0 < least.max():
        panel.contour(*grid, least, [0], colors=canvas.RED, linewidths=0.9)
