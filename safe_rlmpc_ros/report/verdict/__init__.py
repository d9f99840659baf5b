"""The verdict on a run, in plain words."""

from safe_rlmpc_ros.mpc.policy import Mode
from safe_rlmpc_ros.report.findings import Findings
from safe_rlmpc_ros.report.run import Run
from safe_rlmpc_ros.report.verdict.learning import cost_headline, on_cost, on_unknowns, on_updates
from safe_rlmpc_ros.report.verdict.safety import on_filter, on_limits, on_noise
from safe_rlmpc_ros.report.verdict.scene import clearance_headline, on_scene, scene_headline
from safe_rlmpc_ros.report.verdict.stability import on_convergence, on_decrease, on_iss, on_joint
from safe_rlmpc_ros.report.verdict.statement import BAD, GOOD, NEUTRAL, WARNING, Statement
from safe_rlmpc_ros.report.verdict.target import on_pace, on_target
from safe_rlmpc_ros.text import counted


def headline(findings: Findings) -> Statement:
    """Return the whole verdict in a sentence or two."""
    run = findings.run
    broken = len(findings.violations)
    failure = run.summary.get("error")
    if failure:
        return Statement("Verdict", BAD, f"The run ended with an error: {failure}")
    if not run.steps:
        return Statement("Verdict", WARNING, "No sample was recorded, so there is no verdict.")
    if run.is_offline:
        text = f"Learned offline from {counted(run.steps, 'logged sample')}. The result has not"
        return Statement("Verdict", NEUTRAL, text + " driven the plant yet.")
    failures = (
        [f"A limit was broken at {broken:,} of {counted(run.steps, 'step')}."] if broken else []
    )
    against_scene = scene_headline(run)
    if against_scene is not None:
        failures.append(against_scene)
    if failures:
        return Statement("Verdict", BAD, " ".join(failures))
    text = f"Every limit held for {counted(run.steps, 'step')}"
    grade = GOOD
    if run.in_mode(Mode.RECOVERY)[-1]:
        return Statement("Verdict", BAD, text + ", but the run ended outside the feasible set.")
    if run.breach.any() or run.in_mode(Mode.RECOVERY).any():
        text = text + ", though not always under the guarantee"
        grade = WARNING
    elif findings.has_v_hat and len(findings.decrease.failures):
        text = text + ", but V-hat did not always fall as promised"
        grade = WARNING
    sentences = [text + "."]
    sentences += clearance_headline(run)
    target = on_target(run)
    if target is not None and target.grade == WARNING:
        sentences.append(target.text)
        grade = WARNING
    sentences += cost_headline(findings)
    if on_cost(findings).grade == WARNING:
        grade = WARNING
    return Statement("Verdict", grade, " ".join(sentences))


def statements(findings: Findings) -> list[Statement]:
    """Return the findings behind the headline."""
    run = findings.run
    if not run.steps:
        return []
    found = [on_limits(findings), on_cost(findings), on_updates(findings), on_noise(findings)]
    target = on_target(run)
    found[1:1] = on_pace(run) if target is None else [target, *on_pace(run)]
    if run.desired is not None:
        found.insert(1, on_filter(findings))
    if run.scene is not None:
        found.insert(1, on_scene(run))
    # Convergence is towards one target, which a schedule or a filter does not have.
    has_one_target = run.targets is None and run.desired is None
    if findings.has_v_hat:
        found.append(on_decrease(findings))
    if findings.has_v_hat and has_one_target:
        found += [on_joint(findings), on_iss(findings)]
    if run.updates and findings.family.stability is None:
        found += on_unknowns(findings)
    elif run.updates and has_one_target and not run.is_offline:
        found.append(on_convergence(findings))
    return found + _on_record(run)


def _on_record(run: Run) -> list[Statement]:
    """Say what the files are known to lack."""
    texts = []
    lost = int(run.summary_value("ticks_lost") or 0)
    if lost:
        texts.append(
            f"{counted(lost, 'tick')} never reached the recorder, and are not judged here."
        )
    kills = int(run.summary_value("supervisor_kills") or 0)
    if kills:
        texts.append(
            f"The supervisor ended {counted(kills, 'time')} without saving. If the controller "
            "ended too, its last samples may be missing uncounted."
        )
    restarts = int(run.summary_value("summaries_lost") or 0)
    if restarts:
        texts.append(
            f"summary.json was unreadable at {counted(restarts, 'restart')}, and its counts were "
            "rebuilt from the tables."
        )
    return [Statement("Record", WARNING, text) for text in texts]
