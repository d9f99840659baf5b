"""The unknowns of a problem's equations and a noise set from recordings, with a held-out score."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import cast

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import LogError, ProblemError
from safe_rlmpc_ros.identification.equations.disturbances import smallest_w
from safe_rlmpc_ros.identification.equations.estimate import estimate
from safe_rlmpc_ros.identification.equations.prediction import Predictor
from safe_rlmpc_ros.identification.equations.regression import SEARCH_ROWS, descend, thinned
from safe_rlmpc_ros.identification.problem_file import completed, provisional_problem, with_noise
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
from safe_rlmpc_ros.problem.equations.model import EquationModel, Equations
from safe_rlmpc_ros.problem.equations.symbolic import Batched, symbols
from safe_rlmpc_ros.problem.loading import parse_problem
from safe_rlmpc_ros.problem.parsing.document import Document

# The smallest W, as a share of a state's largest change in a sample. A tighter one would only cost
# the controller Runge-Kutta steps.
LEAST_NOISE = 1e-4
FEWEST, FEWEST_FOR_EACH_UNKNOWN = 10, 2  # transitions


def identify_unknowns(recordings: Sequence[Recording], document: Document) -> Identification:
    """Fit the unknowns of a document's equations, and a noise set around what those leave out.

    Raises:
        LogError: If the logs are too short, or the equations are not finite on them.
    """
    problem = provisional_problem(document)
    data = Transitions.of(recordings, problem.delay)
    margin = problem.noise.margin
    model = cast(EquationModel, problem.model)
    if len(data) < (needed := _needed(model.equations)):
        source = ", ".join(recording.source for recording in recordings)
        raise LogError(f"{source}: {len(data)} transitions are too few: this model needs {needed}")
    least = _least_noise(data)
    # Loading sizes the Runge-Kutta steps by W, and only the logs tell how small that may get.
    with suppress(ProblemError):
        model = _model(with_noise(document, 10 * least))
    predictor = Predictor(model.equations, thinned(data, 3 * SEARCH_ROWS), least)
    found = estimate(predictor, data, least)
    if found is None:
        raise _not_finite(predictor, recordings, data, problem.states)

    fitted = replace(model, equations=found.equations)
    floor = _with_integration_error(document, fitted, data, noise_box(found.w, 0.0), least, margin)
    extremes = extremes_of(recordings, data, found.w)
    score = _held_out_score(predictor, model, data, least, margin)
    significant = np.where(noise_box(found.w, 0.0) > least, found.w, 0.0)

    def spread(delayed: Transitions) -> Array:
        fit = descend(predictor.for_search(), thinned(delayed), found.z, least)
        return np.nan_to_num(fit.scale, nan=np.inf)

    warnings = [
        *found.warnings,
        *residual_warnings(data, significant, extremes, problem),
        *delay_warnings(recordings, problem, spread),
        *([NONE_HELD_OUT] if score is None else []),
    ]
    noise = (1 + margin) * floor
    return Identification(fitted, noise, len(data), score, extremes, tuple(warnings), floor)


def _model(document: Document) -> EquationModel:
    return cast(EquationModel, parse_problem(document).model)


def _needed(equations: Equations) -> int:
    return FEWEST + FEWEST_FOR_EACH_UNKNOWN * len(equations.unknowns)


def _least_noise(data: Transitions) -> Array:
    change = np.abs(data.next_states - data.states).max(axis=0)
    least = np.maximum(LEAST_NOISE * change, 100 * rounding(data))
    return np.where(least > 0, least, 1e-9)


def _not_finite(
    predictor: Predictor, recordings: Sequence[Recording], data: Transitions, states: Sequence[str]
) -> LogError:
    sizes = np.nan_to_num(np.abs(predictor.residuals(data, predictor.given)), nan=np.inf)
    row, state = divmod(int(sizes.argmax()), len(states))
    return LogError(
        f"{recordings[data.logs[row]].place(data.samples[row])}: the equations predict no finite "
        f"{states[state]} for this sample, and no unknowns were found that do for all. Look for a "
        "division by zero, or a root or a logarithm of a negative number. If the log is at fault, "
        "leave the sample out with --exclude."
    )


def _with_integration_error(
    document: Document,
    model: EquationModel,
    data: Transitions,
    largest: Array,
    least: Array,
    margin: float,
) -> Array:
    """Return the half-widths of w, shape (n,), as the controller's longer steps will see them."""
    floor = np.maximum(largest, least)
    substeps = 0
    some = thinned(data, 10 * SEARCH_ROWS)
    # A wider W lets the controller take fewer steps, whose error is larger again.
    while True:
        loaded = _model(completed(document, model, (1 + margin) * floor)).equations
        if loaded.substeps == substeps:
            return floor
        substeps = loaded.substeps
        floor = np.maximum(floor, largest + _integration_error(loaded, some))


def _integration_error(equations: Equations, data: Transitions) -> Array:
    """Return its largest on these transitions, shape (n,), by Richardson's rule."""
    zero_d = 0 * equations.bounded_half_widths
    arguments = symbols(
        data.states.shape[1], data.actions.shape[1], len(zero_d), len(equations.low)
    )
    halved = replace(equations, substeps=2 * equations.substeps)
    gap = Batched.of(
        arguments, [equations.bounded_step(*arguments) - halved.bounded_step(*arguments)]
    )
    errors = np.abs(gap(data.states, data.actions, zero_d, equations.values)[0])
    return 16 / 15 * np.where(np.isfinite(errors), errors, 0.0).max(axis=0)


def _held_out_score(
    predictor: Predictor, model: EquationModel, data: Transitions, least: Array, margin: float
) -> Score | None:
    seen, held = split(data)
    is_enough = len(held) and len(seen) >= _needed(model.equations)
    if not is_enough or (found := estimate(predictor, seen, least)) is None:
        return None
    bound = (1 + margin) * np.maximum(noise_box(found.w, 0.0), least)
    w = np.nan_to_num(smallest_w(predictor, held, found.z, found.ranges, bound), nan=np.inf)
    return score_of(replace(model, equations=found.equations), held, w, bound)
