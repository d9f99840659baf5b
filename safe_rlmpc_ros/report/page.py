"""The page: the verdict, then the figures, then tables. It loads nothing and runs nothing."""

import base64
import re
from collections import Counter
from collections.abc import Callable, Iterable
from html import escape

import numpy as np

from safe_rlmpc_ros.errors import ParameterError, SetError
from safe_rlmpc_ros.mpc.family import family_of
from safe_rlmpc_ros.problem.obstacles import obstacle_plane
from safe_rlmpc_ros.report import canvas, verdict
from safe_rlmpc_ros.report.canvas import ReportSection
from safe_rlmpc_ros.report.findings import Findings
from safe_rlmpc_ros.report.plots import (
    learning,
    model,
    noise,
    path,
    safety_filter,
    scene,
    sets,
    signals,
    stability,
)
from safe_rlmpc_ros.report.run import Run
from safe_rlmpc_ros.report.verdict.statement import BAD, GOOD, NEUTRAL, WARNING
from safe_rlmpc_ros.text import counted

# Each grade has a sign of its own, so that colour is never the only cue.
SIGNS = {GOOD: "✓", NEUTRAL: "•", WARNING: "!", BAD: "✗"}
MAX_CAUSES = 8
# It returns `None` if it finds that it does not apply.
Plot = Callable[[Findings], ReportSection | None]
STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1f2933; background: #fff;
       max-width: 1040px; margin: 2rem auto; padding: 0 1.2rem; overflow-wrap: anywhere }
h1 { font-size: 1.7rem; margin: 0 }
h2 { font-size: 1.15rem; margin: 2rem 0 .2rem; padding-top: 1rem; border-top: 1px solid #e4e7eb }
p { margin: .2rem 0 .5rem; color: #52606d }
img { width: 100%; height: auto }
section { break-inside: avoid }
nav { margin-top: 1rem } nav a { color: #0072b2; margin-right: 1.2rem; text-decoration: none }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums }
th, td { text-align: left; vertical-align: top; padding: .35rem .6rem }
tr + tr { border-top: 1px solid #edf0f3 }
.findings th { white-space: nowrap } .findings td { white-space: pre-wrap }
.findings td:first-child { color: var(--grade); font-weight: 700 }
.verdict { font-size: 1.2rem; font-weight: 600; color: inherit; margin: 1.2rem 0 .8rem;
           padding: .8rem 1rem; border-left: 5px solid var(--grade); background: var(--wash) }
.good { --grade: #00805d; --wash: #e8f6f1 } .neutral { --grade: #7b8794; --wash: #f1f3f5 }
.warning { --grade: #b87900; --wash: #fdf4e0 } .bad { --grade: #c43d00; --wash: #fdece4 }
"""


def page(run: Run) -> str:
    """Return the report as HTML."""
    findings = Findings(run)
    problem = run.problem
    headline = verdict.headline(findings)
    rows = [
        f'<tr class="{each.grade}"><td>{SIGNS[each.grade]}</td><th>{escape(each.topic)}</th>'
        f"<td>{escape(each.text)}</td></tr>"
        for each in verdict.statements(findings)
    ]
    with canvas.styled():
        sections = dict(filter(None, (_as_html(draw, findings) for draw in plots_for(run))))
    if run.events_of("refused"):
        sections["Refusals"] = _refusals(run)
    if run.steps:
        sections["Signals"] = _signal_table(run)
    links = [f'<a href="#s{i}">{escape(title)}</a>' for i, title in enumerate(sections)]
    parts = [
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(problem.name)}: report</title><style>{STYLE}</style></head><body>",
        f"<h1>{escape(problem.name)}</h1><p>{escape(_setting(run))}</p>",
        f'<p class="verdict {headline.grade}">{escape(headline.text)}</p>',
        '<table class="findings">',
        *rows,
        f"</table><nav>{' '.join(links)}</nav>",
        *(
            f'<section id="s{i}"><h2>{escape(title)}</h2>{content}</section>'
            for i, (title, content) in enumerate(sections.items())
        ),
        "</body></html>\n",
    ]
    return "\n".join(parts)


def plots_for(run: Run) -> list[Plot]:
    """Return the figures that apply to a run, in the page's order."""
    has_rows = run.steps > 0
    has_parameters = bool(run.updates)
    family = family_of(run.problem)
    has_invariant_sets = family.stability is not None
    has_promises = run.steps > 1 and not run.is_offline and has_invariant_sets
    has_clearance = run.scene is not None and not np.isnan(run.scene.judged).all()
    wanted = (
        (scene.scene, has_clearance and run.problem.body is not None),
        (scene.clearance, has_clearance),
        (signals.trajectories, has_rows),
        (path.path, has_rows and obstacle_plane(run.problem.system) is not None),
        (safety_filter.safety_filter, run.desired is not None),
        (signals.cost, len(run.readings) > 0),
        (
            model.unknowns,
            has_parameters and bool(family.learning.unknowns(run.parameters(-1))),
        ),
        (model.tube, has_parameters and has_rows and not has_invariant_sets),
        (sets.invariant_sets, has_parameters and has_invariant_sets),
        (noise.noise, has_parameters),
        (learning.parameters, has_parameters and bool(family.drawing.titles)),
        (stability.lyapunov, has_parameters and has_promises),
        (learning.timeline, len(run.events) > 1),
    )
    return [draw for draw, is_wanted in wanted if is_wanted]


def _as_html(draw: Plot, findings: Findings) -> tuple[str, str] | None:
    """Return a title and its HTML. A set that cannot be computed does not cost the whole page."""
    try:
        section = draw(findings)
    except (SetError, ParameterError) as error:
        section = ReportSection(draw.__name__.replace("_", " ").capitalize(), f"Not drawn: {error}")
    if section is None:
        return None
    content = f"<p>{escape(section.caption)}</p>"
    if section.figure is not None:
        data = base64.b64encode(canvas.as_svg(section.figure)).decode("ascii")
        content += f'<img alt="{escape(section.title)}" src="data:image/svg+xml;base64,{data}">'
    return section.title, content


def _setting(run: Run) -> str:
    problem = run.problem
    parts = [
        counted(len(problem.states), "state"),
        counted(len(problem.inputs), "input"),
        f"sample time {problem.sample_time:g} s",
        f"{problem.mpc.kind} MPC",
        f"fingerprint {problem.fingerprint}",
    ]
    if problem.delay:
        parts.insert(3, f"delay of {counted(problem.delay, 'sample')}")
    if problem.sensors:
        parts.insert(1, counted(len(problem.sensors), "sensor"))
    return " · ".join(parts)


def _table(header: Iterable[str], rows: Iterable[Iterable[str]]) -> str:
    lines = ["".join(f"<th>{escape(cell)}</th>" for cell in header)]
    lines += ["".join(f"<td>{escape(cell)}</td>" for cell in row) for row in rows]
    return "<table>" + "\n".join(f"<tr>{line}</tr>" for line in lines) + "</table>"


def _refusals(run: Run) -> str:
    """List the causes, counting those that differ only in their numbers as one."""
    causes = [
        (re.sub(r"[-+.e\d]*\d", "", event.note), event.note) for event in run.events_of("refused")
    ]
    latest = dict(causes)
    counts = Counter(kind for kind, _ in causes)
    rows = [(f"{number:,}", latest[kind]) for kind, number in counts.most_common(MAX_CAUSES)]
    return _table(("Times", "Cause, as last given"), rows)


def _signal_table(run: Run) -> str:
    lower, upper = run.problem.limits.box
    least, most = signals.signal_ranges(run)
    last = np.concatenate([run.judged[-1], run.inputs[-1]])
    rows = [
        (name, *(f"{value:.5g}" if np.isfinite(value) else "none" for value in values))
        for name, *values in zip(
            run.problem.states + run.problem.inputs, lower, least, most, upper, last, strict=True
        )
    ]
    return _table(("Signal", "Lower limit", "Least", "Greatest", "Upper limit", "Last"), rows)
