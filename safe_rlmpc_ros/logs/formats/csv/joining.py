"""CSV files that each hold some of the signals, joined by their times into one log."""

import shlex
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from safe_rlmpc_ros.errors import LogError
from safe_rlmpc_ros.logs.formats.csv.columns import table_streams
from safe_rlmpc_ros.logs.formats.csv.header import open_table
from safe_rlmpc_ros.logs.formats.csv.layout import check_options, find_layout
from safe_rlmpc_ros.logs.formats.csv.matching import Reason, Wanted, best_sources, wanted_by
from safe_rlmpc_ros.logs.formats.csv.table import Table
from safe_rlmpc_ros.logs.formats.csv.time_column import receipt_column
from safe_rlmpc_ros.logs.options import NO_TIME, TableOptions
from safe_rlmpc_ros.logs.recording import seconds_text
from safe_rlmpc_ros.logs.streams import Streams
from safe_rlmpc_ros.problem.schema import Outline


def group_tables(
    paths: Sequence[Path], outline: Outline, options: TableOptions
) -> list[tuple[Path, ...]]:
    """Return the groups of files to join. A file that has every signal is a log by itself.

    If each folder has all the signals, each folder's files are a group. Otherwise all files are.
    """
    required = [wanted for wanted in wanted_by(outline) if not wanted.is_optional]
    parts: dict[Path, tuple[Reason, ...]] = {}
    for path in paths:
        table = open_table(path)
        fits = [best_sources(table, wanted, options) for wanted in required]
        reasons = tuple(reason for reason, _ in fits)
        # A lone `data` fits each signal of that path, but cannot give them all.
        distinct = {sources[0] for _, sources in fits if sources}
        if len(distinct) < len(required) or Reason.FIELD_OF_ANOTHER_TOPIC in reasons:
            parts[path] = reasons
    # Files that fit alike are several logs with one fault, which each will report.
    return [tuple(files) for files in _by_run(parts) if len({parts[path] for path in files}) > 1]


def joined_name(paths: Sequence[Path]) -> str:
    """Return `run/odom.csv + cmd_vel.csv` for two files in the folder `run`."""
    first, *others = paths
    names = (path.name if path.parent == first.parent else str(path) for path in others)
    return " + ".join([str(first), *names])


def read_joined(paths: Sequence[Path], outline: Outline, options: TableOptions) -> Streams:
    """Return the streams of files whose times are on one clock.

    Raises:
        LogError: If a signal is in no file or in several, or the files' times do not fit together.
    """
    tables = [open_table(path) for path in paths]
    signals = wanted_by(outline)
    check_options(tables[0], signals, options)
    tables_of = {wanted: _table_of(tables, wanted, options) for wanted in signals}
    _check_time_option(tables, options)
    streams = Streams(assumptions=["the files are joined by time, so they must share one clock."])
    parts = {}
    for table in tables:
        held = [wanted for wanted in signals if tables_of[wanted] is table]
        if held:
            parts[table.path] = _read_part(table, held, outline, options)
            streams.include(parts[table.path], table.path.name)
        else:
            streams.warnings.append(f"no signal is read from {table.path.name}.")
    _require_one_clock(parts)
    return streams


def _by_run(parts: Mapping[Path, tuple[Reason, ...]]) -> list[list[Path]]:
    """Split the files by folder, if each folder has a column for every signal."""
    folders: dict[Path, list[Path]] = {}
    for path in parts:
        folders.setdefault(path.parent, []).append(path)
    for files in folders.values():
        best = np.min([parts[path] for path in files], axis=0)
        if len(files) == 1 or best.max() == Reason.NONE:
            return [list(parts)]
    return list(folders.values())


def _table_of(tables: Sequence[Table], wanted: Wanted, options: TableOptions) -> Table | None:
    """Return the one table that fits a signal best, or `None` if an optional one has none."""
    fits = [(table, *best_sources(table, wanted, options)) for table in tables]
    best = min(reason for _, reason, _ in fits)
    source = joined_name([table.path for table in tables])
    if best == Reason.NONE:
        if wanted.is_optional and wanted.name not in options.columns:
            return None
        listings = " ".join(f"{table.path.name}: {table.listing()}" for table in tables)
        raise LogError(
            f"{source}: no file has a column {options.columns.get(wanted.name, wanted.name)}. Give "
            f"one with --column {shlex.quote(f'{wanted.name}=FILE:HEADER')}. {listings}"
        )
    rivals = [(table, sources[0]) for table, reason, sources in fits if reason == best]
    if len(rivals) > 1:
        labels = [f"{table.path.name}:{table.label(found.columns[0])}" for table, found in rivals]
        choices = (TableOptions(columns={wanted.name: label}).words() for label in labels[:5])
        raise LogError(
            f"{source}: {len(rivals)} files could each give {wanted.name}. If they are from "
            "different runs, put each run's files in a folder of its own. Otherwise add "
            f"{' or '.join(map(shlex.join, choices))}"
        )
    return rivals[0][0]


def _check_time_option(tables: Sequence[Table], options: TableOptions) -> None:
    text = options.time_column
    if text and not any(table.find(text) for table in tables):
        source = joined_name([table.path for table in tables])
        cause = "files are joined by time" if text == NO_TIME else f"no file has a column {text}"
        raise LogError(f"{source}: --time-column {text}: {cause}.")


def _read_part(
    table: Table, signals: Sequence[Wanted], outline: Outline, options: TableOptions
) -> Streams:
    names = {wanted.name for wanted in signals}
    has_chosen_time = bool(options.time_column and table.find(options.time_column))
    own_options = replace(
        options,
        time_column=options.time_column if has_chosen_time else None,
        columns={name: text for name, text in options.columns.items() if name in names},
    )
    layout = find_layout(table, signals, own_options)
    if layout.time is None:
        raise table.error("there is no time column, so the file cannot be joined with the others.")
    # As in a bag, the recorder's time places messages that have no stamp among those that do.
    receipt = None if has_chosen_time else receipt_column(table, layout.time)
    return table_streams(table, replace(layout, receipt=receipt), outline)


def _require_one_clock(parts: Mapping[Path, Streams]) -> None:
    """Refuse files that have no time in common, or whose clocks restart differently."""
    source = joined_name(list(parts))
    spans = {}
    restarts = {}
    for path, part in parts.items():
        channels = [*part.states, *part.commands, *part.costs]
        if channels:
            times = np.concatenate([channel.received for channel in channels])
            spans[path.name] = (times.min(), times.max())
            restarts[path.name] = max(int(channel.epochs.max()) for channel in channels)
    if len(set(restarts.values())) > 1:
        counts = ", ".join(f"{count} in {name}" for name, count in restarts.items())
        raise LogError(
            f"{source}: the files differ in how often their time runs back ({counts}), so their "
            "rows cannot be paired. Sort each by time, or split them where the clock restarts."
        )
    starts, ends = zip(*spans.values(), strict=True)
    if max(starts) > min(ends):
        covered = ", ".join(
            f"{name} runs from {seconds_text(start)} to {seconds_text(end)} s"
            for name, (start, end) in spans.items()
        )
        raise LogError(
            f"{source}: the files have no time in common: {covered}. They must share one clock. "
            "If a unit is wrong, state it in the header, as in `time [ms]`."
        )
