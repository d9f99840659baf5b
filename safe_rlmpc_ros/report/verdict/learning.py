"""Statements on what learning did."""

import numpy as np

from safe_rlmpc_ros.report.findings import Findings
from safe_rlmpc_ros.report.verdict.statement import GOOD, NEUTRAL, WARNING, Statement
from safe_rlmpc_ros.text import counted, percent

# A change in the mean cost below this share is not called one.
SAME_COST = 0.001
# The same with a schedule, whose own ups and downs say nothing about chance.
SAME_COST_WITH_SCHEDULE = 0.01


def on_cost(findings: Findings) -> Statement:
    """Compare the final cost with that of a run without learning, or else with the first."""
    run = findings.run
    if not len(run.readings):
        return Statement("Cost", NEUTRAL, "No cost was measured.")
    if run.is_offline:
        text = f"The logged controller's mean stage cost is {run.readings.mean():.4g}."
        before, after = (
            run.summary_value("expected_cost_before"),
            run.summary_value("expected_cost_after"),
        )
        if before is not None and after is not None:
            text += f" The model predicts {before:.4g} for the first parameters, and {after:.4g}"
            text += " for the learned ones."
        return Statement("Cost", NEUTRAL, text)
    final = findings.final_readings
    first, last = run.readings[: run.problem.learning.batch].mean(), final.mean()
    text = f"The mean stage cost of the last {counted(len(final), 'step')} is {last:.5g}"
    baseline = run.summary_value("baseline_cost")
    if baseline is None:
        return Statement("Cost", NEUTRAL, f"{text}, against {first:.5g} in the first batch.")
    text += f", against {baseline:.5g} in a simulation without learning."
    # The two means may cover different stretches of noise, so a small gap can be chance.
    parts = np.array_split(final, min(len(final), 10))
    chance = 3 * np.std([part.mean() for part in parts]) / np.sqrt(len(parts))
    is_scheduled = run.targets is not None
    if is_scheduled:
        chance = SAME_COST_WITH_SCHEDULE * baseline
    is_comparable = (
        run.events_of("switch") and (is_scheduled or not run.events_of("target")) and baseline > 0
    )
    if not is_comparable or abs(last - baseline) <= max(SAME_COST * baseline, chance):
        return Statement("Cost", NEUTRAL, text)
    return Statement("Cost", GOOD if last < baseline else WARNING, text)


def on_updates(findings: Findings) -> Statement:
    """Count the proposals by what became of them."""
    run = findings.run
    proposed, held, refused, switched = (
        len(run.events_of(kind)) for kind in ("proposal", "backtrack", "refused", "switch")
    )
    if not proposed and not switched:
        return Statement("Updates", NEUTRAL, "None was proposed, so the first parameters remain.")
    text = f"Of {counted(proposed, 'proposal')}, {switched:,} took effect, {held:,} had to be "
    text += f"shortened, and the supervisor refused {refused:,}."
    if not run.problem.cost.is_quadratic:
        kept, taken_back = len(run.events_of("kept")), len(run.events_of("taken_back"))
        text += f" Of the steps that were tried on the true cost, it kept {kept:,}"
        text += f" and took back {taken_back:,}."
    return Statement("Updates", NEUTRAL, text)


def on_unknowns(findings: Findings) -> list[Statement]:
    """Give each unknown's last range, if the model has any."""
    first, last = findings.run.parameters(0), findings.run.parameters(-1)
    before, parts = findings.family.unknowns(first), []
    for name, (low, high) in findings.family.unknowns(last).items():
        parts.append(f"{name} is within {low:.5g} to {high:.5g}")
        if width := before[name][1] - before[name][0]:
            parts[-1] += f", {percent((high - low) / width)} of its width at the start"
    text = f"{'; '.join(parts)}."
    if reopenings := max(last.epoch - first.epoch, 0):
        text += f" The plant contradicted the ranges {counted(reopenings, 'time')}, and they"
        text += " reopened. The guarantee lapses at such a change, unless that unknown is marked"
        text += " with changes: true."
    return [Statement("Unknowns", WARNING if reopenings else NEUTRAL, text)] if parts else []
