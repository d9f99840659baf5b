"""Figures of the invariant sets."""

import numpy as np
from matplotlib.axes import Axes

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.interfaces.drawing import FAR_AWAY
from safe_rlmpc_ros.report import canvas
from safe_rlmpc_ros.report.canvas import ReportSection
from safe_rlmpc_ros.report.findings import Findings
from safe_rlmpc_ros.report.plots.signals import by_interest
from safe_rlmpc_ros.report.run import Run
from safe_rlmpc_ros.sets.outline import Plane, outline

MINIMAL = "minimal set"


def planes(run: Run) -> list[Plane]:
    """Return one or two pairs of states to project on: those nearest to a limit, or most moved."""
    n = len(run.problem.states)
    order = [int(i) for i in by_interest(run) if i < n] if run.steps else list(range(n))
    pairs = [order[:2], order[2:4]] if 4 <= n <= 20 else [order[:2]]
    return [(min(pair), max(pair)) for pair in pairs]


def invariant_sets(findings: Findings) -> ReportSection:
    """Draw the family's invariant sets for the first and the last parameters."""
    run = findings.run
    if len(run.problem.states) == 1:
        return _intervals(findings)
    pairs = planes(run)
    figure, axes = canvas.panels(3 * len(pairs), 3, 2.7)
    for index, plane in enumerate(pairs):
        draw_plane(findings, plane, *axes[3 * index : 3 * index + 3])
    caption = f"{findings.theory.caption} The state tends to the minimal set, and thin"
    caption += " outlines show that set on its way from the first parameters to the last."
    if run.problem.system.nx > 2:
        caption += f" These are projections from {run.problem.system.nx} dimensions, on the states"
        caption += " that came nearest to a limit or moved most. A set may extend beyond its panel."
    return ReportSection("Invariant sets", caption, canvas.legend(figure))


def draw_plane(
    findings: Findings, plane: Plane, first: Axes, last: Axes, near: Axes | None = None
) -> None:
    """Draw the first sets, the last with the trajectory, and a close view of the minimal set."""
    run = findings.run
    problem = findings.problem
    kept = list(plane)
    final = len(run.updates) - 1
    states = run.states[:, kept]
    seen = [run.states[:, kept]]
    for panels, update in (([first], 0), ([last] if near is None else [last, near], final)):
        theta = run.parameters(update)
        sets = findings.theory.sets(theta)
        corners = {name: outline(each, problem.system.nx, plane) for name, each in sets.items()}
        corners |= _minimal_outline(findings, update, plane)
        reference = problem.system.operating_point if theta.reference is None else theta.reference
        centre = reference[kept]
        seen.append(corners.get(MINIMAL, centre[None]))
        for panel in panels:
            for place, (name, polygon) in enumerate(corners.items()):
                canvas.fill(panel, polygon, _colour(place, name), name)
            if theta.reference is not None:
                panel.plot(*centre, "o", color="white", mec=canvas.INK, zorder=5, label="reference")
    # The set moves most at first, so early updates are picked more densely.
    picks = np.unique(np.geomspace(1, len(findings.visited) or 1, 12).astype(int)) - 1
    for update in findings.visited[picks[: len(findings.visited)]]:
        for polygon in _minimal_outline(findings, update, plane).values():
            last.fill(*polygon.T, fill=False, ec=canvas.ORANGE, lw=0.5, zorder=1.6)
    if run.steps:
        path = np.union1d(*(canvas.thinned_from_start(column) for column in states.T))
        last.plot(*states[path].T, color=canvas.INK, lw=0.4, label="state")
        first.plot(*states[0], "s", color=canvas.INK, ms=4, label="first state")
    limits = problem.system.near_state_limits[:, kept]
    scale = problem.system.scale[kept]
    whole = np.vstack([*seen, np.where(np.isfinite(limits), limits, seen[-1][0])])
    _frame(first, run, plane, whole, scale, "First parameters")
    _frame(last, run, plane, whole, scale, "Last parameters")
    if near is not None:
        recent = states[-200:]
        near.plot(*recent.T, ".", color=canvas.INK, ms=2)
        close = np.vstack([seen[-1], recent])
        _frame(near, run, plane, close, scale, f"Close up, last {len(recent)} states")


def _colour(place: int, name: str) -> str:
    return canvas.ORANGE if name == MINIMAL else (canvas.PINK, canvas.SKY)[place % 2]


def _minimal_outline(findings: Findings, update: int, plane: Plane) -> dict[str, Array]:
    found = findings.minimal_set(update)
    if found is None:
        return {}
    return {MINIMAL: outline(found.furthest, len(found.centre), plane, 3e-3)}


def _frame(panel: Axes, run: Run, plane: Plane, points: Array, scale: Array, title: str) -> None:
    limits = run.problem.limits
    across, up = canvas.view(points, scale).T
    canvas.limit_lines(panel, *((limits.state_min[i], limits.state_max[i]) for i in plane))
    x_name, y_name = (canvas.label(run.problem.states[index]) for index in plane)
    panel.set(xlim=across, ylim=up, xlabel=x_name, ylabel=y_name, title=title)


def _spans(findings: Findings, update: int) -> dict[str, Array]:
    """Return the ends of each set of a plant with one state. An open end is infinite."""
    system = findings.problem.system
    theta = findings.run.parameters(update)
    directions = np.outer([-1, 1], np.eye(system.nx)[0])
    sets = findings.theory.sets(theta)
    spans = {name: furthest(directions)[:, 0] for name, furthest in sets.items()}
    if theta.reference is not None:
        for span in spans.values():
            span[np.abs(span - theta.reference[0]) > 0.99 * FAR_AWAY * system.scale[0]] *= np.inf
    found = findings.minimal_set(update)
    if found is not None:
        spans[MINIMAL] = np.array(found.bounds)[:, 0]
    return spans


def _intervals(findings: Findings) -> ReportSection:
    """Draw the sets of a plant with one state, as bars."""
    problem = findings.problem
    limits = findings.problem.limits
    first = _spans(findings, 0)
    last = _spans(findings, len(findings.run.updates) - 1)
    rows = (last, first)
    figure, axes = canvas.panels(2, 2, 1.7)
    whole = np.ravel([span for spans in rows for span in spans.values()])
    views = {"First and last parameters": whole, "Close up": last.get(MINIMAL, whole)}
    for panel, (title, ends) in zip(axes, views.items(), strict=True):
        view = canvas.view(ends[np.isfinite(ends), None], problem.system.scale[:1])[:, 0]
        for row, spans in enumerate(rows):
            for place, (name, span) in enumerate(spans.items()):
                low, high = np.clip(span, *view)
                height = row + 0.25 * ((len(spans) - 1) / 2 - place)
                panel.barh(height, high - low, 0.22, low, color=_colour(place, name), label=name)
        canvas.limit_lines(panel, x=(*limits.state_min, *limits.state_max))
        panel.set_yticks([0, 1], ["last", "first"])
        panel.set(xlim=view, title=title, xlabel=canvas.label(problem.states[0]))
    before, after = (
        ", ".join(f"{name} [{low:.4g}, {high:.4g}]" for name, (low, high) in spans.items())
        for spans in (first, last)
    )
    caption = f"First parameters: {before}. Last parameters: {after}. A switch waits until the"
    caption += " new MPC is feasible in the state at hand, and the state tends to the minimal set."
    return ReportSection("Invariant sets", caption, canvas.legend(figure))
