"""The verdict on a run, in plain words."""

from safe_rlmpc_ros.report.findings import Findings
from safe_rlmpc_ros.report.verdict.learning import on_cost, on_unknowns, on_updates
from safe_rlmpc_ros.report.verdict.safety import on_filter, on_limits, on_noise
from safe_rlmpc_ros.report.verdict.stability import on_convergence, on_decrease, on_iss, on_joint
from safe_rlmpc_ros.report.verdict.statement import BAD, GOOD, NEUTRAL, WARNING, Statement
from safe_rlmpc_ros.text import counted, percent


def headline(findings: Findings) -> Statement:
    """Return the whole verdict in a sentence or two."""
    run, broken = findings.run, len(findings.violations)
    if not run.steps:
        return Statement("Verdict", WARNING, "No sample was recorded, so there is no verdict.")
    if run.is_offline:
        text = f"Learned offline from {counted(run.steps, 'logged sample')}. The result has not"
        return Statement("Verdict", NEUTRAL, text + " driven the plant yet.")
    if broken:
        return Statement(
            "Verdict", BAD, f"A limit was broken at {broken:,} of {counted(run.steps, 'step')}."
        )
    text, grade = f"Every limit held for {counted(run.steps, 'step')}", GOOD
    if run.in_mode("recovery")[-1]:
        return Statement("Verdict", BAD, text + ", but the run ended outside the feasible set.")
    if run.breach.any() or run.in_mode("recovery").any():
        text, grade = text + ", though not always under the guarantee", WARNING
    elif findings.has_v_hat and len(findings.decrease.failures):
        text, grade = text + ", but V-hat did not always fall as promised", WARNING
    cost, baseline = on_cost(findings), run.summary_value("baseline_cost")
    if baseline and cost.grade != NEUTRAL:
        change = findings.final_readings.mean() / baseline - 1
        verb = "raised" if change > 0 else "lowered"
        text += f". Learning {verb} the cost by {percent(abs(change))}"
    elif baseline is not None and run.events_of("switch"):
        text += ". Learning made no clear change to the cost"
    return Statement("Verdict", WARNING if cost.grade == WARNING else grade, text + ".")


def statements(findings: Findings) -> list[Statement]:
    """Return the findings behind the headline."""
    run = findings.run
    if not run.steps:
        return []
    found = [on_limits(findings), on_cost(findings), on_updates(findings), on_noise(findings)]
    if run.desired is not None:
        found.insert(1, on_filter(findings))
    # Convergence is towards one target, which a schedule or a filter does not have.
    has_one_target = run.targets is None and run.desired is None
    if findings.has_v_hat:
        found.append(on_decrease(findings))
    if findings.has_v_hat and has_one_target:
        found += [on_joint(findings), on_iss(findings)]
    if run.updates and findings.family.learns_model:
        found += on_unknowns(findings)
    elif run.updates and has_one_target and not run.is_offline:
        found.append(on_convergence(findings))
    if lost := run.summary_value("ticks_lost"):
        text = f"{counted(int(lost), 'tick')} never reached the recorder, and are not judged here."
        found.append(Statement("Record", WARNING, text))
    return found
