"""A linear model and a noise set from recordings, with their score on held-out data."""

from collections.abc import Sequence

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import LogError
from safe_rlmpc_ros.identification.regression import cyclic_angles, fit_model, own_variation
from safe_rlmpc_ros.identification.residuals import (
    NONE_HELD_OUT,
    delay_warnings,
    extremes_of,
    noise_box,
    residual_warnings,
    rounding,
)
from safe_rlmpc_ros.identification.result import Identification
from safe_rlmpc_ros.identification.score import Score, score_of, split
from safe_rlmpc_ros.logs.recording import Recording
from safe_rlmpc_ros.logs.transitions import Transitions
from safe_rlmpc_ros.problem.model import LinearModel
from safe_rlmpc_ros.problem.schema import Outline

UNIDENTIFIABLE, POORLY_EXCITED = 1e-5, 0.1  # bounds on `own_variation`
SIGNIFICANT = 2.0  # standard errors


def identify(recordings: Sequence[Recording], outline: Outline, margin: float) -> Identification:
    """Fit a model, and a noise set that keeps the share `margin` around the residuals.

    Raises:
        LogError: If the logs are too short, or do not determine the model.
    """
    data = Transitions.of(recordings, outline.delay)
    source = ", ".join(recording.source for recording in recordings)
    needed = 2 * (len(outline.states) + len(outline.inputs) + 1)
    if len(data) < needed:
        raise LogError(f"{source}: {len(data)} transitions are too few: this model needs {needed}")
    variation = own_variation(data)
    _require_excitation(data, variation, outline, source)
    cyclic = cyclic_angles(data, outline.angles)
    model = fit_model(data, cyclic)
    residuals = data.residuals(model)
    extremes = extremes_of(recordings, data, residuals)
    score = _held_out_score(data, margin, cyclic)
    own = variation[len(outline.states) :]
    certainty = _certainty(data, own, model)
    doubts = tuple(
        f"the logs show no effect of {name} that can be told from zero. Check its column and its "
        "sign, or record larger changes of it."
        for name, ratio in zip(outline.inputs, certainty, strict=True)
        if ratio < SIGNIFICANT
    )
    warnings = [
        *_excitation_warnings(own, certainty, outline),
        *residual_warnings(data, residuals, extremes, outline),
        *delay_warnings(recordings, outline, _spread),
    ]
    if score is None:
        warnings.append(NONE_HELD_OUT)
    # The floor is what did happen. The margin is a guess, which later evidence may take back.
    noise = noise_box(residuals, margin)
    floor = noise_box(residuals, 0.0)
    return Identification(model, noise, len(data), score, extremes, tuple(warnings), floor, doubts)


def _require_excitation(data: Transitions, variation: Array, outline: Outline, source: str) -> None:
    n = len(outline.states)
    names = outline.states + outline.inputs
    weak = np.flatnonzero(variation < UNIDENTIFIABLE)
    if not len(weak):
        return
    index = weak[-1]  # an input, if any is at fault
    values = np.hstack([data.states, data.actions])[:, index]
    is_constant = np.ptp(values) <= 1e-9 * abs(values[0])
    how = f"stays at {values[0]:g}" if is_constant else "is a fixed mix of the other signals"
    if index >= n:
        raise LogError(
            f"{source}: the input is not exciting enough: {names[index]} {how}, so its effect "
            "cannot be told from theirs or from the offset. Record a run with steps or random "
            "changes added to it."
        )
    raise LogError(
        f"{source}: the run is not exciting enough: {names[index]} {how}. Record a run that moves "
        "it on its own, or leave it out of states."
    )


def _certainty(data: Transitions, own: Array, model: LinearModel) -> Array:
    """Return each input's clearest effect in standard errors, given its `own_variation`."""
    noise = np.maximum(data.residuals(model).std(axis=0), rounding(data))
    errors = np.outer(noise, 1 / (own * data.actions.std(axis=0) * np.sqrt(len(data))))
    return (np.abs(model.B) / errors).max(axis=0)


def _excitation_warnings(own: Array, certainty: Array, outline: Outline) -> list[str]:
    return [
        f"poor excitation: {name} may not be exciting enough. {share:.1%} of its spread is "
        f"independent of the other signals, and its clearest effect is known to ±{2 / ratio:.0%}. "
        "Add steps or random changes to it."
        for name, share, ratio in zip(outline.inputs, own, certainty, strict=True)
        if share < POORLY_EXCITED or ratio < 5
    ]


def _spread(data: Transitions) -> Array:
    return data.residuals(fit_model(data)).std(axis=0)


def _held_out_score(data: Transitions, margin: float, cyclic: list[int]) -> Score | None:
    seen, held = split(data)
    if not len(held) or own_variation(seen).min() < UNIDENTIFIABLE:
        return None
    model = fit_model(seen, cyclic)
    bound = noise_box(seen.residuals(model), margin) + rounding(data)
    return score_of(model, held, held.residuals(model), bound)
