"""Figures of what the plant did: its signals within their limits, and its cost."""

import math

import numpy as np
from matplotlib.axes import Axes

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.report import canvas
from safe_rlmpc_ros.report.canvas import ReportSection
from safe_rlmpc_ros.report.findings import Findings, early_and_even
from safe_rlmpc_ros.report.run import Run

MAX_PANELS = 17
LEVEL_COLOURS = (canvas.ORANGE, canvas.GREY, canvas.PINK)


def signal_ranges(run: Run) -> tuple[Array, Array]:
    """Return the least and the greatest value of each state, then of each input."""
    return (
        np.concatenate([run.judged.min(axis=0), run.inputs.min(axis=0)]),
        np.concatenate([run.judged.max(axis=0), run.inputs.max(axis=0)]),
    )


def by_interest(run: Run) -> Array:
    """Order the states and inputs: nearest to a limit first, then those that moved most."""
    system = run.problem.system
    scale = np.concatenate([system.scale[: system.measured], system.scale[system.nx :]])
    lower, upper = run.problem.limits.box
    least, most = signal_ranges(run)
    room = np.minimum(upper - most, least - lower) / scale
    return np.lexsort([(least - most) / scale, np.minimum(room, 0.5)])


def trajectories(findings: Findings) -> ReportSection:
    """Draw each signal with its limits and its reference, and the least margin to any limit."""
    run = findings.run
    problem = findings.problem
    names = problem.states + problem.inputs
    n = len(problem.states)
    shown = np.sort(by_interest(run)[:MAX_PANELS])
    lower, upper = run.problem.limits.box
    # With no reference, one state may ride its limit more closely than its own panel shows.
    has_close_up = n == 1 and findings.family.steering is None and math.isfinite(upper[0])
    count = len(shown) + 1 + has_close_up
    figure, axes = canvas.panels(count, 2 if count <= 6 else 3, 1.7 if count <= 6 else 1.1)
    time, levels = _levels(findings)
    for panel, index in zip(axes, shown, strict=False):
        values = run.judged[:, index] if index < n else run.inputs[:, index - n]
        if index < n:
            _draw_beside_state(panel, run, index)
        canvas.line(panel, run.time, values, canvas.BLUE if index < n else canvas.GREEN, lw=0.8)
        panel.set_title(canvas.label(names[index]))
        for (name, first), colour in zip(levels[0].items(), LEVEL_COLOURS, strict=False):
            if index in first:
                steps = [each[name][index] for each in levels]
                panel.step(time, steps, color=colour, where="post", lw=2, zorder=1.8, label=name)
        _draw_limits(panel, lower[index], upper[index])
    if has_close_up:
        canvas.line(axes[-2], run.time, run.states[:, 0], lw=0.8)
        depth = max(3 * abs(upper[0] - np.median(run.states[-20:, 0])), np.ptp(run.states) / 200)
        if depth > 0:
            axes[-2].set_ylim(upper[0] - 2 * depth, upper[0] + depth / 4)
        axes[-2].axhline(upper[0], color=canvas.RED, ls="--")
        axes[-2].set_title(f"{canvas.label(names[0])}, close to its limit")
    _draw_margin(axes[-1], findings)
    for panel in axes[-min(count, 2 if count <= 6 else 3) :]:
        panel.set_xlabel("running time, s")
    caption = "States are blue and inputs green. A limit far from the signal is outside its panel."
    if run.truth is not None:
        caption += " The states are the simulated plant's true ones."
    elif problem.sensors:
        caption += " A state with a sensor is its measurement, and any other is the estimate."
    if run.targets is None and _starts_abruptly(run):
        knee = 10.0 ** np.ceil(np.log10(10 * problem.sample_time))
        caption += f" To show the start, time is logarithmic after {knee:g} s."
        for panel in axes:
            panel.set_xscale("symlog", linthresh=knee)
            panel.xaxis.set_major_formatter("{x:g}")
            panel.set_xlim(-0.03 * knee, run.time[-1])
            panel.minorticks_off()
    if len(shown) < len(names):
        caption += f" These are the {len(shown)} of {len(names)} signals that came nearest to a"
        caption += " limit or moved most; the table at the end has all."
    caption += " The margin is the least distance to any limit, as a share of that limit's scale,"
    caption += " which is half its range where it has two sides."
    return ReportSection("Trajectories and limits", caption, canvas.legend(figure))


def batch_costs(run: Run) -> tuple[int, Array, Array]:
    """Return a batch's length, and each whole batch's mean and total discounted stage cost."""
    batch = run.problem.learning.batch
    # A batch of one sample is just the stage cost, which says little about J.
    size = min(batch if batch > 1 else 20, run.steps)
    costs = np.interp(run.time, run.time[np.isfinite(run.cost)], run.readings)
    batches = costs[: run.steps // size * size].reshape(-1, size)
    return size, batches.mean(axis=1), batches @ run.problem.cost.discount ** np.arange(size)


def cost(findings: Findings) -> ReportSection:
    """Draw the cost of each batch, with the range that all later batches stay within."""
    run = findings.run
    size, means, totals = batch_costs(run)
    batches = np.arange(1, len(means) + 1)
    figure, (left, right) = canvas.panels(2, 2, 2.1)
    canvas.line(left, batches, means)
    baseline = run.summary_value("baseline_cost")
    if baseline is not None:
        left.axhline(baseline, color=canvas.GREY, ls=":", label="final cost without learning")
    canvas.line(right, batches, totals)
    for extreme in (np.maximum, np.minimum):
        envelope = extreme.accumulate(totals[::-1])[::-1]
        canvas.line(right, batches, envelope, canvas.INK, ls="--", lw=0.7, label="later extremes")
    for panel, values, title in (
        (left, means, "Mean stage cost"),
        (right, totals, "J, the discounted cost"),
    ):
        panel.set(title=title, xlabel="batch")
        canvas.log_if_wide(panel, values)
    caption = f"A batch is {size} steps, and J is the sum of its stage costs, discounted by "
    caption += f"{run.problem.cost.discount:g} a step."
    if run.is_offline:
        caption += " This is the logged controller's cost, not that of the learned parameters."
    return ReportSection("Cost", caption, canvas.legend(figure))


def _draw_beside_state(panel: Axes, run: Run, index: int) -> None:
    """Draw what the schedule asked of a state, and what the controller knew of it."""
    if run.targets is not None and np.isfinite(run.targets[:, index]).any():
        asked = run.targets[:, index]
        canvas.line(panel, run.time, asked, canvas.ORANGE, lw=2, zorder=1.8, label="asked for")
    if run.truth is not None:
        name = "measured or estimated"
        canvas.line(panel, run.time, run.states[:, index], canvas.SKY, lw=0.6, label=name)


def _levels(findings: Findings) -> tuple[Array, list[dict[str, dict[int, float]]]]:
    """Return the times at which parameters change, and the last, with the family's levels there."""
    run = findings.run
    rows = np.flatnonzero((np.diff(run.active, prepend=-1) != 0) & (run.active >= 0))
    # Beside a schedule's own targets, θ's reference would only confuse.
    if run.is_offline or run.targets is not None or not len(rows):
        return run.time[:0], [{}]
    rows = rows[early_and_even(len(rows), 400)]
    levels = [findings.family.drawing.levels(run.parameters(i)) for i in run.active[rows]]
    return run.time[np.append(rows, -1)], [*levels, levels[-1]]


def _starts_abruptly(run: Run) -> bool:
    """Say whether a state does most of its moving in a sliver at the start of a long run."""
    head = run.steps // 40
    return head >= 10 and bool(
        (np.ptp(run.states[:head], axis=0) > 10 * np.ptp(run.states[head:], axis=0)).any()
    )


def _draw_limits(panel: Axes, lower: float, upper: float) -> None:
    low, high = panel.get_ylim()
    for limit in (lower, upper):
        if low - 1.5 * (high - low) <= limit <= high + 1.5 * (high - low):
            panel.axhline(limit, color=canvas.RED, ls="--", label="limit")
    panel.autoscale(axis="y")


def _draw_margin(panel: Axes, findings: Findings) -> None:
    run = findings.run
    canvas.line(panel, run.time, run.margin, canvas.GREY, lw=0.8)
    panel.axhline(0, color=canvas.RED, ls="--", label="limit")
    panel.set_title("Margin")
    recoveries = np.flatnonzero(run.in_mode("recovery"))
    for ticks, name, colour, marker in (
        (recoveries, "recovery", canvas.PINK, "."),
        (findings.violations, "violation", canvas.RED, "x"),
    ):
        ticks = ticks[canvas.thinned(run.margin[ticks], 200)]
        if len(ticks):
            panel.plot(run.time[ticks], run.margin[ticks], marker, color=colour, ms=4, label=name)
