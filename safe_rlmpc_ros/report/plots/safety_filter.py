"""The figure of the safety filter: what was desired, what was sent, and how often they differ."""

import numpy as np
from matplotlib.axes import Axes

from safe_rlmpc_ros.report import canvas
from safe_rlmpc_ros.report.canvas import ReportSection
from safe_rlmpc_ros.report.findings import Findings
from safe_rlmpc_ros.report.run import Run

MAX_INPUTS = 5
STRETCHES = 100


def safety_filter(findings: Findings) -> ReportSection:
    """Draw the inputs that the filter changed most, and the share of commands that it changed."""
    run = findings.run
    problem = findings.problem
    assert run.desired is not None
    sent = np.where(run.is_filtered[:, None], run.inputs, np.nan)
    changes = np.nanmax(np.abs(sent - run.desired), axis=0)
    changes /= problem.system.scale[problem.system.nx :]
    shown = np.sort(np.argsort(-changes, kind="stable")[:MAX_INPUTS])
    figure, axes = canvas.panels(len(shown) + 1, 1, 1.4)
    for panel, index in zip(axes, shown, strict=False):
        canvas.line(panel, run.time, run.desired[:, index], canvas.ORANGE, lw=2, label="desired")
        canvas.line(panel, run.time, sent[:, index], canvas.GREEN, lw=0.8, label="sent")
        panel.set_title(canvas.label(problem.inputs[index]))
    _draw_shares(axes[-1], run)
    for panel in axes:
        panel.set_xlim(0, run.steps * problem.sample_time)
    caption = "A desired command is sent as it is while that keeps the guarantee, and is otherwise"
    caption += " changed as little as possible. The curves are blank where none was desired."
    if len(shown) < len(problem.inputs):
        caption += f" These are the {len(shown)} inputs that were changed most."
    return ReportSection("Safety filter", caption, canvas.legend(figure))


def _draw_shares(panel: Axes, run: Run) -> None:
    size = -(-run.steps // STRETCHES)
    starts = np.arange(0, run.steps, size)
    filtered, changed = (
        np.add.reduceat(flags.astype(int), starts)
        for flags in (run.is_filtered, run.is_intervention)
    )
    shares = 100 * changed / np.maximum(filtered, 1)
    width = size * run.problem.sample_time
    panel.bar(run.time[starts], shares, width, align="edge", color=canvas.PINK)
    title = f"Desired commands that were changed, per cent of those in each {width:.3g} s"
    panel.set(title=title, xlabel="running time, s", ylim=(0, 105))
