"""Figures of a model that is learned: the ranges of its unknowns, and the tube around a plan."""

import numpy as np
from matplotlib.axes import Axes

from safe_rlmpc_ros.errors import SetError
from safe_rlmpc_ros.problem.holding import idle_start
from safe_rlmpc_ros.report import canvas
from safe_rlmpc_ros.report.canvas import ReportSection
from safe_rlmpc_ros.report.findings import Findings


def unknowns(findings: Findings) -> ReportSection:
    """Draw each unknown's range over time."""
    names = findings.family.learning.unknowns(findings.run.parameters(-1))
    figure, axes = canvas.panels(len(names), 3)
    for name, panel in zip(names, axes, strict=True):
        draw_range(findings, name, panel)
    caption = "Each plan keeps the limits for every value in the band. A range narrows as motion "
    caption += "rules values out, and reopens when the plant contradicts it."
    return ReportSection("Unknowns", caption, canvas.legend(figure))


def draw_range(findings: Findings, name: str, panel: Axes) -> None:
    """Draw one unknown's range."""
    run = findings.run
    steps = [*(run.updates[update].step for update in findings.sampled), run.steps]
    ranges = [
        findings.family.learning.unknowns(run.parameters(update))[name]
        for update in findings.sampled
    ]
    times = np.array(steps) * run.problem.sample_time
    low, high = np.transpose([*ranges, ranges[-1]])
    panel.fill_between(times, low, high, step="post", fc="#cfe6f5", ec=canvas.BLUE, label="range")
    title = f"{canvas.label(name)}: {low[-1]:.4g} to {high[-1]:.4g}"
    panel.set(title=title, xlabel="running time, s")


def tube(findings: Findings) -> ReportSection | None:
    """Draw a plan from the first state for the first and the last θ, if the family shows any."""
    run = findings.run
    problem = findings.problem
    state = idle_start(problem, run.states[0])
    shown = min(len(problem.states), 2)
    figure, axes = canvas.panels(2 * shown, shown)
    for name, update, colour in (("first", 0, canvas.ORANGE), ("last", -1, canvas.BLUE)):
        sets = findings.family.drawing.sample_plan(run.parameters(update), state)
        if sets is None:
            return None
        if sets.path is None:
            continue
        for index, panel in enumerate(axes[:shown]):
            times = np.arange(len(sets.path)) * problem.sample_time
            path = sets.path[:, index]
            above, below = sets.reach[:, :, index].T
            panel.fill_between(times, path - below, path + above, color=colour, alpha=0.25, lw=0)
            panel.plot(times, path, color=colour, label=f"{name} parameters")
            axes[shown + index].plot(times, above + below, color=colour)
    if not axes[0].lines:
        raise SetError("the run's first state has no plan.")
    for index, panel in enumerate(axes[:shown]):
        canvas.limit_lines(panel, y=problem.system.near_state_limits[:, index])
        title = canvas.label(problem.states[index])
        panel.set(title=title)
        axes[shown + index].set(title=f"The tube's width in {title}", xlabel="time ahead, s")
    caption = (
        "A plan from the run's first state to the file's target. Its tube holds the plant for "
        "all of the disturbances and the ranges. The last stage stands for all later time."
    )
    return ReportSection("The tube around a plan", caption, canvas.legend(figure))
