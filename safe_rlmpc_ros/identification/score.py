"""How a fit does on the part of the logs that it has not seen."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.logs.transitions import Transitions
from safe_rlmpc_ros.problem.model import Model

HELD_OUT = 0.25  # the last share of each log
LOOKAHEAD = 10  # samples


@dataclass(frozen=True, eq=False)
class Score:
    """How a model and a noise set from the first part of each log do on the last part.

    A fit is 1 - rms(error) / std(state): 1 is perfect, and 0 is no better than a constant.

    Attributes:
        count: How many transitions were held out.
        error: The root mean square of the residual, shape (n,), in each state's unit.
        persistence_error: The same for the guess that the state does not change.
        fit: The fit of predictions one sample ahead, shape (n,).
        far_fit: The fit of open-loop predictions `LOOKAHEAD` samples ahead. It is NaN if no run
            is that long.
        escapes: How many of the held-out residuals are outside the noise set.
    """

    count: int
    error: Array
    persistence_error: Array
    fit: Array
    far_fit: Array
    escapes: int


def split(data: Transitions) -> tuple[Transitions, Transitions]:
    """Return the first part of each log, to fit, and the last part, to score."""
    counts = np.bincount(data.logs)
    from_end = np.cumsum(counts)[data.logs] - np.arange(len(data))
    is_held = from_end <= HELD_OUT * counts[data.logs]
    return data.rows(~is_held), data.rows(is_held)


def score_of(model: Model, held_out: Transitions, w: Array, bound: Array) -> Score:
    """Score a model on N transitions whose w, shape (N, n), should be within ±`bound`."""
    residuals = held_out.residuals(model)
    rows = held_out.chained(LOOKAHEAD - 1)
    predicted = held_out.states[rows]
    with np.errstate(all="ignore"):
        for step in range(LOOKAHEAD):
            predicted = model.predict(predicted, held_out.actions[rows + step])
    reached = held_out.next_states[rows + LOOKAHEAD - 1]
    return Score(
        count=len(held_out),
        error=np.sqrt((residuals**2).mean(axis=0)),
        persistence_error=np.sqrt(((held_out.next_states - held_out.states) ** 2).mean(axis=0)),
        fit=_fit(residuals, held_out.next_states),
        far_fit=_fit(reached - predicted, held_out.next_states),
        escapes=int((np.abs(w) > bound).any(axis=1).sum()),
    )


def score_doubts(score: Score | None, states: Sequence[str]) -> list[str]:
    """Warn of each state that the model predicts worse than the guess that it does not change."""
    if score is None:
        return []
    return [
        f'the model predicts {name} worse than the guess that it "stays put": its rms error is '
        f"{error:.4g}, against {change:.4g}. An input, its sign or a state may be missing from the "
        "logs, the plant may have changed, or the sample_time may be too short for the sensor."
        for name, error, change in zip(states, score.error, score.persistence_error, strict=True)
        if error > change > 0
    ]


def _fit(errors: Array, signal: Array) -> Array:
    with np.errstate(all="ignore"):
        return 1 - np.sqrt((errors**2).sum(axis=0) / len(errors)) / signal.std(axis=0)
