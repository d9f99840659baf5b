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
from safe_rlmpc_ros.identification.equations.sensed.fit import identify_from_sensors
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
from safe_rlmpc_ros.problem.parsing.noise import parse_noise
from safe_rlmpc_ros.problem.parsing.outline import sections_of
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.sets.polytope import Polytope

# The smallest W, as a share of a state's largest change in a sample. A tighter one would only cost
# the controller Runge-Kutta steps.
NEGLIGIBLE = 1e-4
MIN_TRANSITIONS = 10
MIN_TRANSITIONS_PER_UNKNOWN = 2  # on top of that


def identify_unknowns(recordings: Sequence[Recording], document: Document) -> Identification:
    """Fit the unknowns of a document's equations, and a noise set around what those leave out.

    Raises:
        LogError: If the logs are too short, or the equations are not finite on them.
    """
    problem = provisional_problem(document)
    model = cast(EquationModel, problem.model)
    if problem.sensors or model.equations.has_lag:
        return identify_from_sensors(recordings, problem, _given_noise(document, problem))
    data = Transitions.of(recordings, problem.delay)
    margin = problem.noise.margin
    needed = _transitions_needed(model.equations)
    if len(data) < needed:
        source = ", ".join(recording.source for recording in recordings)
        raise LogError(f"{source}: {len(data)} transitions are too few: this model needs {needed}")
    negligible = _negligible_noise(data)
    # Loading sizes the Runge-Kutta steps by W, and only the logs tell how small that may get.
    with suppress(ProblemError):
        model = _model(with_noise(document, 10 * negligible))
    predictor = Predictor(model.equations, thinned(data, 3 * SEARCH_ROWS), negligible)
    found = estimate(predictor, data, negligible)
    if found is None:
        raise _not_finite(predictor, recordings, data, problem.states)

    fitted = replace(model, equations=found.equations)
    largest = noise_box(found.w, margin=0.0)
    floor = _with_integration_error(
        document, fitted, data, largest=largest, negligible=negligible, margin=margin
    )
    extremes = extremes_of(recordings, data, found.w)
    score = _held_out_score(predictor, model, data, negligible, margin)
    significant = np.where(largest > negligible, found.w, 0.0)

    def spread(delayed: Transitions) -> Array:
        fit = descend(predictor.for_search(), thinned(delayed), found.z, negligible)
        return np.nan_to_num(fit.scale, nan=np.inf)

    warnings = [
        *found.warnings,
        *residual_warnings(data, significant, extremes, problem),
        *delay_warnings(recordings, problem, spread),
    ]
    if score is None:
        warnings.append(NONE_HELD_OUT)
    return Identification(
        model=fitted,
        noise=(1 + margin) * floor,
        transitions=len(data),
        score=score,
        extremes=extremes,
        warnings=tuple(warnings),
        floor=floor,
    )


def _given_noise(document: Document, problem: Problem) -> Array:
    """Return the half-widths of the box around the document's own W, or zeros if it has none."""
    section = sections_of(document)("noise", None)
    if not any(key in section for key in ("min", "max", "M", "m")):
        return np.zeros(len(problem.states))
    given = parse_noise(section, problem).first
    return np.abs(Polytope(given.M, given.m).bounds).max(axis=0)


def _model(document: Document) -> EquationModel:
    return cast(EquationModel, parse_problem(document).model)


def _transitions_needed(equations: Equations) -> int:
    return MIN_TRANSITIONS + MIN_TRANSITIONS_PER_UNKNOWN * len(equations.unknowns)


def _negligible_noise(data: Transitions) -> Array:
    """Return the size below which a residual counts as zero, shape (n,). It is positive."""
    change = np.abs(data.next_states - data.states).max(axis=0)
    negligible = np.maximum(NEGLIGIBLE * change, 100 * rounding(data))
    return np.where(negligible > 0, negligible, 1e-9)


def _not_finite(
    predictor: Predictor, recordings: Sequence[Recording], data: Transitions, states: Sequence[str]
) -> LogError:
    """Return the error that names the sample and the state with the worst prediction."""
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
    negligible: Array,
    margin: float,
) -> Array:
    """Return the half-widths of w, shape (n,), with the controller's integration error added.

    The fit integrates finely, and its residuals are within `largest`. The controller takes as few
    Runge-Kutta steps as W allows, so its residuals are larger.
    """
    floor = np.maximum(largest, negligible)
    substeps = 0
    subset = thinned(data, 10 * SEARCH_ROWS)
    # A wider W lets the controller take fewer steps, whose error is larger again.
    while True:
        loaded = _model(completed(document, model, (1 + margin) * floor)).equations
        if loaded.substeps == substeps:
            return floor
        substeps = loaded.substeps
        floor = np.maximum(floor, largest + _integration_error(loaded, subset))


def _integration_error(equations: Equations, data: Transitions) -> Array:
    """Return the largest error of one sample, shape (n,), by Richardson extrapolation."""
    zero_d = 0 * equations.bounded_half_widths
    arguments = symbols(
        data.states.shape[1], data.actions.shape[1], len(zero_d), len(equations.low)
    )
    finer = replace(equations, substeps=2 * equations.substeps)
    difference = equations.bounded_step(*arguments) - finer.bounded_step(*arguments)
    evaluate = Batched.of(arguments, [difference])
    errors = np.abs(evaluate(data.states, data.actions, zero_d, equations.values)[0])
    # Halving the step of a fourth-order method leaves 1/16 of its error.
    return 16 / 15 * np.where(np.isfinite(errors), errors, 0.0).max(axis=0)


def _held_out_score(
    predictor: Predictor, model: EquationModel, data: Transitions, negligible: Array, margin: float
) -> Score | None:
    """Fit the first part of each log and score the rest. Return None if too little is left."""
    training, held_out = split(data)
    if not len(held_out) or len(training) < _transitions_needed(model.equations):
        return None
    found = estimate(predictor, training, negligible)
    if found is None:
        return None
    bound = (1 + margin) * np.maximum(noise_box(found.w, margin=0.0), negligible)
    w = smallest_w(predictor, held_out, found.z, found.ranges, bound)
    w = np.nan_to_num(w, nan=np.inf)
    return score_of(replace(model, equations=found.equations), held_out, w, bound)
