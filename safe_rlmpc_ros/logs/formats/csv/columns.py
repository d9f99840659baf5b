"""A CSV log to streams."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import LogError
from safe_rlmpc_ros.logs.formats.csv.header import open_table
from safe_rlmpc_ros.logs.formats.csv.layout import Layout, find_layout
from safe_rlmpc_ros.logs.formats.csv.names import folded
from safe_rlmpc_ros.logs.formats.csv.numerals import Numerals
from safe_rlmpc_ros.logs.formats.csv.table import Table
from safe_rlmpc_ros.logs.formats.csv.time_column import TimeColumn
from safe_rlmpc_ros.logs.options import TableOptions
from safe_rlmpc_ros.logs.streams import UNUSABLE, Channel, Streams
from safe_rlmpc_ros.problem.schema import Outline

_BLOCK = 50_000  # cells converted at a time


def layout_for(table: Table, outline: Outline, options: TableOptions) -> Layout:
    """Return the columns of the measured states, the inputs, and then of any measured cost."""
    names = (*outline.sensed, *outline.inputs)
    return find_layout(table, names, options, ["cost"] if outline.signals.cost else [])


def read_csv(path: Path, outline: Outline, options: TableOptions) -> Streams:
    """Return the streams. An empty cell gives nothing, so columns may differ in rate."""
    table, names = open_table(path), (*outline.sensed, *outline.inputs)
    layout = layout_for(table, outline, options)
    streams = Streams(assumptions=layout.assumptions(table))
    streams.is_unit_assumed = layout.time is not None and not layout.time.reason
    columns = list(layout.signals.values())
    times, numbers, is_idle = read_numbers(table, layout.time, columns, streams.warnings)
    if times is None:
        times = outline.sample_time * np.arange(len(numbers))
    numbers, costs = np.hsplit(numbers, [len(names)])
    for name, values in zip(("time", *names), (times, *numbers.T), strict=True):
        if not np.isfinite(values[~is_idle]).any():
            rows = "that is not idle " if is_idle.any() else ""
            raise LogError(f"{path}: no row {rows}has a number for {name}")
    is_timed = np.isfinite(times)
    streams.messages = len(numbers)
    streams.dropped["idle"] = int(is_idle.sum())
    streams.dropped["unusable"] = int(
        ((np.isinf(numbers).any(axis=1) | ~is_timed) & ~is_idle).sum()
    )
    times, numbers, is_idle = times[is_timed], numbers[is_timed], is_idle[is_timed]
    states, commands = np.hsplit(numbers, [len(outline.sensed)])
    states[np.isinf(states) | is_idle[:, None]] = np.nan
    commands[is_idle] = UNUSABLE
    epochs = np.cumsum(np.diff(times, prepend=times[0]) < 0)
    stamps = np.broadcast_to(np.nan, times.shape)
    for side, values in ((streams.states, states), (streams.commands, commands)):
        indices = tuple(range(values.shape[1]))
        side += Channel(path.name, indices, epochs, times, stamps, values).by_publisher()
    if np.isfinite(costs := costs[is_timed]).any():
        channel = Channel(path.name, (0,), epochs, times, stamps, costs)
        streams.costs = [channel.rows(np.isfinite(costs[:, 0]))]
    return streams


def read_numbers(
    table: Table, time: TimeColumn | None, signals: Sequence[int], warnings: list[str]
) -> tuple[Array | None, Array, Array]:
    """Return the seconds, the signals, shape (rows, len(signals)), and which rows are `idle`."""
    columns = [*(time.columns if time else ()), *signals]
    numerals, suffix = Numerals(table, columns), time.suffix.strip() if time else ""
    mode = next((i for i, cell in enumerate(table.header) if folded(cell) == "mode"), None)
    blocks, is_idle = [], bytearray()
    lines: list[int] = []
    cells: list[str] = []
    for line, row in table.data_rows(warnings):
        if suffix:
            row[columns[0]] = row[columns[0]].strip().removesuffix(suffix)
        lines.append(line)
        cells.extend(map(row.__getitem__, columns))
        is_idle.append(mode is not None and row[mode].strip().lower() == "idle")
        if len(cells) >= _BLOCK:
            blocks.append(numerals.convert(lines, cells))
            lines, cells = [], []
    blocks.append(numerals.convert(lines, cells))
    numerals.finish()
    clock, numbers = np.hsplit(np.concatenate(blocks), [len(columns) - len(signals)])
    return time.seconds(clock) if time else None, numbers, np.frombuffer(is_idle, dtype=bool)
