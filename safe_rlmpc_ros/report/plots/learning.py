"""Figures of what learning did: the parameters, the TD error and the timeline."""

from collections import Counter

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.report import canvas
from safe_rlmpc_ros.report.canvas import ReportSection
from safe_rlmpc_ros.report.findings import Findings
from safe_rlmpc_ros.report.run import Run

MAX_LINES = 12
LANES = {
    "proposal": ("proposed", canvas.BLUE),
    "backtrack": ("held back", canvas.ORANGE),
    "refused": ("refused", canvas.RED),
    "switch": ("switched", canvas.GREEN),
    "kept": ("step kept", canvas.GREEN),
    "taken_back": ("taken back", canvas.ORANGE),
    "breach": ("breach", canvas.PINK),
    "target": ("new target", canvas.INK),
    "start": ("start", canvas.GREY),
}
ALWAYS_SHOWN = ("proposal", "backtrack", "refused", "switch")
_CYCLE = (canvas.BLUE, canvas.ORANGE, canvas.GREEN, canvas.PINK, canvas.SKY, canvas.GREY)


def td_errors(run: Run) -> Array:
    """Return the TD error of each proposal that reports one."""
    errors = np.array([event.td_error for event in run.events_of("proposal")])
    return errors[np.isfinite(errors)]


def parameters(findings: Findings) -> ReportSection:
    """Draw each part of θ that changed, and the TD error."""
    run = findings.run
    updates = findings.sampled
    records = [run.parameters(update).as_dict() for update in updates]
    drawing = findings.family.drawing
    histories = {}
    titles = drawing.titles | {name: name for name in records[0] if name not in drawing.titles}
    if run.problem.cost.is_quadratic:
        titles = {
            name: title for name, title in titles.items() if name not in run.parameters(0).optional
        }
    for name in titles:
        if len({np.shape(record[name]) for record in records}) == 1:
            histories[name] = np.array([np.ravel(record[name]) for record in records])
    size = {name: np.abs(values).max() for name, values in histories.items()} | drawing.sizes
    moved = [
        n for n, values in histories.items() if (np.ptp(values, axis=0) > 1e-9 * size[n]).any()
    ]
    errors = td_errors(run)
    if not moved and not len(errors):
        return ReportSection("Parameters", "The parameters did not change.")
    count = len(moved) + bool(len(errors))
    figure, axes = canvas.panels(count, 2 if count in (2, 4) else 3, 1.5)
    for panel, name in zip(axes, moved, strict=False):
        values = histories[name]
        for index, column in enumerate(np.sort(np.argsort(-np.ptp(values, axis=0))[:MAX_LINES])):
            marker = "." if len(updates) < 30 else ""
            panel.plot(updates, values[:, column], color=_CYCLE[index % len(_CYCLE)], marker=marker)
        panel.set(title=titles[name], xlabel="update")
    caption = "Each line is one entry of θ."
    if any(histories[name].shape[1] > MAX_LINES for name in moved):
        caption += f" A panel shows the {MAX_LINES} that moved most."
    symbols = {name: title.partition(",")[0] for name, title in titles.items()}
    still = [symbols[name] for name in histories if name not in moved]
    if still:
        caption += f" These did not change: {', '.join(still)}."
    parts = [symbols[name] for name in moved if name in run.parameters(0).value_only]
    if parts:
        caption += f" These shape the value and not the policy: {', '.join(parts)}."
    if len(errors):
        canvas.line(axes[-1], np.arange(1, len(errors) + 1), errors, canvas.INK)
        axes[-1].set(title="TD error", xlabel="proposal")
        canvas.log_if_wide(axes[-1], np.abs(errors))
        caption += (
            f" The TD error goes from {errors[0]:.3g} in the first batch to {errors[-1]:.3g}."
        )
    return ReportSection(
        "Parameters and TD error" if len(errors) else "Parameters", caption, figure
    )


def timeline(findings: Findings) -> ReportSection:
    """Draw each proposal, refusal and switch, and the share of its full step that each took."""
    run = findings.run
    kinds = np.array([event.kind for event in run.events])
    # Later passes over a log add events but no rows, so those are placed by their order.
    if run.is_offline:
        places = np.cumsum(kinds == "proposal")
        unit = "proposal"
    else:
        places = np.array([event.step for event in run.events]) * run.problem.sample_time
        unit = "running time, s"
    counts = Counter(event.kind for event in run.events)
    # Every run has one start, so only a restart is worth a lane.
    occurred = {kind for kind, count in counts.items() if kind != "start" or count > 1}
    lanes = [kind for kind in LANES if kind in ALWAYS_SHOWN or kind in occurred]
    figure, (left, right) = canvas.panels(2, 2, 1.7)
    for row, kind in enumerate(lanes):
        found = places[kinds == kind]
        # One mark for each pixel that has an event, so that no lone event is lost.
        found = found[np.unique(np.round(found / (places.max() or 1) * 600), return_index=True)[1]]
        left.plot(found, np.full(len(found), row), "|", color=LANES[kind][1], ms=11, mew=0.9)
        left.text(
            1.01,
            row,
            f"{counts[kind]:,}",
            va="center",
            size=8,
            transform=left.get_yaxis_transform(),
        )
    left.set_yticks(range(len(lanes)), [LANES[kind][0] for kind in lanes])
    left.set(ylim=(len(lanes) - 0.4, -0.6), xlabel=unit, title="Events")
    alphas = np.array([event.alpha for event in run.events])
    for kind in ("proposal", "backtrack", "refused"):
        found = np.flatnonzero(kinds == kind)
        found = found[canvas.thinned(alphas[found], 600)]
        if len(found):
            name, colour = LANES[kind]
            marker = "." if kind == "proposal" else "x"
            right.plot(places[found], alphas[found], marker, color=colour, ms=4, label=name)
    right.set(ylim=(-0.05, 1.08), xlim=left.get_xlim(), xlabel=unit)
    right.set_title("α, the share of the full step")
    caption = (
        "The supervisor refuses a proposal that is unsafe or predicted to cost more. One that is "
        "not feasible in the plant's present state is held back, and returns with a smaller α."
    )
    if not run.problem.cost.is_quadratic:
        caption += " The true cost is not predicted: a step is tried, and then kept or taken back."
    return ReportSection("Timeline", caption, canvas.legend(figure))
