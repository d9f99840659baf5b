"""Figures of the invariant sets and of the noise set."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.parameters import TubeParameters
from safe_rlmpc_ros.mpc.projection import ProjectionMpc
from safe_rlmpc_ros.mpc.tube_mpc import TubeMpc
from safe_rlmpc_ros.report import canvas
from safe_rlmpc_ros.report.canvas import Exhibit
from safe_rlmpc_ros.report.findings import Findings, spread_over
from safe_rlmpc_ros.report.geometry import Plane, hull, polytope_outline, tube_outlines
from safe_rlmpc_ros.report.plot_signals import by_interest
from safe_rlmpc_ros.report.run import Run
from safe_rlmpc_ros.sets.invariant import outline
from safe_rlmpc_ros.sets.polytope import Polytope

COLOURS = {
    "maximal": canvas.PINK,
    "region of attraction": canvas.PINK,
    "terminal": canvas.SKY,
    "minimal": canvas.ORANGE,
}
MAX_SAMPLES = 1500


def planes(run: Run) -> list[Plane]:
    """Return one or two pairs of states to project on: those nearest to a limit, or most moved."""
    n = len(run.problem.states)
    order = [int(i) for i in by_interest(run) if i < n] if run.steps else list(range(n))
    pairs = [order[:2], order[2:4]][: 1 + (4 <= n <= 20)]
    return [(min(pair), max(pair)) for pair in pairs]


def invariant_sets(findings: Findings) -> Exhibit:
    """Draw the maximal, terminal and minimal sets of the first and the last parameters."""
    run = findings.run
    if len(run.problem.states) == 1:
        return _intervals(findings)
    pairs = planes(run)
    figure, axes = canvas.panels(3 * len(pairs), 3, 2.7)
    for index, plane in enumerate(pairs):
        draw_plane(findings, plane, *axes[3 * index : 3 * index + 3])
    caption = (
        "Inside the maximal invariant set the feedback alone keeps every limit, and V-hat is zero. "
        "Each plan ends in the terminal set. The state tends to the minimal set, and thin outlines "
        "show that set on its way from the first parameters to the last."
    )
    if run.problem.system.nx > 2:
        caption += f" These are projections from {run.problem.system.nx} dimensions, on the states"
        caption += " that came nearest to a limit or moved most. A set may extend beyond its panel."
    return Exhibit("Invariant sets", caption, canvas.legend(figure))


def draw_plane(
    findings: Findings, plane: Plane, first: Axes, last: Axes, near: Axes | None = None
) -> None:
    """Draw the first sets, the last with the trajectory, and a close view of the minimal set."""
    run, problem, kept = findings.run, findings.problem, list(plane)
    final = len(run.updates) - 1
    states, seen = run.states[:, kept], [run.states[:, kept]]
    for panels, update in (([first], 0), ([last] if near is None else [last, near], final)):
        mpc = TubeMpc(problem, run.parameters(update))
        corners = {**tube_outlines(mpc, plane), **_minimal_outline(findings, update, plane)}
        reference = mpc.parameters.x_r[kept]
        seen.append(corners.get("minimal", reference[None]))
        for panel in panels:
            for name, polygon in corners.items():
                _fill(panel, polygon, COLOURS[name], f"{name} set")
            panel.plot(*reference, "o", color="white", mec=canvas.INK, zorder=5, label="reference")
    # The set moves most at first, so early updates are picked more densely.
    picks = np.unique(np.geomspace(1, len(findings.visited) or 1, 12).astype(int)) - 1
    for update in findings.visited[picks[: len(findings.visited)]]:
        for polygon in _minimal_outline(findings, update, plane).values():
            last.fill(*polygon.T, fill=False, ec=canvas.ORANGE, lw=0.5, zorder=1.6)
    if run.steps:
        path = np.union1d(*(canvas.thinned(column) for column in states.T))
        last.plot(*states[path].T, color=canvas.INK, lw=0.4, label="state")
        first.plot(*states[0], "s", color=canvas.INK, ms=4, label="first state")
    limits = np.array([problem.limits.state_min[kept], problem.limits.state_max[kept]])
    scale = problem.system.scale[kept]
    whole = np.vstack([*seen, np.where(np.isfinite(limits), limits, seen[-1][0])])
    _frame(first, run, plane, whole, scale, "First parameters")
    _frame(last, run, plane, whole, scale, "Last parameters")
    if near is not None:
        recent = states[-200:]
        near.plot(*recent.T, ".", color=canvas.INK, ms=2)
        close = np.vstack([seen[-1], recent])
        _frame(near, run, plane, close, scale, f"Close up, last {len(recent)} states")


def noise(findings: Findings) -> Exhibit:
    """Draw the residuals and their hull, inside the first and the last W."""
    run, n = findings.run, len(findings.problem.states)
    first, last = (Polytope(t.M, t.m) for t in (run.parameters(0), run.parameters(-1)))
    residuals, breaches = run.residuals[run.follows], run.residuals[run.breach & run.follows]
    figure, axes = canvas.panels(2, 2, max(2.9 if n > 1 else 1.7, 0.13 * n))
    if n == 1:
        _draw_histogram(axes[0], residuals[:, 0], first, last)
    else:
        _draw_scatter(axes[0], run, residuals, breaches, first, last)
    if n <= 2:
        _draw_use(axes[1], run)
    else:
        _draw_ranges(axes[1], run, residuals, first, last)
    caption = (
        "A residual is the measured state less the model's prediction. The limits are guaranteed "
        "while every residual lies in the noise set W, which learning fits to those seen so far."
    )
    return Exhibit("Noise", caption, canvas.legend(figure))


def _minimal_outline(findings: Findings, update: int, plane: Plane) -> dict[str, Array]:
    if (found := findings.minimal_set(update)) is None:
        return {}
    return {"minimal": outline(found.furthest, len(found.centre), plane, 3e-3)}


def _fill(panel: Axes, corners: Array, colour: str, name: str) -> None:
    # Sets lie inside one another, so each gets a pale but opaque fill, and edges go on top.
    pale = 1 - 0.22 * (1 - np.array(to_rgba(colour)))
    panel.fill(*corners.T, fc=pale, ec=colour, lw=1.2, label=name)
    panel.fill(*corners.T, fill=False, ec=colour, lw=1.2, zorder=1.5)


def _view(points: Array, scale: Array) -> Array:
    """Return bounds, shape (2, columns), with some room around the points, even around one."""
    low, high = points.min(axis=0), points.max(axis=0)
    room = 0.08 * np.where(high - low > 1e-9 * scale, high - low, scale)
    return np.array([low - room, high + room])


def _frame(panel: Axes, run: Run, plane: Plane, points: Array, scale: Array, title: str) -> None:
    limits, (across, up) = run.problem.limits, _view(points, scale).T
    for draw, index in zip((panel.axvline, panel.axhline), plane, strict=True):
        for limit in filter(np.isfinite, (limits.state_min[index], limits.state_max[index])):
            draw(limit, color=canvas.RED, ls="--", lw=0.9, label="limit")
    x_name, y_name = (canvas.label(run.problem.states[index]) for index in plane)
    panel.set(xlim=across, ylim=up, xlabel=x_name, ylabel=y_name, title=title)


def _intervals(findings: Findings) -> Exhibit:
    """Draw the sets of a plant with one state, as bars."""
    run, problem = findings.run, findings.problem
    figure, axes = canvas.panels(2, 2, 1.7)
    whole, close, notes = [], [], []
    for row, update in ((1, 0), (0, len(run.updates) - 1)):
        theta = run.parameters(update)
        if isinstance(theta, TubeParameters):
            spans = tube_outlines(TubeMpc(problem, theta), (0, 0))
        else:
            spans = {"region of attraction": np.array(ProjectionMpc(problem, theta).region)}
        if (found := findings.minimal_set(update)) is not None:
            spans["minimal"] = np.array(found.bounds)[:, 0]
            close += spans["minimal"].tolist()
        for place, (name, span) in enumerate(spans.items()):
            notes.append(f"{name} [{span.min():.4g}, {span.max():.4g}]")
            low, high = np.clip([span.min(), span.max()], -1e300, 1e300)
            whole += [end for end in (low, high) if abs(end) < 1e300]
            low = max(low, high - 1e3 * problem.system.scale[0])
            for panel in axes:
                height = row + 0.25 - 0.25 * place
                panel.barh(
                    height, high - low, 0.22, low, color=COLOURS[name], alpha=0.8, label=name
                )
        notes[-1] += ";"
    scale = problem.system.scale[:1]
    for panel, ends, title in zip(axes, (whole, close or whole), ("Sets", "Close up"), strict=True):
        for limit in filter(np.isfinite, (*problem.limits.state_min, *problem.limits.state_max)):
            panel.axvline(limit, color=canvas.RED, ls="--", lw=0.9, label="limit")
        panel.set_yticks([0.1, 1.1], ["last", "first"])
        panel.set(xlim=_view(np.array(ends)[:, None], scale)[:, 0], title=title)
        panel.set_xlabel(canvas.label(problem.states[0]))
    before, after, _ = ", ".join(notes).split(";")
    caption = f"First parameters: {before}. Last parameters: {after[2:]}. A switch waits until the"
    caption += " new MPC is feasible in the state at hand, and the state tends to the minimal set."
    return Exhibit("Invariant sets", caption, canvas.legend(figure))


def _draw_histogram(panel: Axes, residuals: Array, first: Polytope, last: Polytope) -> None:
    if len(residuals):
        span = np.concatenate([residuals, *last.bounds, *first.bounds])
        low, high = _view(span[:, None], np.ones(1))[:, 0]
        panel.hist(residuals, 58, range=(low, high), color=canvas.BLUE, zorder=3, label="residuals")
    low, high = np.ravel(last.bounds)
    panel.axvspan(low, high, fc=to_rgba(canvas.SKY, 0.3), ec=canvas.SKY, label="last W")
    for end in np.ravel(first.bounds):
        panel.axvline(end, color=canvas.GREY, ls="--", label="first W")
    panel.set(title="Residuals", xlabel="residual", ylabel="count")


def _draw_scatter(
    panel: Axes, run: Run, residuals: Array, breaches: Array, first: Polytope, last: Polytope
) -> None:
    plane, simulation = planes(run)[0], run.problem.simulation
    kept = list(plane)
    before, after = polytope_outline(first, plane), polytope_outline(last, plane)
    panel.fill(*before.T, fill=False, ec=canvas.GREY, ls="--", label="first W")
    _fill(panel, after, canvas.SKY, "last W")
    true = simulation.noise_vertices
    if true is None and simulation.noise_box is not None:
        low, high = (side[kept] for side in simulation.noise_box)
        true, kept = np.array([low, [low[0], high[1]], high, [high[0], low[1]]]), [0, 1]
    # Only a simulation has a baseline, and only there is the true noise known.
    if true is not None and run.figure("baseline_cost") is not None:
        panel.fill(*hull(true[:, kept]).T, fill=False, ec=canvas.GREEN, label="simulated noise")
    samples = residuals[:, list(plane)]
    if len(samples):
        shown = samples[spread_over(len(samples), MAX_SAMPLES)]
        panel.plot(*shown.T, ".", color=canvas.INK, ms=1.5, label="residuals")
        panel.plot(*hull(samples).T, ".", color=canvas.RED, ms=5, label="hull")
    if len(breaches):
        shown = breaches[spread_over(len(breaches), 200)][:, list(plane)]
        panel.plot(*shown.T, "x", color=canvas.PINK, label="breach")
    across, up = _view(np.vstack([before, after, samples]), run.problem.system.scale[list(plane)]).T
    x_name, y_name = (canvas.label(run.problem.states[index]) for index in plane)
    panel.set(xlim=across, ylim=up, xlabel=x_name, ylabel=y_name, title="Residuals")


def _draw_use(panel: Axes, run: Run) -> None:
    """Draw how far W reaches along each axis, update by update."""
    updates = spread_over(len(run.updates), 100)
    bounds = np.array([Polytope(t.M, t.m).bounds for t in map(run.parameters, updates)])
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
