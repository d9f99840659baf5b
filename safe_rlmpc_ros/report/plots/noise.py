"""Figures of the residuals and the noise set."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.report import canvas
from safe_rlmpc_ros.report.canvas import ReportSection
from safe_rlmpc_ros.report.findings import Findings, early_and_even, spread_over
from safe_rlmpc_ros.report.plots.sets import planes
from safe_rlmpc_ros.report.run import Run
from safe_rlmpc_ros.sets.outline import hull, polytope_outline
from safe_rlmpc_ros.sets.polytope import Polytope

MAX_SAMPLES = 1500


def noise(findings: Findings) -> ReportSection:
    """Draw the residuals and their hull, inside the first and the last W."""
    run = findings.run
    n = len(findings.problem.states)
    first = run.parameters(0).noise_set(run.problem)
    last = run.parameters(-1).noise_set(run.problem)
    residuals = run.residuals[run.follows]
    breaches = run.residuals[run.breach & run.follows]
    figure, axes = canvas.panels(2, 2, max(2.9 if n > 1 else 1.7, 0.13 * n))
    if n == 1:
        _draw_histogram(axes[0], residuals[:, 0], first, last)
    else:
        _draw_scatter(axes[0], run, residuals, breaches, first, last)
    if n <= 2:
        _draw_widths(axes[1], run)
    else:
        _draw_ranges(axes[1], run, residuals, first, last)
    caption = findings.family.drawing.residual_caption
    return ReportSection("Noise", caption, canvas.legend(figure))


def _draw_histogram(panel: Axes, residuals: Array, first: Polytope, last: Polytope) -> None:
    if len(residuals):
        span = np.concatenate([residuals, *last.bounds, *first.bounds])
        low, high = canvas.view(span[:, None], np.ones(1))[:, 0]
        panel.hist(residuals, 58, range=(low, high), color=canvas.BLUE, zorder=3, label="residuals")
    low, high = np.ravel(last.bounds)
    panel.axvspan(low, high, fc=to_rgba(canvas.SKY, 0.3), ec=canvas.SKY, label="last W")
    for end in np.ravel(first.bounds):
        panel.axvline(end, color=canvas.GREY, ls="--", label="first W")
    panel.set(title="Residuals", xlabel="residual", ylabel="count")


def _draw_scatter(
    panel: Axes, run: Run, residuals: Array, breaches: Array, first: Polytope, last: Polytope
) -> None:
    plane = planes(run)[0]
    kept = list(plane)
    before = polytope_outline(first, plane)
    after = polytope_outline(last, plane)
    panel.fill(*before.T, fill=False, ec=canvas.GREY, ls="--", label="first W")
    canvas.fill(panel, after, canvas.SKY, "last W")
    corners = _simulated_corners(run, kept)
    if corners is not None:
        panel.fill(*hull(corners).T, fill=False, ec=canvas.GREEN, label="simulated noise")
    samples = residuals[:, kept]
    if len(samples):
        shown = samples[spread_over(len(samples), MAX_SAMPLES)]
        panel.plot(*shown.T, ".", color=canvas.INK, ms=1.5, label="residuals")
        panel.plot(*hull(samples).T, ".", color=canvas.RED, ms=5, label="hull")
    if len(breaches):
        shown = breaches[spread_over(len(breaches), 200)][:, kept]
        panel.plot(*shown.T, "x", color=canvas.PINK, label="breach")
    across, up = canvas.view(np.vstack([before, after, samples]), run.problem.system.scale[kept]).T
    x_name, y_name = (canvas.label(run.problem.states[index]) for index in plane)
    panel.set(xlim=across, ylim=up, xlabel=x_name, ylabel=y_name, title="Residuals")


def _simulated_corners(run: Run, plane: list[int]) -> Array | None:
    """Return the corners of `simulation.noise` in a plane, if the residuals are that noise."""
    simulation = run.problem.simulation
    # Only a simulation has a baseline. With sensors, a residual is the observer's correction.
    if run.summary_value("baseline_cost") is None or run.problem.sensors:
        return None
    if simulation.noise_vertices is not None:
        return simulation.noise_vertices[:, plane]
    if simulation.noise_box is None:
        return None
    low, high = (side[plane] for side in simulation.noise_box)
    return np.array([low, [low[0], high[1]], high, [high[0], low[1]]])


def _draw_widths(panel: Axes, run: Run) -> None:
    """Draw how far W reaches along each axis, update by update."""
    updates = early_and_even(len(run.updates), 100)
    bounds = np.array([t.noise_set(run.problem).bounds for t in map(run.parameters, updates)])
    widths = bounds[:, 1] - bounds[:, 0]
    for index, (width, colour) in enumerate(
        zip(widths.T, (canvas.BLUE, canvas.GREEN), strict=False)
    ):
        if width.max() > 0:
            canvas.line(panel, updates, width / (width[0] or width.max()), colour)
            name = canvas.label(run.problem.states[index])
            panel.text(
                0.98, 0.14 - 0.08 * index, name, color=colour, ha="right", transform=panel.transAxes
            )
    panel.set(
        title="Width of W, as a share of the first",
        xlabel="update",
        ylim=(0, 1.1 * panel.get_ylim()[1] or 1),
    )


def _draw_ranges(panel: Axes, run: Run, residuals: Array, first: Polytope, last: Polytope) -> None:
    """Draw each state's residuals inside W's extent along that state."""
    unit = np.where(first.radius > 0, first.radius, np.where(last.radius > 0, last.radius, 1.0))
    rows = np.arange(len(unit))
    low, high = first.bounds / unit
    panel.barh(rows, high - low, 0.8, low, fill=False, ec=canvas.GREY, ls="--", lw=0.6)
    low, high = last.bounds / unit
    panel.barh(rows, high - low, 0.8, low, color=to_rgba(canvas.SKY, 0.4))
    if len(residuals):
        panel.hlines(rows, residuals.min(axis=0) / unit, residuals.max(axis=0) / unit, canvas.INK)
    panel.set_yticks(rows, [canvas.label(name[:10]) for name in run.problem.states])
    panel.use_sticky_edges = False
    panel.grid(False, axis="y")
    panel.set(title="Range of each residual", xlabel="share of the first W's radius")
    panel.set_ylim(len(rows) - 0.4, -0.6)
