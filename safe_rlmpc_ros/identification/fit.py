"""A model and a noise set from recordings, with their score on data that the fit has not seen."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import LogError
from safe_rlmpc_ros.identification.regression import fit_model, own_variation
from safe_rlmpc_ros.logs.recording import Recording
from safe_rlmpc_ros.logs.transitions import Transitions
from safe_rlmpc_ros.problem.schema import Outline
from safe_rlmpc_ros.problem.system import Model

HELD_OUT = 0.25  # the last share of each log
LOOKAHEAD = 10  # samples
UNIDENTIFIABLE, POORLY_EXCITED = 1e-5, 0.1  # bounds on `own_variation`
CORRELATED = 0.3
LAGS = 10
OTHER_DELAYS = 3


@dataclass(frozen=True, eq=False)
class Score:
    """How a model and a noise set from the first part of each log do on the last part.

    A fit is 1 - rms(error) / std(state): 1 is perfect, and 0 is no better than a constant.

    Attributes:
        error: The root mean square of the residual, shape (n,), in each state's unit.
        idle_error: The same for the guess that the state does not change.
        fit: One sample ahead, shape (n,).
        far_fit: `LOOKAHEAD` samples ahead, from the inputs alone. NaN if no run is that long.
        escapes: How many of the `count` residuals are outside the noise set.
    """

    count: int
    error: Array
    idle_error: Array
    fit: Array
    far_fit: Array
    escapes: int


@dataclass(frozen=True, eq=False)
class Identification:
    """The model from all transitions, and the box |w| <= `noise`, shape (n,), around its residuals.

    Attributes:
        score: None if the first part of the logs does not determine a model.
        extremes: For each state, the words that name the sample that sets its bound.
        floor: The largest residual of each state, shape (n,): `noise` without its margin.
    """

    model: Model
    noise: Array
    transitions: int
    score: Score | None
    extremes: tuple[str, ...]
    warnings: tuple[str, ...]
    floor: Array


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
    model = fit_model(data)
    residuals = data.residuals(model)
    worst = np.abs(residuals).argmax(axis=0)
    extremes = tuple(recordings[data.logs[i]].place(data.samples[i]) for i in worst)
    score = _held_out_score(data, margin)
    warnings = [
        *_excitation_warnings(data, variation, model, outline),
        *_residual_warnings(data, residuals, extremes, outline),
        *_delay_warnings(recordings, outline),
    ]
    if score is None:
        warnings.append("the logs' first part does not determine a model, so none was held out.")
    # The floor is what did happen. The margin is a guess, which later evidence may take back.
    noise, floor = _noise_box(residuals, margin), _noise_box(residuals, 0.0)
    return Identification(model, noise, len(data), score, extremes, tuple(warnings), floor)


def _noise_box(residuals: Array, margin: float) -> Array:
    # Symmetric, as in learning: friction and slopes change sign with the motion.
    return (1 + margin) * np.abs(residuals).max(axis=0)


def _rounding(data: Transitions) -> Array:
    """Return the size of a residual that says nothing, shape (n,)."""
    return 1e-11 * np.abs(data.next_states).max(axis=0)


def _require_excitation(data: Transitions, variation: Array, outline: Outline, source: str) -> None:
    n, names = len(outline.states), outline.states + outline.inputs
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


def _excitation_warnings(
    data: Transitions, variation: Array, model: Model, outline: Outline
) -> list[str]:
    own = variation[len(outline.states) :]
    noise = np.maximum(data.residuals(model).std(axis=0), _rounding(data))
    errors = np.outer(noise, 1 / (own * data.actions.std(axis=0) * np.sqrt(len(data))))
    certainty = (np.abs(model.B) / errors).max(axis=0)
    return [
        f"poor excitation: {name} may not be exciting enough. {share:.1%} of its spread is "
        f"independent of the other signals, and its clearest effect is known to ±{2 / ratio:.0%}. "
        "Add steps or random changes to it."
        for name, share, ratio in zip(outline.inputs, own, certainty, strict=True)
        if share < POORLY_EXCITED or ratio < 5
    ]


def _residual_warnings(
    data: Transitions, residuals: Array, extremes: Sequence[str], outline: Outline
) -> list[str]:
    power = np.maximum((residuals**2).mean(axis=0), 1e-300)
    correlations = np.zeros((LAGS, len(power)))
    for lag in range(1, LAGS + 1):
        rows = data.chained(lag)
        correlations[lag - 1] = (residuals[rows] * residuals[rows + lag]).sum(0) / len(data) / power
    warnings = []
    for index in np.flatnonzero(np.sqrt(power) > _rounding(data)).tolist():
        name, lag = outline.states[index], int(np.abs(correlations[:, index]).argmax())
        if abs(correlations[lag, index]) > max(CORRELATED, 4 / np.sqrt(len(data))):
            warnings.append(
                f"the residuals of {name} are far from independent: their correlation at lag "
                f"{lag + 1} is {correlations[lag, index]:.2f}, so the escape bound is optimistic. "
                "A state, a delay or a nonlinearity may be missing, or the sensor is noisy."
            )
        sizes = np.abs(residuals[:, index])
        usual = np.partition(sizes, int(0.99 * (len(sizes) - 1)))[int(0.99 * (len(sizes) - 1))]
        if sizes.max() > 5 * usual:
            warnings.append(
                f"{extremes[index]} sets the noise bound of {name} with a residual of "
                f"{sizes.max():.3g}, while 99% are within {usual:.3g}. It was kept. If it is a "
                "fault, leave it out with --exclude."
            )
    return warnings


def _delay_warnings(recordings: Sequence[Recording], outline: Outline) -> list[str]:
    errors = {}
    for delay in range(max(outline.delay - OTHER_DELAYS, 0), outline.delay + OTHER_DELAYS + 1):
        data = Transitions.of(recordings, delay)
        if delay == outline.delay or len(data) > 10 * (len(outline.states) + len(outline.inputs)):
            spread = np.maximum(data.residuals(fit_model(data)).std(axis=0), _rounding(data))
            errors[delay] = float(np.log(spread + 1e-300).mean())
    best = min(errors, key=errors.__getitem__)
    gain = 1 - np.exp(errors[best] - errors[outline.delay])
    if gain < 0.2:
        return []
    return [f"with model.delay: {best}, the residuals are {gain:.0%} smaller."]


def _held_out_score(data: Transitions, margin: float) -> Score | None:
    counts = np.bincount(data.logs)
    from_end = np.cumsum(counts)[data.logs] - np.arange(len(data))
    is_held = from_end <= HELD_OUT * counts[data.logs]
    seen, held = data.rows(~is_held), data.rows(is_held)
    if not len(held) or own_variation(seen).min() < UNIDENTIFIABLE:
        return None
    model = fit_model(seen)
    residuals = held.residuals(model)
    bound = _noise_box(seen.residuals(model), margin) + _rounding(data)
    rows = held.chained(LOOKAHEAD - 1)
    predicted = held.states[rows]
    with np.errstate(all="ignore"):
        for step in range(LOOKAHEAD):
            predicted = model.predict(predicted, held.actions[rows + step])
    reached = held.next_states[rows + LOOKAHEAD - 1]
    return Score(
        count=len(held),
        error=np.sqrt((residuals**2).mean(axis=0)),
        idle_error=np.sqrt(((held.next_states - held.states) ** 2).mean(axis=0)),
        fit=_fit(residuals, held.next_states),
        far_fit=_fit(reached - predicted, held.next_states),
        escapes=int((np.abs(residuals) > bound).any(axis=1).sum()),
    )


def _fit(errors: Array, signal: Array) -> Array:
    with np.errstate(all="ignore"):
        return 1 - np.sqrt((errors**2).sum(axis=0) / len(errors)) / signal.std(axis=0)
