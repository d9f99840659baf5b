"""The files of a run that grow as it goes: a row for each sample, and a line for each event."""

import csv
import json
import math
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import SafeRlmpcError
from safe_rlmpc_ros.loop.protocol.tick import Tick
from safe_rlmpc_ros.loop.record.folder import (
    CLEARANCE,
    DESIRED,
    EVENTS,
    SCENES,
    SIDE_TABLES,
    STABILITY,
    STREAMS,
    TRAJECTORY,
    TRUTH,
)
from safe_rlmpc_ros.loop.record.judgement import Judgement
from safe_rlmpc_ros.problem.angles import wrapped
from safe_rlmpc_ros.problem.schema import Problem

CLEARANCE_HEADER = ("time", "step", "clearance", "true clearance", "unmet", "broken")


class RunStreams:
    """Writes `STREAMS`, and each of `SIDE_TABLES` from its first row on.

    Args:
        problem: The plant.
        folder: Where they go.
        append: Carry on an earlier run's files, which are otherwise replaced.
        is_live: Hand over each line at once, so that a kill loses none.

    Raises:
        SafeRlmpcError: If a file cannot be opened.
    """

    def __init__(self, problem: Problem, folder: Path, append: bool, is_live: bool) -> None:
        self._problem = problem
        self._folder = folder
        self._buffering = 1 if is_live else -1
        states = [_as_text(name) for name in problem.states]
        inputs = [_as_text(name) for name in problem.inputs]
        residuals = [f"residual {name}" for name in problem.states]
        self._headers = {
            TRAJECTORY: ["time", *states, *inputs, "cost", "version", "mode"],
            STABILITY: ["time", "v_hat", "v_hat_bound", "margin", *residuals],
            DESIRED: ["time", "step", *inputs],
            TRUTH: ["time", "step", *states],
            CLEARANCE: list(CLEARANCE_HEADER),
        }
        self._files: dict[str, IO[str]] = {}
        self._tables: dict[str, Any] = {}
        try:
            folder.mkdir(parents=True, exist_ok=True)
            for name in (*STREAMS, *SIDE_TABLES):
                if append:
                    _drop_partial_line(folder / name)
                elif name in SIDE_TABLES:
                    (folder / name).unlink(missing_ok=True)
            if not append:
                (folder / SCENES).unlink(missing_ok=True)
            for name in STREAMS:
                self._open(name, "a" if append else "w")
        except OSError as error:
            self.close()
            raise SafeRlmpcError(f"{error.filename}: cannot be written: {error.strerror}") from None

    def write_sample(
        self, tick: Tick, step: int, judgement: Judgement, residual: Array | None
    ) -> None:
        """Add the rows of the sample `step`, counted from zero.

        Args:
            tick: The sample.
            step: Its row in the trajectory.
            judgement: Whether it kept its limits and its scene.
            residual: Of the transition into it, if there is one. Shape (n,).
        """
        for name, values in ((DESIRED, tick.desired), (TRUTH, judgement.true_state)):
            if values is not None:
                self._write(name, [tick.time, step, *values.tolist()])
        self._write_clearance(tick, step, judgement)
        signals = [*self._logged_state(tick).tolist(), *tick.action.tolist()]
        cost = "" if math.isnan(tick.cost) else tick.cost
        self._write(TRAJECTORY, [tick.time, *signals, cost, tick.version, tick.mode])
        cells = [""] * len(self._problem.states) if residual is None else residual.tolist()
        self._write(STABILITY, [tick.time, tick.v_hat, tick.v_hat_bound, judgement.margin, *cells])

    def write_event(self, entry: dict[str, Any]) -> None:
        """Add one line of JSON."""
        self._files[EVENTS].write(json.dumps(entry) + "\n")

    def flush(self) -> None:
        """Hand the lines so far to the operating system."""
        for file in self._files.values():
            file.flush()

    def close(self) -> None:
        """Close the files. Whatever was to be kept, `flush` has written."""
        for file in self._files.values():
            with suppress(OSError):
                file.close()

    def _open(self, name: str, mode: str) -> None:
        file = (self._folder / name).open(mode, self._buffering, encoding="utf-8", newline="")
        self._files[name] = file
        if name in self._headers:
            self._tables[name] = csv.writer(file, lineterminator="\n")
            if not file.tell():
                self._write(name, self._headers[name])

    def _write(self, name: str, row: Sequence[object]) -> None:
        if name not in self._tables:
            self._open(name, "a")
        self._tables[name].writerow(row)

    def _write_clearance(self, tick: Tick, step: int, judgement: Judgement) -> None:
        cells = [distance_cell(tick.clearance), distance_cell(judgement.true_clearance)]
        if cells != ["", ""] or tick.unmet or judgement.broken:
            counts = [len(tick.unmet), len(judgement.broken)]
            self._write(CLEARANCE, [tick.time, step, *cells, *counts])

    def _logged_state(self, tick: Tick) -> Array:
        """Return the estimate, with the measurement in its place: `learn` estimates afresh."""
        problem = self._problem
        state = tick.state[: len(problem.states)]
        if tick.measurement is not None:
            state = state.copy()
            sensed = problem.sensed_indices
            state[sensed] = in_turn_of(tick.measurement, state[sensed], problem.sensed_angles)
        return state


def distance_cell(metres: float | None) -> float | str:
    """Return a distance to a micrometre, or an empty cell if there is nothing to keep clear of."""
    return "" if metres is None or metres == math.inf else round(metres, 6)


def in_turn_of(values: Array, estimate: Array, angles: tuple[int, ...]) -> Array:
    """Return `values` with whole turns added to its angles, so that they are near `estimate`."""
    gap = values - estimate
    return values - (gap - wrapped(gap, angles))


def _as_text(name: str) -> str:
    """Keep a spreadsheet from running a name as a formula."""
    return f"'{name}" if name.startswith(("=", "+", "-", "@")) else name


def _drop_partial_line(path: Path) -> None:
    """Cut off what a kill left of the last line, which would otherwise read as a wrong number."""
    if path.exists():
        with path.open("rb+") as file:
            start = max(file.seek(0, 2) - 2**24, 0)
            file.seek(start)
            file.truncate(start + file.read().rfind(b"\n") + 1)
