"""A CSV log to streams."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import LogError
from safe_rlmpc_ros.logs.formats.csv.header import open_table
from safe_rlmpc_ros.logs.formats.csv.layout import Layout, find_layout
from safe_rlmpc_ros.logs.formats.csv.matching import COST, wanted_by
from safe_rlmpc_ros.logs.formats.csv.names import folded
from safe_rlmpc_ros.logs.formats.csv.numerals import Numerals
from safe_rlmpc_ros.logs.formats.csv.sources import Source
from safe_rlmpc_ros.logs.formats.csv.table import Table
from safe_rlmpc_ros.logs.formats.csv.time_column import TimeColumn
from safe_rlmpc_ros.logs.options import TableOptions
from safe_rlmpc_ros.logs.streams import UNUSABLE, Channel, Streams
from safe_rlmpc_ros.problem.schema import Outline

_BLOCK = 50_000  # cells converted at a time


def read_csv(path: Path, outline: Outline, options: TableOptions) -> Streams:
    """Return the streams of a file that has every signal."""
    table = open_table(path)
    return table_streams(table, find_layout(table, wanted_by(outline), options), outline)


def table_streams(table: Table, layout: Layout, outline: Outline) -> Streams:
    """Return the layout's signals. An empty cell gives nothing, so columns may differ in rate."""
    streams = Streams(assumptions=layout.assumptions(table))
    streams.is_unit_assumed = layout.time is not None and not layout.time.reason
    sources = list(layout.signals.values())
    if layout.receipt is not None:
        sources.append(Source((layout.receipt,)))
    times, numbers, is_idle = read_numbers(table, layout.time, sources, streams.warnings)
    if times is None:
        times = outline.sample_time * np.arange(len(numbers))
    stamps = np.broadcast_to(np.nan, times.shape)
    if layout.time is not None and layout.receipt is not None:
        stamps = np.where(np.isfinite(times) & (times != 0), times, np.nan)
        times = layout.time.seconds(numbers[:, -1:])
    columns = dict(zip(layout.signals, numbers.T, strict=False))
    required = {
        name: columns[name] for name in (*outline.sensed, *outline.inputs) if name in columns
    }
    _require_numbers(table, [("time", times), *required.items()], is_idle)
    is_timed = np.isfinite(times)
    is_unusable = ~is_timed
    for values in required.values():
        is_unusable |= np.isinf(values)
    streams.messages = len(numbers)
    streams.dropped["idle"] = int(is_idle.sum())
    streams.dropped["unusable"] = int((is_unusable & ~is_idle).sum())
    times = times[is_timed]
    stamps = stamps[is_timed]
    is_idle = is_idle[is_timed]
    epochs = np.cumsum(np.diff(times, prepend=times[0]) < 0)

    def channel_of(names: Sequence[str]) -> Channel:
        indices = tuple(index for index, name in enumerate(names) if name in columns)
        values = np.empty((len(times), len(indices)))
        for place, index in enumerate(indices):
            values[:, place] = columns[names[index]][is_timed]
        return Channel(
            table.path.name, indices, epochs=epochs, received=times, stamps=stamps, values=values
        )

    states = channel_of(outline.sensed)
    states.values[np.isinf(states.values) | is_idle[:, None]] = np.nan
    streams.states = states.by_publisher() if states.columns else []
    commands = channel_of(outline.inputs)
    commands.values[is_idle] = UNUSABLE
    streams.commands = commands.by_publisher() if commands.columns else []
    costs = channel_of([COST] if outline.signals.cost else [])
    if np.isfinite(costs.values).any():
        streams.costs = [costs.rows(np.isfinite(costs.values[:, 0]))]
    return streams


def _require_numbers(table: Table, columns: Sequence[tuple[str, Array]], is_idle: Array) -> None:
    """Raise `LogError` if one of the named columns has no usable number at all."""
    for name, values in columns:
        if not np.isfinite(values[~is_idle]).any():
            rows = "that is not idle " if is_idle.any() else ""
            raise LogError(f"{table.path}: no row {rows}has a number for {name}")


def read_numbers(
    table: Table, time: TimeColumn | None, sources: Sequence[Source], warnings: list[str]
) -> tuple[Array | None, Array, Array]:
    """Return the seconds, the values, shape (rows, len(sources)), and which rows are `idle`."""
    columns = list(time.columns if time else ())
    starts = []
    for source in sources:
        starts.append(len(columns))
        columns += source.columns
    placed = list(zip(starts, sources, strict=True))
    # A joint may change its column from row to row, so its cell is replaced in each row.
    joints = [(start - len(columns), source) for start, source in placed if source.joint]
    numerals = Numerals(table, columns)
    suffix = time.suffix.strip() if time else ""
    mode = next((i for i, cell in enumerate(table.header) if folded(cell) == "mode"), None)
    blocks = []
    is_idle = bytearray()
    lines: list[int] = []
    cells: list[str] = []
    for line, row in table.data_rows(warnings):
        if suffix:
            row[columns[0]] = row[columns[0]].strip().removesuffix(suffix)
        lines.append(line)
        cells.extend(map(row.__getitem__, columns))
        for from_end, source in joints:
            cells[from_end] = source.joint_cell(row)
        is_idle.append(mode is not None and row[mode].strip().lower() == "idle")
        if len(cells) >= _BLOCK:
            blocks.append(numerals.convert(lines, cells))
            lines = []
            cells = []
    blocks.append(numerals.convert(lines, cells))
    numerals.finish()
    numbers = np.concatenate(blocks)
    values = np.empty((len(numbers), len(sources)))
    for index, (start, source) in enumerate(placed):
        values[:, index] = source.values(numbers[:, start : start + len(source.columns)])
    seconds = time.seconds(numbers[:, : len(time.columns)]) if time else None
    return seconds, values, np.frombuffer(is_idle, dtype=bool)
