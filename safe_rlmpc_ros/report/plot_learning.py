"""Figures of what learning did: parameters, TD error, Lyapunov functions, and the timeline."""

import numpy as np
from matplotlib.axes import Axes

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.mpc.parameters import OPTIONAL
from safe_rlmpc_ros.report import canvas
from safe_rlmpc_ros.report.canvas import Exhibit
from safe_rlmpc_ros.report.findings import Findings, spread_over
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
_CYCLE = (canvas.BLUE, canvas.ORANGE, canvas.GREEN, canvas.PINK, canvas.SKY, canvas.GREY)


def td_errors(run: Run) -> Array:
    """Return the TD error of each proposal that reports one."""
    errors = np.array([event.td_error for event in run.of("proposal")])
    return errors[np.isfinite(errors)]


def parameters(findings: Findings) -> Exhibit:
    """Draw each part of θ that changed, and the TD error."""
    run, updates = findings.run, findings.sampled
    records = [run.parameters(update).as_dict() for update in updates]
    geometry, histories = findings.family.geometry, {}
    titles = geometry.titles | {name: name for name in records[0] if name not in geometry.titles}
    if run.problem.cost.is_quadratic:
        titles = {name: title for name, title in titles.items() if name not in OPTIONAL}
    for name in titles:
        if len({np.shape(record[name]) for record in records}) == 1:
            histories[name] = np.array([np.ravel(record[name]) for record in records])
    size = {name: np.abs(values).max() for name, values in histories.items()} | geometry.sizes
    moved = [
        n for n, values in histories.items() if (np.ptp(values, axis=0) > 1e-9 * size[n]).any()
    ]
    errors = td_errors(run)
    if not moved and not len(errors):
        return Exhibit("Parameters", "The parameters did not change.")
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
    if still := [symbols[name] for name in histories if name not in moved]:
        caption += f" These did not change: {', '.join(still)}."
    if parts := [symbols[name] for name in moved if name in run.parameters(0).value_only]:
        caption += f" These shape the value and not the policy: {', '.join(parts)}."
    if len(errors):
        canvas.line(axes[-1], np.arange(1, len(errors) + 1), errors, canvas.INK)
        axes[-1].set(title="TD error", xlabel="proposal")
        canvas.log_if_wide(axes[-1], np.abs(errors))
        caption += (
            f" The TD error goes from {errors[0]:.3g} in the first batch to {errors[-1]:.3g}."
        )
    return Exhibit("Parameters and TD error" if len(errors) else "Parameters", caption, figure)


def lyapunov(findings: Findings) -> Exhibit:
    """Draw V-hat, W, |θ - θ*| and the distance from the minimal set."""
    run = findings.run
    figure, axes = canvas.panels(4 if findings.has_v_hat else 2, 2, 1.7)
    caption = "This kind of MPC has no V-hat. "
    if findings.has_v_hat:
        _draw_v_hat(findings, axes[0], axes[1])
        caption = (
            "V-hat is the plan's cost above that of the feedback alone. Between switches it falls "
            "at least to the value that the previous plan promised. A switch may raise it, which "
            "W weighs against the progress of θ; while V-hat is zero, W is free to rise. "
        )
    canvas.line(axes[-2], run.time, findings.distance)
    axes[-2].set_title("|θ − θ*|")
    canvas.line(axes[-1], run.time, findings.outside, canvas.ORANGE)
    axes[-1].set_title("Distance from the minimal set")
    if not np.nan_to_num(findings.outside).any():
        axes[-1].set_ylim(-0.05, 1)
    for panel in axes:
        panel.set_xlabel("running time, s")
    caption += "θ* is the mean of θ over the last third of the run. The distance counts each state"
    caption += " in its own scale."
    if run.problem.learning.exploration:
        caption += " Exploration can push the state out of the minimal set."
    if np.isnan(findings.outside).any():
        caption += " It has gaps, since the minimal set is computed for only some of the updates."
    return Exhibit("Stability", caption, canvas.legend(figure))


def timeline(findings: Findings) -> Exhibit:
    """Draw each proposal, refusal and switch, and the share of its full step that each took."""
    run = findings.run
    kinds = np.array([event.kind for event in run.events])
    # Later passes over a log add events but no rows, so those are placed by their order.
    if run.is_offline:
        places, unit = np.cumsum(kinds == "proposal"), "proposal"
    else:
        places = np.array([event.step for event in run.events]) * run.problem.sample_time
        unit = "running time, s"
    lanes = [
        kind
        for kind in LANES
        if kind in list(LANES)[:4] or (kinds == kind).sum() > (kind == "start")
    ]
    figure, (left, right) = canvas.panels(2, 2, 1.7)
    for row, kind in enumerate(lanes):
        found = places[kinds == kind]
        # One mark for each pixel that has an event, so that no lone event is lost.
        found = found[np.unique(np.round(found / (places.max() or 1) * 600), return_index=True)[1]]
        left.plot(found, np.full(len(found), row), "|", color=LANES[kind][1], ms=11, mew=0.9)
        left.text(
            1.01,
            row,
            f"{(kinds == kind).sum():,}",
            va="center",
            size=8,
            transform=left.get_yaxis_transform(),
        )
    left.set_yticks(range(len(lanes)), [LANES[kind][0] for kind in lanes])
    left.set(ylim=(len(lanes) - 0.4, -0.6), xlabel=unit, title="Events")
    alphas = np.array([event.alpha for event in run.events])
    for kind in ("proposal", "backtrack", "refused"):
        found = np.flatnonzero(kinds == kind)
        if len(found := found[canvas.thinned(alphas[found], 600)]):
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
    return Exhibit("Timeline", caption, canvas.legend(figure))


def _draw_v_hat(findings: Findings, left: Axes, right: Axes) -> None:
    run, joint = findings.run, findings.joint
    # V-hat is zero for good after a short while, so show only the stretch where it is not.
    last = np.flatnonzero(run.v_hat > 0).max(initial=0)
    shown = slice(int(1.15 * last) + 10)
    time, v_hat = run.time[shown], run.v_hat[shown]
    canvas.line(left, time, v_hat, marker="." if len(time) < 150 else "", label="V-hat")
    promised = np.flatnonzero(
        (findings.steady & np.isfinite(run.v_hat_bound) & (run.v_hat_bound > 0))[shown]
    )
    if len(promised := promised[canvas.thinned(run.v_hat_bound[promised], 300)]):
        left.plot(
            time[promised], run.v_hat_bound[promised], "_", color=canvas.GREY, label="promised"
        )
    jumps = np.flatnonzero((findings.switches & (run.v_hat > 0) & np.isfinite(run.v_hat))[shown])
    if len(jumps := jumps[spread_over(len(jumps), 300)]):
        left.plot(time[jumps], v_hat[jumps], "^", color=canvas.GREEN, ms=4, label="at a switch")
    left.set_title("V-hat, which is zero after this" if len(time) < run.steps else "V-hat")
    w = run.v_hat + joint.least * findings.distance
    extent = slice(None) if joint.least > 0 else shown
    canvas.line(right, run.time[extent], w[extent], canvas.INK)
    right.set_title(f"W = V-hat + ζ |θ − θ*|, with ζ = {joint.least:.3g}")
    for panel, values, ticks in (
        (left, run.v_hat, findings.decrease.failures),
        (right, w, joint.failures),
    ):
        if len(ticks := ticks[spread_over(len(ticks), 200)]):
            panel.plot(run.time[ticks], values[ticks], "x", color=canvas.RED, label="rise")
        if not values[np.isfinite(values)].any():
            panel.set_ylim(-0.05, 1)
