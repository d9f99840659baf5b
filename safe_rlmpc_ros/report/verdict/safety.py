"""Statements on the limits, the safety filter and the noise."""

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.loop.health.escape import UNTESTED, WITHHELD
from safe_rlmpc_ros.mpc.policy import Mode
from safe_rlmpc_ros.problem.holding import idle_input
from safe_rlmpc_ros.report.findings import Findings
from safe_rlmpc_ros.report.verdict.statement import BAD, GOOD, NEUTRAL, WARNING, Statement
from safe_rlmpc_ros.text import counted, percent

# A margin below this is only the back-off that guards against rounding.
TOUCHING = 1e-6


def on_limits(findings: Findings) -> Statement:
    """Say whether a limit was broken, which came closest, and when there was no guarantee."""
    run = findings.run
    is_broken = len(findings.violations) > 0
    text = _closest_approach(findings)
    if findings.problem.sensors:
        text += f" This is judged on the {'estimate' if run.truth is None else 'true state'}."
    if run.is_offline:
        return Statement("Limits, in the log", WARNING if is_broken else NEUTRAL, text)
    recoveries = int(run.in_mode(Mode.RECOVERY).sum())
    if recoveries:
        text += f" For {counted(recoveries, 'step')} the state was outside the feasible set"
        if findings.problem.sensors:
            text += ", or on a plan that was yet to be verified"
        text += ", where nothing is guaranteed."
    backups = int(run.in_mode(Mode.BACKUP).sum())
    if backups:
        text += f" At {counted(backups, 'step')} there was no new plan that met every demand, and"
        text += " an earlier or a poorer one was used."
    if is_broken:
        return Statement("Limits", BAD, text)
    return Statement("Limits", WARNING if recoveries else GOOD, text)


def _closest_approach(findings: Findings) -> str:
    run = findings.run
    system = findings.problem.system
    broken = findings.violations
    worst = int(run.margin.argmin())
    row, name, margin = _closest_limit(findings, worst)
    when = f"at {run.time[worst]:.6g} s"
    if len(broken):
        text = f"Broken at {counted(len(broken), 'step')}, first at {run.time[broken[0]]:.6g} s."
        text += f" The worst was {name}, {abs(margin):.3g} past its limit {when}."
    elif run.margin[worst] > TOUCHING:
        text = f"None broken. The closest was {name}, {margin:.3g} from its limit {when}."
    else:
        text = f"None broken, though {name} was at its limit {when}."
    is_linear = row < len(system.limits.names)
    if is_linear and not system.limits.C[row, : system.measured].any():
        text += _nearest_state(findings)
    if is_linear and system.limits.expressions is not None:
        text += f" {_nearest_expression(findings)}"
    return text


def _closest_limit(findings: Findings, tick: int) -> tuple[int, str, float]:
    """Return its row, with the expressions last, its name, and its margin in its own unit."""
    run = findings.run
    system = findings.problem.system
    x, u = _augmented(findings, tick)
    names = system.limits.names
    margins = system.limits.margins(x, u)
    expressions = system.limits.expressions
    if expressions is not None:
        names += expressions.names
        own = expressions.margins(run.judged[tick], system.acting_input(x, u))
        margins = np.append(margins, own)
    scales = np.append(system.limit_scale, system.expression_scale)
    row = int((margins / scales).argmin())
    if findings.problem.sensors and run.truth is None:
        # The recorded margin is the estimate's, whereas the recorded state is the measurement.
        return row, names[row], run.margin[tick] * scales[row]
    return row, names[row], margins[row]


def _nearest_state(findings: Findings) -> str:
    """Name the state that came closest to a limit, if any has one that it kept."""
    problem = findings.problem
    states = findings.run.judged
    limits = findings.problem.limits
    room = np.minimum(limits.state_max - states.max(axis=0), states.min(axis=0) - limits.state_min)
    nearest = int((room / problem.system.scale[: len(room)]).argmin())
    if not 0 <= room[nearest] < np.inf:
        return ""
    return f" Of the states, {problem.states[nearest]} came closest, to within {room[nearest]:.3g}."


def _nearest_expression(findings: Findings) -> str:
    """Name the expression with the least margin. An input at its limit would hide an obstacle."""
    run = findings.run
    problem = findings.problem
    expressions = problem.limits.expressions
    assert expressions is not None
    idle = np.tile(idle_input(problem, run.judged[0]), (problem.delay, 1))
    acting = np.vstack([idle, run.inputs])[: run.steps]
    least = expressions.margins(run.judged, acting).min(axis=0)
    row = int((least / problem.system.expression_scale).argmin())
    return f"The least margin of {expressions.names[row]} was {least[row]:.3g}."


def _augmented(findings: Findings, row: int) -> tuple[Array, Array]:
    """Return a row's state with the past commands appended, and its input."""
    run = findings.run
    problem = findings.problem
    earlier = range(row - problem.memory, row)
    idle = idle_input(problem, run.judged[0])
    pending = [run.inputs[i] if i >= 0 else idle for i in earlier]
    return np.concatenate([run.judged[row], *pending]), run.inputs[row]


def on_filter(findings: Findings) -> Statement:
    """Say how often the safety filter changed a command, and by how much at most."""
    run = findings.run
    problem = findings.problem
    assert run.desired is not None
    filtered = int(run.is_filtered.sum())
    changed = int(run.is_intervention.sum())
    text = f"Of {counted(filtered, 'desired command')}, it changed "
    if not changed:
        return Statement("Safety filter", NEUTRAL, text + "none.")
    changes = np.nan_to_num(np.abs(run.inputs - run.desired))
    shares = changes / problem.system.scale[problem.system.nx :]
    row, column = np.unravel_index(shares.argmax(), shares.shape)
    text += f"{changed:,} ({percent(changed / filtered)}). The largest change was "
    text += f"{changes[row, column]:.3g} in {problem.inputs[column]}, at {run.time[row]:.6g} s."
    return Statement("Safety filter", NEUTRAL, text)


def on_noise(findings: Findings) -> Statement:
    """Count the breaches, and bound the chance of the next."""
    run = findings.run
    breaches = int(run.breach.sum())
    total = counted(int(run.follows.sum()), "residual")
    text = f"Of {total}, {breaches or 'none'} fell outside the noise set in force."
    if breaches and not run.is_offline:
        text += " The guarantee lapses at such a breach until a larger set is active."
    bound = run.summary_value("escape_bound")
    confidence = run.summary_value("escape_confidence")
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
    if breaches:
        return Statement("Noise", WARNING, text)
    return Statement("Noise", GOOD if run.follows.any() else NEUTRAL, text)
