"""An output folder, read back. It may have been left by a kill, or still be growing."""

import csv
import io
import json
from pathlib import Path
from typing import Any

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import LogError
from safe_rlmpc_ros.files import read_text
from safe_rlmpc_ros.loop.protocol.snapshot import Snapshot
from safe_rlmpc_ros.loop.protocol.tick import MODES
from safe_rlmpc_ros.loop.record.folder import CHECKPOINT, CLEARANCE, DESIRED, SCENES, SUMMARY, TRUTH
from safe_rlmpc_ros.loop.record.scene_log import read_scenes
from safe_rlmpc_ros.mpc.storage import MAX_FILE_BYTES
from safe_rlmpc_ros.problem.schema import Problem
from safe_rlmpc_ros.report.run import Event, Run, SceneRecord

_BLOCK_BYTES = 2**24


def read_run(problem: Problem, folder: Path) -> Run:
    """Read what `Recorder` wrote.

    Raises:
        LogError: If the files are missing or malformed, or belong to another problem.
    """
    fingerprint = _read_json(folder / CHECKPOINT).get("fingerprint", problem.fingerprint)
    if fingerprint != problem.fingerprint:
        raise LogError(
            f"{folder / CHECKPOINT}: fingerprint: this run had another model or other "
            f"limits ({fingerprint}) than {problem.source} ({problem.fingerprint}). Give the same "
            "problem file and the same --set."
        )
    n = len(problem.states)
    m = len(problem.inputs)
    try:
        trajectory = _read_table(folder / "trajectory.csv", n + m + 4)
        stability = _read_table(folder / "stability.csv", n + 4)
        events = _read_events(folder / "events.jsonl")
        truth = _read_side_table(folder / TRUTH, n)
        desired = _read_side_table(folder / DESIRED, m)
        clearance = _read_side_table(folder / CLEARANCE, 4)
    except OSError as error:
        raise LogError(
            f"{error.filename}: cannot be read: {error.strerror}. Give a folder that simulate, "
            "run, learn or the launch file wrote."
        ) from None
    trajectory, stability = _in_both(trajectory, stability)
    stamps = trajectory[:, 0]
    cost, version, mode = trajectory[:, -3:].T
    is_valid = np.isfinite(trajectory)
    if not problem.cost.is_quadratic:
        is_valid[:, -3] |= np.isnan(cost)  # a sample may have no measured cost
    if not (is_valid.all() and np.isin(mode, range(len(MODES))).all()):
        raise LogError(f"{folder / 'trajectory.csv'}: a cell is empty, not finite or not a mode")
    return Run(
        problem,
        folder,
        stamps=stamps,
        states=trajectory[:, 1 : 1 + n],
        inputs=trajectory[:, 1 + n : -3],
        cost=cost,
        version=version.astype(np.int64),
        mode=mode.astype(int),
        v_hat=stability[:, 1],
        v_hat_bound=stability[:, 2],
        margin=stability[:, 3],
        residuals=stability[:, 4:],
        events=events,
        summary=_read_json(folder / SUMMARY),
        truth=_by_row(truth, stamps),
        desired=_by_row(desired, stamps),
        scene=_scene_record(problem, folder, _by_row(clearance, stamps)),
    )


def _scene_record(problem: Problem, folder: Path, table: Array | None) -> SceneRecord | None:
    if table is None:
        return None
    try:
        snapshots = {
            entry["step"]: Snapshot.from_dict(entry, problem.dimension)
            for entry in read_scenes(folder)
        }
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        raise LogError(f"{folder / SCENES}: not a scene of this problem: {error!r}") from None
    clearance, true_clearance, unmet, broken = table.T
    return SceneRecord(clearance, true_clearance, unmet > 0, broken > 0, snapshots)


def _by_row(table: Array | None, stamps: Array) -> Array | None:
    """Spread a side table over the rows, with NaN where it has nothing, or None if it never has.

    The count of steps drifts when a kill loses rows, and a stamp may come round again. So an
    entry goes to the row that has its stamp, and of several to the nearest to its step.
    """
    if table is None or not len(stamps):
        return None
    times = table[:, 0]
    steps = table[:, 1]
    order = np.argsort(stamps, kind="stable")
    # Complex numbers sort as pairs: by stamp, and then by step.
    after = np.searchsorted(stamps[order] + 1j * order, times + 1j * steps)
    neighbours = order[np.clip([after - 1, after], 0, len(order) - 1)]
    distances = np.where(stamps[neighbours] == times, np.abs(neighbours - steps), np.inf)
    rows = np.choose(distances.argmin(axis=0), neighbours)
    is_found = distances.min(axis=0) < np.inf
    values = np.full((len(stamps), table.shape[1] - 2), np.nan)
    values[rows[is_found]] = table[is_found, 2:]
    return values if is_found.any() else None


def _in_both(first: Array, second: Array) -> tuple[Array, Array]:
    """Keep the ticks that both tables have. A kill cuts each at a row of its own."""
    rows = min(len(first), len(second))
    if np.array_equal(first[:rows, 0], second[:rows, 0]):
        return first[:rows], second[:rows]
    _, here, there = np.intersect1d(_keys(first[:, 0]), _keys(second[:, 0]), return_indices=True)
    order = np.argsort(here)
    return first[here[order]], second[there[order]]


def _keys(stamps: Array) -> Array:
    """Make stamps unique: the imaginary part counts how often each came before."""
    order = np.argsort(stamps, kind="stable")
    repeats = np.empty(len(stamps))
    repeats[order] = np.arange(len(stamps)) - np.searchsorted(stamps[order], stamps[order])
    return stamps + 1j * repeats


def _read_json(path: Path) -> dict[str, Any]:
    if not path.exists():
        return {}
    text = read_text(path, MAX_FILE_BYTES, LogError)
    try:
        return dict(json.loads(text))
    except (ValueError, TypeError, RecursionError) as error:
        raise LogError(f"{path}: not a JSON object: {error}") from None


def _read_side_table(path: Path, values: int) -> Array | None:
    """Return a table of a time, a step and so many values in each row, if the run has it."""
    return _read_table(path, 2 + values) if path.exists() else None


def _read_table(path: Path, width: int) -> Array:
    """Return the whole lines as numbers, with modes as their indices and empty cells as NaN."""
    blocks = [np.zeros((0, width))]
    with path.open(encoding="utf-8", errors="replace") as file:
        try:
            header = next(csv.reader(iter(file.readline, "")), None)
            for block in iter(lambda: file.read(_BLOCK_BYTES) + file.readline(), ""):
                text = block[: block.rfind("\n") + 1]
                for index, mode in enumerate(MODES):
                    text = text.replace(mode, str(index))
                text = text.replace(",,", ",nan,").replace(",,", ",nan,").replace(",\n", ",nan\n")
                if text.strip():
                    blocks.append(np.loadtxt(io.StringIO(text), delimiter=",", ndmin=2))
        except (ValueError, csv.Error) as error:
            raise LogError(f"{path}: not a table of numbers: {error}") from None
    for found in {block.shape[1] for block in blocks[1:]} or {len(header or range(width))}:
        # A kill can cut the header short too, and then no row follows.
        if found > width or (found < width and len(blocks) > 1):
            raise LogError(f"{path}: has {found} columns, but a run of this problem has {width}")
    return np.concatenate(blocks)


def _read_events(path: Path) -> list[Event]:
    events = []
    offset = 0
    with path.open("rb") as file:
        for number, line in enumerate(file, 1):
            if not line.endswith(b"\n"):
                break
            head, parameters, _ = line.partition(b', "parameters": ')
            try:
                entry = json.loads(head + b"}" if parameters else head)
                td_error = entry.get("td_error")
                event = Event(
                    kind=str(entry["event"]),
                    time=float(entry["time"]),
                    step=int(entry["step"]),
                    version=int(entry.get("version", -1)),
                    alpha=float(entry.get("alpha", "nan")),
                    td_error=np.nan if td_error is None else float(td_error),
                    note=str(entry.get("cause", entry.get("purpose", entry.get("name", "")))),
                    offset=offset,
                )
            except (ValueError, KeyError, TypeError, AttributeError, OverflowError) as error:
                raise LogError(f"{path}:{number}: not an event: {error!r}") from None
            events.append(event)
            offset += len(line)
    return events
