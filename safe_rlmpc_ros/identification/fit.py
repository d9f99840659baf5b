"""A linear model and a noise set from recordings, with their score on held-out data."""

from collections.abc import Sequence

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import LogError
from safe_rlmpc_ros.identification.regression import cyclic_angles, fit_model, independent_share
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

# A signal's `independent_share` below which the logs are refused, and below which they are poor.
UNIDENTIFIABLE = 1e-5
POORLY_EXCITED = 0.1
# An input's effect, in standard errors, below which it may be zero, and below which it is vague.
SIGNIFICANT = 2.0
WELL_DETERMINED = 5.0


def identify(recordings: Sequence[Recording], outline: Outline, margin: float) -> Identification:
    """Fit A, B and the offset by least squares, and a box W around the residuals.

    Args:
        recordings: The logs, with every state measured.
        outline: The names, the delay and the angles.
        margin: The share by which W is larger than the largest residuals.

    Raises:
        LogError: If the logs are too short, or do not determine the model.
    """
    data = Transitions.of(recordings, outline.delay)
    source = ", ".join(recording.source for recording in recordings)
    needed = 2 * (len(outline.states) + len(outline.inputs) + 1)
    if len(data) < needed:
        raise LogError(f"{source}: {len(data)} transitions are too few: this model needs {needed}")
    shares = independent_share(data)
    _require_excitation(data, shares, outline, source)
    cyclic = cyclic_angles(data, outline.angles)
    model = fit_model(data, cyclic)
    residuals = data.residuals(model)
    extremes = extremes_of(recordings, data, residuals)
    score = _held_out_score(data, margin, cyclic)
    input_shares = shares[len(outline.states) :]
    t_values = _t_values(data, input_shares, model)
    doubts = tuple(
        f"the logs show no effect of {name} that can be told from zero. Check its column and its "
        "sign, or record larger changes of it."
        for name, t_value in zip(outline.inputs, t_values, strict=True)
        if t_value < SIGNIFICANT
    )
    warnings = [
        *_excitation_warnings(input_shares, t_values, outline),
        *residual_warnings(data, residuals, extremes, outline),
        *delay_warnings(recordings, outline, _spread),
    ]
    if score is None:
        warnings.append(NONE_HELD_OUT)
    # The floor is what did happen. The margin is a guess, which later evidence may take back.
    return Identification(
        model=model,
        noise=noise_box(residuals, margin),
        transitions=len(data),
        score=score,
        extremes=extremes,
        warnings=tuple(warnings),
        floor=noise_box(residuals, margin=0.0),
        doubts=doubts,
    )


def _require_excitation(data: Transitions, shares: Array, outline: Outline, source: str) -> None:
    """Raise `LogError` if a state or an input never moves independently of the others."""
    n = len(outline.states)
    names = outline.states + outline.inputs
    weak = np.flatnonzero(shares < UNIDENTIFIABLE)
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


def _t_values(data: Transitions, input_shares: Array, model: LinearModel) -> Array:
    """Return the largest entry of each column of |B|, in standard errors. Shape (m,)."""
    noise = np.maximum(data.residuals(model).std(axis=0), rounding(data))
    excitation = input_shares * data.actions.std(axis=0) * np.sqrt(len(data))
    standard_errors = np.outer(noise, 1 / excitation)
    return (np.abs(model.B) / standard_errors).max(axis=0)


def _excitation_warnings(input_shares: Array, t_values: Array, outline: Outline) -> list[str]:
    return [
        f"poor excitation: {name} may not be exciting enough. {share:.1%} of its spread is "
        "independent of the other signals, and its clearest effect is known to "
        f"±{2 / t_value:.0%}. Add steps or random changes to it."
        for name, share, t_value in zip(outline.inputs, input_shares, t_values, strict=True)
        if share < POORLY_EXCITED or t_value < WELL_DETERMINED
    ]


def _spread(data: Transitions) -> Array:
    """Return the standard deviation of the residuals of a fit to `data`, shape (n,)."""
    return data.residuals(fit_model(data)).std(axis=0)


def _held_out_score(data: Transitions, margin: float, cyclic: list[int]) -> Score | None:
    """Fit the first part of each log and score the rest. Return None if too little is left."""
    training, held_out = split(data)
    if not len(held_out) or independent_share(training).min() < UNIDENTIFIABLE:
        return None
    model = fit_model(training, cyclic)
    bound = noise_box(training.residuals(model), margin) + rounding(data)
    return score_of(model, held_out, w=held_out.residuals(model), bound=bound)
