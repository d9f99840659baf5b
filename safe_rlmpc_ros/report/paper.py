"""What Gros and Zanon report in their section 7, beside what our runs of it measure."""

from pathlib import Path

import numpy as np

from safe_rlmpc_ros.mpc.parameters import Parameters
from safe_rlmpc_ros.mpc.projection.mpc import ProjectionMpc
from safe_rlmpc_ros.report import canvas
from safe_rlmpc_ros.report.findings import Findings
from safe_rlmpc_ros.report.plots.learning import td_errors
from safe_rlmpc_ros.report.plots.sets import draw_plane
from safe_rlmpc_ros.report.plots.signals import batch_costs
from safe_rlmpc_ros.report.run import Run

# What is compared, the paper's value, and ours.
Row = tuple[str, str, str]
# K counts as having arrived within this share of its last value.
ARRIVED = 1e-3


def scalar_rows(backtracking: Run, constrained: Run, first_step: Parameters) -> list[Row]:
    """Compare section 7.1. `first_step` is the first proposal, before any backtracking."""
    problem = backtracking.problem
    first, last = (ProjectionMpc(problem, backtracking.parameters(i)) for i in (0, -1))
    is_feasible = last.solve(backtracking.states[0]).feasible
    held = np.count_nonzero(backtracking.version == 0)
    rows = [
        ("K, a_s after one full step", "11, 0.9", _gains(ProjectionMpc(problem, first_step))),
        ("Region of attraction, first", "[-8.9, 0.1]", "[{:.4g}, {:.4g}]".format(*first.region)),
        ("Region of attraction, last", "[-4.4, 0.1]", "[{:.4g}, {:.4g}]".format(*last.region)),
        ("The optimum can be used at s = -8", "no", "yes" if is_feasible else "no"),
        ("Backtracking: steps before the first switch", "some", str(held)),
    ]
    for name, run, pace in (
        ("Backtracking", backtracking, "fewer"),
        ("Constrained", constrained, "more"),
    ):
        mpcs = [ProjectionMpc(problem, run.parameters(i)) for i in range(len(run.updates))]
        gains = np.array([mpc.parameters.K for mpc in mpcs])
        arrival = np.flatnonzero(np.abs(gains / gains[-1] - 1) <= ARRIVED)[0]
        rows += [
            (f"{name}: last K, a_s", "11, 0.9", _gains(mpcs[-1])),
            (f"{name}: steps to reach them", pace, str(run.updates[arrival].step)),
            (f"{name}: greatest s", "at most 0.1", f"{run.states.max():.6g}"),
        ]
    return rows


def double_integrator_rows(findings: Findings) -> list[Row]:
    """Compare section 7.2."""
    run = findings.run
    decrease = findings.decrease
    zeta = findings.joint.zeta
    last = run.parameters(-1).noise_set(run.problem)
    errors = td_errors(run)
    totals = batch_costs(run)[2]
    escaped = (run.residuals[run.follows] @ last.M.T > last.m).any(axis=1)
    rises = np.count_nonzero(findings.switches[1:] & (np.diff(run.v_hat) > 0))
    settled = np.flatnonzero(run.v_hat > 0).max(initial=-1) + 1
    inside = np.flatnonzero(findings.outside > 0).max(initial=-1) + 1
    costs = f"{run.summary_value('baseline_cost'):.4g}, {findings.final_readings.mean():.4g}"
    return [
        ("Steps with a limit broken", "0", f"{len(findings.violations)} of {run.steps}"),
        (
            "Updates shortened",
            "0",
            f"{len(run.events_of('backtrack'))} of {len(run.events_of('proposal'))}",
        ),
        (
            "Updates refused",
            "0",
            f"{len(run.events_of('refused'))} of {len(run.events_of('proposal'))}",
        ),
        ("Facets of the noise set", "4", str(len(last.m))),
        ("Residuals outside the last noise set", "0", f"{escaped.sum()} of {escaped.size}"),
        ("V-hat rises between switches", "0", f"{len(decrease.failures)} of {decrease.checked}"),
        ("V-hat rises at a switch", "a few, early", f"{rises} of {findings.switches.sum()}"),
        ("V-hat is zero from step", "early", str(settled)),
        ("The state is in the minimal set from step", "early", str(inside)),
        ("ζ that keeps W from rising", "0.1 is enough", "none" if zeta is None else f"{zeta:.3g}"),
        ("TD error, first and last batch", "plot only", f"{errors[0]:.3g}, {errors[-1]:.3g}"),
        ("J, first and last batch", "plot only", f"{totals[0]:.4g}, {totals[-1]:.4g}"),
        ("Mean stage cost, without and after learning", "not given", costs),
    ]


def as_table(title: str, rows: list[Row]) -> str:
    """Return a Markdown table whose columns line up in a terminal too."""
    header = (title, "Paper", "Ours")
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = [header, ["-" * width for width in widths], *rows]
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)


def write_picture(findings: Findings, path: Path) -> None:
    """Draw the double integrator's sets before and after learning, and its cost, as one PNG."""
    with canvas.styled():
        figure, (first, last, cost) = canvas.panels(3, 3, 2.5)
        draw_plane(findings, (0, 1), first, last)
        first.set_title("Before learning")
        last.set_title(f"After {findings.run.steps:,} steps, {len(findings.violations)} violations")
        means = batch_costs(findings.run)[1]
        canvas.line(cost, np.arange(1, len(means) + 1), means)
        cost.set(title="Mean stage cost", xlabel="batch")
        canvas.legend(figure).savefig(path, dpi=100, metadata={"Software": None})


def _gains(mpc: ProjectionMpc) -> str:
    return f"{mpc.parameters.K:.4f}, {mpc.parameters.a_s:.4f}"
