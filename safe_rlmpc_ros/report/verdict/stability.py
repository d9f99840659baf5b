"""Statements on stability."""

import numpy as np

from safe_rlmpc_ros.report.findings import Findings
from safe_rlmpc_ros.report.verdict.statement import BAD, GOOD, NEUTRAL, WARNING, Statement
from safe_rlmpc_ros.text import counted, percent


def on_decrease(findings: Findings) -> Statement:
    """Say whether V-hat fell as each plan promised."""
    run = findings.run
    decrease = findings.decrease
    ticks = f"{counted(decrease.checked, 'step')} between switches"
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


def on_joint(findings: Findings) -> Statement:
    """Give the least ζ that keeps the joint Lyapunov function from rising."""
    joint = findings.joint
    topic = "W = V-hat + ζ |θ − θ*|"
    switches = counted(joint.switches, "switch", "switches")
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


def on_iss(findings: Findings) -> Statement:
    """Give the terms of the input-to-state bound, or say why it is withheld."""
    iss = findings.iss
    run = findings.run
    topic = "ISS bound"
    if len(iss.failures):
        text = f"Withheld. At {counted(len(iss.failures), 'step')}, first at "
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


def on_convergence(findings: Findings) -> Statement:
    """Say from when on the state stayed in the minimal set."""
    run = findings.run
    gaps = findings.outside
    topic = "Minimal set"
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
