"""Statements on the obstacles and the narrower limits."""

import numpy as np

from safe_rlmpc_ros.loop.control.scene_check import CONTACT
from safe_rlmpc_ros.report.run import Run
from safe_rlmpc_ros.report.verdict.statement import BAD, GOOD, NEUTRAL, WARNING, Statement
from safe_rlmpc_ros.text import counted, printable

MOST_NAMES = 5


def scene_headline(run: Run) -> str | None:
    """Return a sentence on what was run into or broken, if anything was."""
    if run.scene is None or not run.scene.is_broken.any():
        return None
    rows = np.flatnonzero(run.scene.is_broken)
    obstacles, limits = _names(run, "broken")
    parts = []
    if obstacles:
        parts.append(f"ran into {obstacles}")
    if limits:
        parts.append(f"broke the narrower limit on {limits} after it had met it")
    what = " and ".join(parts) or "ran into an obstacle or broke a narrower limit"
    return (
        f"The robot {what}, at {len(rows):,} of {counted(run.steps, 'step')}, first at "
        f"{run.time[rows[0]]:.6g} s."
    )


def clearance_headline(run: Run) -> list[str]:
    """Return a sentence on a run that ran into nothing, if it had anything to keep clear of."""
    if run.scene is None or np.isnan(run.scene.judged).all():
        return []
    least = np.nanmin(run.scene.judged)
    if least >= CONTACT:
        return [f"The robot ran into nothing, with a least clearance of {least:.3g} m."]
    if run.scene.is_true:
        return ["The robot ran into nothing, and stood still when a moving obstacle touched it."]
    return ["The robot is not known to have run into anything, but its clearance fell below zero."]


def on_scene(run: Run) -> Statement:
    """Say what was touched, how near the robot came, and what was not guaranteed."""
    scene = run.scene
    assert scene is not None
    broken = scene_headline(run)
    sentences = [broken] if broken else []
    if not np.isnan(scene.judged).all():
        sentences += _closest_approach(run, is_broken=broken is not None)
    unmet = int(scene.is_unmet.sum())
    obstacles, limits = _names(run, "unmet")
    if unmet:
        causes = [f"keeping clear of {obstacles}"] if obstacles else []
        causes += [f"the narrower limit on {limits}"] if limits else []
        what = ", or for ".join(causes) or "a part of the scene"
        sentences.append(f"At {counted(unmet, 'step')} there was no guarantee for {what}.")
    text = " ".join(sentences)
    if run.is_offline:
        return Statement("Scene, in the log", WARNING if broken else NEUTRAL, text)
    if broken:
        return Statement("Scene", BAD, text)
    # It takes time to brake to a new limit, which is no cause for a warning.
    return Statement("Scene", WARNING if obstacles else GOOD, text)


def _closest_approach(run: Run, is_broken: bool) -> list[str]:
    scene = run.scene
    assert scene is not None
    row = int(np.nanargmin(scene.judged))
    least = scene.judged[row]
    sentences = [f"The least clearance was {least:.3g} m, at {run.time[row]:.6g} s."]
    if not is_broken and least >= CONTACT:
        sentences.insert(0, "Nothing was touched.")
    elif not is_broken and scene.is_true:
        sentences.insert(0, "A moving obstacle touched the robot while it stood still.")
    elif not is_broken:
        sentences.insert(0, "The body overlapped a moving obstacle at rest, or a point's margin.")
    if scene.is_true:
        return [*sentences, "This is judged on the true plant, between the samples too."]
    return [*sentences, "This is judged on what the controller knew, at the samples."]


def _names(run: Run, kind: str) -> tuple[str, str]:
    """Return the obstacles and the signals that the events of some kind name, each as a list."""
    signals = run.problem.states + run.problem.inputs
    names = dict.fromkeys(event.note for event in run.events_of(kind))
    obstacles = [name for name in names if name not in signals]
    return _listed(obstacles), _listed([name for name in names if name in signals])


def _listed(names: list[str]) -> str:
    text = ", ".join(printable(name) for name in names[:MOST_NAMES])
    return f"{text} and {len(names) - MOST_NAMES} more" if len(names) > MOST_NAMES else text
