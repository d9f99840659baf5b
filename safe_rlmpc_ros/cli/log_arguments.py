"""What `identify` and `learn` share: naming logs, reading them, and never overwriting one."""

from __future__ import annotations

import argparse
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from safe_rlmpc_ros.cli import common, output
from safe_rlmpc_ros.errors import LogError, SafeRlmpcError
from safe_rlmpc_ros.logs.options import NO_TIME, SECONDS_IN, TableOptions
from safe_rlmpc_ros.simulation.parallel import parallel_map
from safe_rlmpc_ros.text import printable

if TYPE_CHECKING:
    from safe_rlmpc_ros.logs.recording import Recording
    from safe_rlmpc_ros.problem.schema import Problem

# In bytes. Logs that are smaller together are read sooner than another process can start.
SMALL_LOGS = 4 * 2**20


def add_logs(parser: argparse.ArgumentParser) -> None:
    """Add LOG..., `--exclude`, and where to read them."""
    parser.add_argument(
        "logs",
        metavar="LOG",
        type=Path,
        nargs="+",
        help="bags or CSV files; CSV files that each hold some signals are joined by time",
    )
    parser.add_argument(
        "--exclude",
        metavar="T[:T]",
        type=_time_range,
        action="append",
        default=[],
        help="leave out the transitions into and out of this time, or range of times, in seconds",
    )
    parser.add_argument(
        "--simulated", action="store_true", help="the logs are a simulator's, and do not say so"
    )
    add_table_options(parser)
    common.add_workers(parser)


def add_table_options(parser: argparse.ArgumentParser) -> None:
    """Add `--time-column`, `--time-unit` and `--column`."""
    group = parser.add_argument_group(
        "CSV files", "HEADER may be a column's number, from 1, and may follow FILE:"
    )
    group.add_argument(
        "--time-column", metavar="HEADER", help=f"or {NO_TIME}, for rows one sample time apart"
    )
    group.add_argument("--time-unit", choices=SECONDS_IN, help="of that column")
    group.add_argument(
        "--column",
        metavar="SIGNAL=HEADER",
        type=_pair,
        action="append",
        default=[],
        help="the column of a state, an input or the cost; once for each",
    )


def table_options(arguments: argparse.Namespace) -> TableOptions:
    """Return what those arguments say."""
    columns: dict[str, str] = {}
    for signal, header in arguments.column:
        if columns.setdefault(signal, header) != header:
            raise SafeRlmpcError(f"--column {signal}: given as {columns[signal]} and as {header}")
    time = columns.pop("time", None)
    return TableOptions(arguments.time_column or time, arguments.time_unit, columns)


def read_logs(arguments: argparse.Namespace, problem: Problem) -> list[Recording]:
    """Read the logs, and print what each holds and what was dropped."""
    from safe_rlmpc_ros.logs.copies import without_copies
    from safe_rlmpc_ros.logs.reading import group_logs, read_log
    from safe_rlmpc_ros.logs.saturation import on_limits

    period = problem.sample_time
    options = table_options(arguments)
    read = partial(read_log, outline=problem, jitter=problem.safety.jitter, options=options)
    # A cluster's workers have their own working folder.
    paths = [path.absolute() if arguments.scheduler else path for path in arguments.logs]
    workers = arguments.workers or (1 if _total_bytes(paths) < SMALL_LOGS else None)
    logs = group_logs(paths, problem, options)
    recordings = without_copies(parallel_map(read, logs, workers, arguments.scheduler))
    recordings = [on_limits(recording, problem) for recording in recordings]
    if arguments.simulated:
        recordings = [replace(recording, is_simulated=True) for recording in recordings]
    for start, end in arguments.exclude:
        trimmed = [log.excluding(start - period / 2, end + 1.5 * period) for log in recordings]
        if all(after is before for after, before in zip(trimmed, recordings, strict=True)):
            output.warn(f"--exclude={start:.16g} matches no transition")
        recordings = trimmed
    for recording in recordings:
        print(recording.describe())
        if recording.is_simulated:
            print(f"{recording.source}: it is a simulated plant's, and no evidence on a robot.")
        for assumption in recording.assumptions:
            print(printable(assumption))
        for warning in (*recording.warnings, *recording.doubts):
            output.warn(warning)
    if not any(len(recording.arrivals(problem.delay)) for recording in recordings):
        lines = [recording.describe() for recording in recordings]
        advice = "There is no transition to learn from. Check sample_time, delay and signals."
        raise LogError("\n".join([*lines, advice]))
    return recordings


def refuse_to_replace(outputs: Iterable[Path], inputs: list[Path]) -> None:
    """Stop before an output takes the place of an input."""
    for target in outputs:
        if target.exists() and any(path.exists() and target.samefile(path) for path in inputs):
            raise SafeRlmpcError(f"{target}: --out would replace this input. Choose another.")


def _total_bytes(logs: list[Path]) -> int:
    """Return the size of files and of bags' folders. The reader says why any cannot be read."""
    total = 0
    for log in logs:
        with suppress(OSError):
            files = log.iterdir() if log.is_dir() else [log]
            total += sum(file.stat().st_size for file in files)
    return total


def _pair(text: str) -> tuple[str, str]:
    signal, _, header = (part.strip() for part in text.partition("="))
    if not (signal and header):
        raise argparse.ArgumentTypeError(f"expected SIGNAL=HEADER, such as force=4, not {text!r}")
    return signal, header


def _time_range(text: str) -> tuple[float, float]:
    try:
        times = [float(part) for part in text.split(":")]
    except ValueError:
        times = []
    if len(times) not in (1, 2) or not times[0] <= times[-1]:
        raise argparse.ArgumentTypeError(f"expected seconds, such as 12.5 or 10:20, not {text!r}")
    return times[0], times[-1]
