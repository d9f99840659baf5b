"""The figure of the Lyapunov functions, and of the distance from the minimal set."""

import numpy as np
from matplotlib.axes import Axes

from safe_rlmpc_ros.report import canvas
from safe_rlmpc_ros.report.canvas import ReportSection
from safe_rlmpc_ros.report.findings import Findings, spread_over


def lyapunov(findings: Findings) -> ReportSection:
    """Draw V-hat, W, |θ - θ*| and the distance from the minimal set."""
    run = findings.run
    figure, axes = canvas.panels(4 if findings.has_v_hat else 2, 2, 1.7)
    caption = "This kind of MPC has no V-hat. "
    if findings.has_v_hat:
        _draw_v_hat(findings, axes[0], axes[1])
        caption = (
            f"V-hat is {findings.theory.v_hat}. Between switches it falls "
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
    return ReportSection("Stability", caption, canvas.legend(figure))


def _draw_v_hat(findings: Findings, left: Axes, right: Axes) -> None:
    run = findings.run
    joint = findings.joint
    # V-hat is zero for good after a short while, so show only the stretch where it is not.
    last = np.flatnonzero(run.v_hat > 0).max(initial=0)
    shown = slice(int(1.15 * last) + 10)
    time = run.time[shown]
    v_hat = run.v_hat[shown]
    canvas.line(left, time, v_hat, marker="." if len(time) < 150 else "", label="V-hat")
    promised = np.flatnonzero(
        (findings.steady & np.isfinite(run.v_hat_bound) & (run.v_hat_bound > 0))[shown]
    )
    promised = promised[canvas.thinned(run.v_hat_bound[promised], 300)]
    if len(promised):
        left.plot(
            time[promised], run.v_hat_bound[promised], "_", color=canvas.GREY, label="promised"
        )
    jumps = np.flatnonzero((findings.switches & (run.v_hat > 0) & np.isfinite(run.v_hat))[shown])
    jumps = jumps[spread_over(len(jumps), 300)]
    if len(jumps):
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
        ticks = ticks[spread_over(len(ticks), 200)]
        if len(ticks):
            panel.plot(run.time[ticks], values[ticks], "x", color=canvas.RED, label="rise")
        if not values[np.isfinite(values)].any():
            panel.set_ylim(-0.05, 1)
