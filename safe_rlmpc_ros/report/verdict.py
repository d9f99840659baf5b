"""The verdict on a run, in plain words."""

from dataclasses import dataclass

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.loop.escape import UNTESTED, WITHHELD
from safe_rlmpc_ros.loop.tick import MODES
from safe_rlmpc_ros.report.findings import Findings

GOOD, NEUTRAL, WARNING, BAD = "good", "neutral", "warning", "bad"
# A change in the mean cost below this share is not called one.
SAME_COST = 0.001
# The same with a schedule, whose own ups and downs say nothing about chance.
SAME_COST_OF_A_DAY = 0.01
# A margin below this is only the back-off that guards against rounding.
TOUCHING = 1e-6


@dataclass(frozen=True)
class Statement:
    """One finding. `grade` is `GOOD`, `NEUTRAL`, `WARNING` or `BAD`."""

    topic: str
    grade: str
    text: str


def headline(findings: Findings) -> Statement:
    """Return the whole verdict in a sentence or two."""
    run, broken = findings.run, len(findings.violations)
    if not run.steps:
        return Statement("Verdict", WARNING, "No sample was recorded, so there is no verdict.")
    if run.is_offline:
        text = f"Learned offline from {count(run.steps, 'logged sample')}. The result has not"
        return Statement("Verdict", NEUTRAL, text + " driven the plant yet.")
    if broken:
        return Statement(
            "Verdict", BAD, f"A limit was broken at {broken:,} of {count(run.steps, 'step')}."
        )
    text, grade = f"Every limit held for {count(run.steps, 'step')}", GOOD
    if run.mode[-1] == MODES.index("recovery"):
        return Statement("Verdict", BAD, text + ", but the run ended outside the feasible set.")
    if run.breach.any() or (run.mode == MODES.index("recovery")).any():
        text, grade = text + ", though not always under the guarantee", WARNING
    elif findings.has_v_hat and len(findings.decrease.failures):
        text, grade = text + ", but V-hat did not always fall as promised", WARNING
    cost = _cost(findings)
    if cost.grade != NEUTRAL:
        change = findings.costs[1] / (run.figure("baseline_cost") or 1.0) - 1
        text += (
            f". Learning {'raised' if change > 0 else 'lowered'} the cost by {percent(abs(change))}"
        )
    elif run.figure("baseline_cost") is not None and run.of("switch"):
        text += ". Learning made no clear change to the cost"
    return Statement("Verdict", WARNING if cost.grade == WARNING else grade, text + ".")


def statements(findings: Findings) -> list[Statement]:
    """Return the findings behind the headline."""
    run = findings.run
    if not run.steps:
        return []
    found = [_limits(findings), _cost(findings), _updates(findings), _noise(findings)]
    if run.desired is not None:
        found.insert(1, _filter(findings))
    # Convergence is towards one target, which a schedule or a filter does not have.
    has_one_target = run.targets is None and run.desired is None
    if findings.has_v_hat:
        found.append(_decrease(findings))
    if findings.has_v_hat and has_one_target:
        found += [_joint(findings), _iss(findings)]
    if run.updates and findings.family.learns_model:
        found += _unknowns(findings)
    elif run.updates and has_one_target and not run.is_offline:
        found.append(_convergence(findings))
    if lost := run.figure("ticks_lost"):
        text = f"{count(int(lost), 'tick')} never reached the recorder, and are not judged here."
        found.append(Statement("Record", WARNING, text))
    return found


def count(number: int, noun: str, plural: str = "") -> str:
    """Return, say, "1 step" or "3,000 steps"."""
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def percent(share: float) -> str:
    """Return a share as a percentage with two significant digits or more."""
    return f"{100 * share:.2g}%" if abs(share) < 0.1 else f"{100 * share:,.0f}%"


def _limits(findings: Findings) -> Statement:
    run, limits, broken = findings.run, findings.problem.limits, findings.violations
    worst = int(run.margin.argmin())
    system, (x, u) = findings.problem.system, _augmented(findings, worst)
    names, margins = system.limits.names, system.limits.margins(x, u)
    if limits.expressions is not None:
        names += limits.expressions.names
        own = limits.expressions.margins(run.judged[worst], system.acting_input(x, u))
        margins = np.append(margins, own)
    row = int((margins / np.append(system.limit_scale, system.expression_scale)).argmin())
    if findings.problem.sensors and run.truth is None:
        # The margin is the estimate's, and the row holds the measurement.
        margins = run.margin[worst] * np.append(system.limit_scale, system.expression_scale)
    name, when = names[row], f"at {run.time[worst]:.6g} s"
    if len(broken):
        text = f"Broken at {count(len(broken), 'step')}, first at {run.time[broken[0]]:.6g} s. The "
        text += f"worst was {name}, {abs(margins[row]):.3g} past its limit {when}."
    elif run.margin[worst] > TOUCHING:
        text = f"None broken. The closest was {name}, {margins[row]:.3g} from its limit {when}."
    else:
        text = f"None broken, though {name} was at its limit {when}."
    room = np.minimum(limits.state_max - run.judged.max(0), run.judged.min(0) - limits.state_min)
    nearest = int((room / findings.problem.system.scale[: len(room)]).argmin())
    rows = system.limits.C[:, : system.measured]
    if row < len(rows) and not rows[row].any() and 0 <= room[nearest] < np.inf:
        text += f" Of the states, {findings.problem.states[nearest]} came closest, to within "
        text += f"{room[nearest]:.3g}."
    if row < len(rows) and limits.expressions is not None:
        text += f" {_nearest_expression(findings)}"
    if findings.problem.sensors:
        text += f" This is judged on the {'estimate' if run.truth is None else 'true state'}."
    grade = BAD if len(broken) else GOOD
    if run.is_offline:
        return Statement("Limits, in the log", WARNING if len(broken) else NEUTRAL, text)
    if recoveries := int((run.mode == MODES.index("recovery")).sum()):
        text += f" For {count(recoveries, 'step')} the state was outside the feasible set, where"
        text, grade = text + " nothing is guaranteed.", BAD if len(broken) else WARNING
    if backups := int((run.mode == MODES.index("backup")).sum()):
        text += f" At {count(backups, 'step')} the solver gave no plan, and the last one was used."
    return Statement("Limits", grade, text)


def _nearest_expression(findings: Findings) -> str:
    """Name the expression with the least margin. An input at its limit would hide an obstacle."""
    run, problem = findings.run, findings.problem
    expressions = problem.limits.expressions
    assert expressions is not None
    idle = np.tile(problem.safety.idle_command, (problem.delay, 1))
    acting = np.vstack([idle, run.inputs])[: run.steps]
    least = expressions.margins(run.judged, acting).min(axis=0)
    row = int((least / problem.system.expression_scale).argmin())
    return f"The least margin of {expressions.names[row]} was {least[row]:.3g}."


def _augmented(findings: Findings, row: int) -> tuple[Array, Array]:
    """Return a row's state with the past commands appended, and its input."""
    run, problem = findings.run, findings.problem
    earlier = range(row - problem.memory, row)
    pending = [run.inputs[i] if i >= 0 else problem.safety.idle_command for i in earlier]
    return np.concatenate([run.judged[row], *pending]), run.inputs[row]


def _filter(findings: Findings) -> Statement:
    run, problem = findings.run, findings.problem
    assert run.desired is not None
    filtered, changed = int(run.is_filtered.sum()), int(run.is_intervention.sum())
    text = f"Of {count(filtered, 'desired command')}, it changed "
    if not changed:
        return Statement("Safety filter", NEUTRAL, text + "none.")
    changes = np.nan_to_num(np.abs(run.inputs - run.desired))
    shares = changes / problem.system.scale[problem.system.nx :]
    row, column = np.unravel_index(shares.argmax(), shares.shape)
    text += f"{changed:,} ({percent(changed / filtered)}). The largest change was "
    text += f"{changes[row, column]:.3g} in {problem.inputs[column]}, at {run.time[row]:.6g} s."
    return Statement("Safety filter", NEUTRAL, text)


def _cost(findings: Findings) -> Statement:
    if not len(findings.run.readings):
        return Statement("Cost", NEUTRAL, "No cost was measured.")
    run, (first, last, window) = findings.run, findings.costs
    if run.is_offline:
        text = f"The logged controller's mean stage cost is {run.readings.mean():.4g}."
        before, after = run.figure("expected_cost_before"), run.figure("expected_cost_after")
        if before is not None and after is not None:
            text += f" The model predicts {before:.4g} for the first parameters, and {after:.4g}"
            text += " for the learned ones."
        return Statement("Cost", NEUTRAL, text)
    text = f"The mean stage cost of the last {count(window, 'step')} is {last:.5g}"
    baseline = run.figure("baseline_cost")
    if baseline is None:
        return Statement("Cost", NEUTRAL, f"{text}, against {first:.5g} in the first batch.")
    text += f", against {baseline:.5g} in a simulation without learning."
    # The two means may cover different stretches of noise, so a small gap can be chance.
    parts = np.array_split(run.readings[-window:], min(window, 10))
    chance = 3 * np.std([part.mean() for part in parts]) / np.sqrt(len(parts))
    if is_scheduled := run.targets is not None:
        chance = SAME_COST_OF_A_DAY * baseline
    is_comparable = run.of("switch") and (is_scheduled or not run.of("target")) and baseline > 0
    if not is_comparable or abs(last - baseline) <= max(SAME_COST * baseline, chance):
        return Statement("Cost", NEUTRAL, text)
    return Statement("Cost", GOOD if last < baseline else WARNING, text)


def _updates(findings: Findings) -> Statement:
    run = findings.run
    proposed, held, refused, switched = (
        len(run.of(kind)) for kind in ("proposal", "backtrack", "refused", "switch")
    )
    if not proposed and not switched:
        return Statement("Updates", NEUTRAL, "None was proposed, so the first parameters remain.")
    text = f"Of {count(proposed, 'proposal')}, {switched:,} took effect, {held:,} had to be "
    text += f"shortened, and the supervisor refused {refused:,}."
    if not run.problem.cost.is_quadratic:
        text += f" Of the steps that were tried on the true cost, it kept {len(run.of('kept')):,}"
        text += f" and took back {len(run.of('taken_back')):,}."
    return Statement("Updates", NEUTRAL, text)


def _unknowns(findings: Findings) -> list[Statement]:
    first, last = findings.run.parameters(0), findings.run.parameters(-1)
    before, parts = findings.family.unknowns(first), []
    for name, (low, high) in findings.family.unknowns(last).items():
        parts.append(f"{name} is within {low:.5g} to {high:.5g}")
        if width := before[name][1] - before[name][0]:
            parts[-1] += f", {percent((high - low) / width)} of its width at the start"
    text = f"{'; '.join(parts)}."
    if reopenings := max(last.epoch - first.epoch, 0):
        text += f" The plant contradicted the ranges {count(reopenings, 'time')}, and they"
        text += " reopened. The guarantee lapses at such a change, unless that unknown is marked"
        text += " with changes: true."
    return [Statement("Unknowns", WARNING if reopenings else NEUTRAL, text)] if parts else []


def _noise(findings: Findings) -> Statement:
    run = findings.run
    breaches, total = int(run.breach.sum()), count(int(run.follows.sum()), "residual")
    text = f"Of {total}, {breaches or 'none'} fell outside the noise set in force."
    if breaches and not run.is_offline:
        text += " The guarantee lapses at such a breach until a larger set is active."
    bound, confidence = run.figure("escape_bound"), run.figure("escape_confidence")
    premise = str(run.summary.get("escape_premise", UNTESTED))
    if bound is None or confidence is None:
        text += " The run left no summary, so there is no bound on the next one escaping."
    elif premise.startswith(WITHHELD):
        text += f" The bound on the chance that the next one escapes is {premise}."
    elif bound >= 1:
        text += " These are too few to bound the chance that the next one escapes."
    else:
        text += f" With {100 * confidence:g}% confidence, the chance that the next one escapes"
        text += f" a set that holds them all is at most {percent(bound)}. Its premise: {premise}."
    return Statement("Noise", WARNING if breaches else GOOD if run.follows.any() else NEUTRAL, text)


def _decrease(findings: Findings) -> Statement:
    run, decrease = findings.run, findings.decrease
    ticks = f"{count(decrease.checked, 'step')} between switches"
    if len(decrease.failures):
        text = f"It exceeded the promised value at {len(decrease.failures):,} of {ticks}, first at "
        return Statement("V-hat", BAD, text + f"{run.time[decrease.failures[0]]:.6g} s.")
    if not decrease.checked:
        return Statement(
            "V-hat",
            NEUTRAL,
            "No step followed a plan of the same parameters, so none could be checked.",
        )
    text = f"It kept to the promised decrease at all {ticks}"
    positive = np.flatnonzero(run.v_hat > 0)
    if not len(positive):
        text += ", and was zero throughout: the feedback alone kept the limits"
    elif positive[-1] < run.steps - 1:
        text += f", and was zero from {run.time[positive[-1] + 1]:.6g} s on"
    return Statement("V-hat", GOOD, text + ".")


def _joint(findings: Findings) -> Statement:
    joint, topic = findings.joint, "W = V-hat + ζ |θ − θ*|"
    switches = count(joint.switches, "switch", "switches")
    if not joint.switches:
        return Statement(topic, GOOD, "No switch left V-hat above zero, so ζ = 0 is enough.")
    if joint.zeta is not None:
        text = f"ζ = {joint.zeta:.3g} is the least that keeps W from rising at the {switches} "
        return Statement(topic, GOOD, text + "that left V-hat above zero.")
    text = f"No ζ works. Of {switches} that left V-hat above zero, ζ = {joint.least:.3g} covers "
    text += f"{joint.switches - len(joint.failures):,}; at the rest, θ came no closer to θ*. "
    return Statement(
        topic, WARNING, text + "Only the ISS bound applies. Safety does not rest on W."
    )


def _iss(findings: Findings) -> Statement:
    iss, run, topic = findings.iss, findings.run, "ISS bound"
    if len(iss.failures):
        text = f"Withheld. At {count(len(iss.failures), 'step')}, first at "
        text += f"{run.time[iss.failures[0]]:.6g} s, V-hat did not contract, and no change of θ "
        text += "accounts for that."
        if np.isinf(run.v_hat_bound[iss.failures]).all() and np.isfinite(run.v_hat).all():
            text += " Each came with a change of the plan's tube or steady state, or of θ itself."
            return Statement(topic, NEUTRAL, text)
        return Statement(topic, WARNING, text)
    if not (iss.gamma or iss.beta):
        return Statement(topic, NEUTRAL, "V-hat was never above zero after a step.")
    text = "V-hat contracted at every step between switches. So V-hat(next) ≤ γ V-hat + β |θ − θ*| "
    text += f"holds on this run, the last term only at a switch, with γ = {iss.gamma:.4g} and "
    return Statement(topic, NEUTRAL, text + f"β = {iss.beta:.3g}.")


def _convergence(findings: Findings) -> Statement:
    run, gaps, topic = findings.run, findings.outside, "Minimal set"
    known = np.flatnonzero(np.isfinite(gaps))
    if not len(known) or known[-1] < run.steps - 1:
        reason = findings.minimal_set_error or "the last parameters were not recorded"
        return Statement(topic, NEUTRAL, f"Not computed: {reason.partition('. ')[0].rstrip('.')}.")
    outside = known[gaps[known] > 1e-9]
    if gaps[-1] > 1e-9:
        return Statement(
            topic,
            NEUTRAL,
            f"The last state is still outside it, by {percent(gaps[-1])} of a state's scale.",
        )
    since = known[known > outside.max(initial=-1)]
    # In more dimensions the distance is measured along the axes and the normals of W alone.
    where = "inside it" if len(run.problem.states) <= 3 else "within its bounds"
    text = f"The state stayed {where} from {run.time[since[0]]:.6g} s on"
    if len(since) < run.steps - since[0]:
        text += f", as far as checked: at {len(since):,} of {run.steps - since[0]:,} steps"
    return Statement(topic, GOOD, text + ".")
