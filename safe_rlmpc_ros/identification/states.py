"""From what logs measure to the states that a model is fitted to."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from safe_rlmpc_ros.errors import ProblemError
from safe_rlmpc_ros.logs.recording import Recording
from safe_rlmpc_ros.problem.schema import Outline, Problem


def require_every_state(outline: Outline) -> None:
    """Raise `ProblemError` if `sensors` leaves a state out."""
    missing = [name for name in outline.states if name not in outline.sensed]
    if missing:
        raise ProblemError(
            f"{outline.source}: sensors: identify needs every state in the log, but none measures "
            f"{', '.join(missing)}. Record a run that has them all, and pass --set sensors=null "
            "with signals.state to match. Or write the model as equations, whose unknowns "
            "identify can fit to the measured states."
        )


def as_states(recordings: Sequence[Recording], problem: Problem) -> list[Recording]:
    """Return recordings with angles in the controller's turn.

    A linear fit gets them in the order of the states. Equations keep the order of `sensors`.
    """
    return [_as_states(recording, problem) for recording in recordings]


def sensor_warnings(problem: Problem) -> list[str]:
    """Say that a linear fit's noise set holds the sensors' errors too, if they have any."""
    warning = (
        "the residuals include the sensors' errors, which the observer allows for again. The "
        "noise set is therefore larger than the plant's own noise needs."
    )
    return [warning] if any(problem.sensors.values()) and problem.equations is None else []


def _as_states(recording: Recording, problem: Problem) -> Recording:
    if not problem.sensors and problem.wrapping is None:
        return recording
    sensed = problem.sensed_indices
    states = np.tile(problem.cost.state_target, (len(recording.states), 1))
    states[:, sensed] = recording.states
    if problem.wrapping is not None and len(states):
        # A linear model is only right in one turn, and a log may start in any.
        for run in np.split(states, np.flatnonzero(~recording.follows)[1:]):
            first = problem.wrapping.first_state(run[0], problem.cost.state_target)
            run[:] = problem.wrapping.moved(run, first)
    return replace(recording, states=states if problem.equations is None else states[:, sensed])
