"""Statements on what learning did."""

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.report.findings import Findings
from safe_rlmpc_ros.report.verdict.statement import GOOD, NEUTRAL, WARNING, Statement
from safe_rlmpc_ros.text import counted, percent

# A change in the mean cost below this share is not called one.
SAME_COST = 0.001
# The same with a schedule, whose own ups and downs say nothing about chance.
SAME_COST_WITH_SCHEDULE = 0.01
# Figures that differ by more than this share are never summed up as no change.
SIMILAR_COST = 0.05


def on_cost(findings: Findings) -> Statement:
    """Compare the final cost with that of a run without learning, or else with the first."""
    run = findings.run
    if not len(run.readings):
        return Statement("Cost", NEUTRAL, "No cost was measured.")
    if run.is_offline:
        text = f"The logged controller's mean stage cost is {run.readings.mean():.4g}."
        before = run.summary_value("expected_cost_before")
        after = run.summary_value("expected_cost_after")
        if before is not None and after is not None:
            text += f" The model predicts {before:.4g} for the first parameters, and {after:.4g}"
            text += " for the learned ones."
        return Statement("Cost", NEUTRAL, text)
    final = findings.final_readings
    first = run.readings[: run.problem.learning.batch].mean()
    last = final.mean()
    text = f"The mean stage cost of the last {counted(len(final), 'step')} is {last:.5g}"
    baseline = run.summary_value("baseline_cost")
    if baseline is None:
        return Statement("Cost", NEUTRAL, f"{text}, against {first:.5g} in the first batch.")
    text += f", against {baseline:.5g} in a simulation without learning."
    # The two means may cover different stretches of noise, so a small gap can be chance.
    chance = 3 * _standard_error(final)
    is_scheduled = run.targets is not None
    if is_scheduled:
        chance = SAME_COST_WITH_SCHEDULE * baseline
    is_comparable = (
        run.events_of("switch") and (is_scheduled or not run.events_of("target")) and baseline > 0
    )
    # A filter does not pursue the cost, which then says nothing about learning.
    is_comparable = is_comparable and not run.is_filtered.all()
    if not is_comparable or abs(last - baseline) <= max(SAME_COST * baseline, chance):
        return Statement("Cost", NEUTRAL, text)
    return Statement("Cost", GOOD if last < baseline else WARNING, text)


def cost_headline(findings: Findings) -> list[str]:
    """Return a sentence on what learning did to the cost, if there is a run without it."""
    run = findings.run
    baseline = run.summary_value("baseline_cost")
    if baseline is None or not (len(run.readings) and run.events_of("switch")):
        return []
    if run.is_filtered.all():
        return []
    last = findings.final_readings.mean()
    if on_cost(findings).grade != NEUTRAL:
        verb = "raised" if last > baseline else "lowered"
        return [f"Learning {verb} the cost by {percent(abs(last / baseline - 1))}."]
    if abs(last - baseline) <= SIMILAR_COST * abs(baseline):
        return ["Learning made no clear change to the cost."]
    figures = f"The cost was {last:.3g} with learning and {baseline:.3g} without"
    if run.targets is None and run.events_of("target"):
        return [f"{figures}, but the two runs had different targets."]
    return [f"{figures}, which may be chance." if baseline > 0 else f"{figures}."]


def _standard_error(readings: Array) -> float:
    """Return that of the mean, from the means of ten parts.

    Their second differences leave out a trend, such as that of a move, which is no chance.
    """
    means = np.array([part.mean() for part in np.array_split(readings, min(len(readings), 10))])
    spread = means.std()
    if len(means) > 2:
        spread = min(spread, np.sqrt((np.diff(means, 2) ** 2).mean() / 6))
    return float(spread / np.sqrt(len(means)))


def on_updates(findings: Findings) -> Statement:
    """Count the proposals by what became of them."""
    run = findings.run
    proposed = len(run.events_of("proposal"))
    held = len(run.events_of("backtrack"))
    refused = len(run.events_of("refused"))
    switched = len(run.events_of("switch"))
    if not proposed and not switched:
        return Statement("Updates", NEUTRAL, "None was proposed, so the first parameters remain.")
    text = f"Of {counted(proposed, 'proposal')}, {switched:,} took effect, {held:,} had to be "
    text += f"shortened, and the supervisor refused {refused:,}."
    if not run.problem.cost.is_quadratic:
        kept = len(run.events_of("kept"))
        taken_back = len(run.events_of("taken_back"))
        text += f" Of the steps that were tried on the true cost, it kept {kept:,}"
        text += f" and took back {taken_back:,}."
    return Statement("Updates", NEUTRAL, text)


def on_unknowns(findings: Findings) -> list[Statement]:
    """Give each unknown's last range, if the model has any."""
    first = findings.run.parameters(0)
    last = findings.run.parameters(-1)
    before = findings.family.learning.unknowns(first)
    parts = []
    for name, (low, high) in findings.family.learning.unknowns(last).items():
        parts.append(f"{name} is within {low:.5g} to {high:.5g}")
        width = before[name][1] - before[name][0]
        if width:
            parts[-1] += f", {percent((high - low) / width)} of its width at the start"
    text = f"{'; '.join(parts)}."
    reopenings = max(last.epoch - first.epoch, 0)
    if reopenings:
        text += f" The plant contradicted the ranges {counted(reopenings, 'time')}, and they"
        text += " reopened. The guarantee lapses at such a change, unless that unknown is marked"
        text += " with changes: true."
    return [Statement("Unknowns", WARNING if reopenings else NEUTRAL, text)] if parts else []
