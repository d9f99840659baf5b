"""A CSV log to streams: a `time` column in seconds, and one for each measured state and input."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import LogError
from safe_rlmpc_ros.logs.formats.csv.numerals import Numerals, is_number
from safe_rlmpc_ros.logs.formats.csv.table import Table, open_table
from safe_rlmpc_ros.logs.streams import UNUSABLE, Channel, Streams
from safe_rlmpc_ros.problem.schema import Outline

_BLOCK = 50_000  # cells converted at a time


def read_csv(path: Path, outline: Outline) -> Streams:
    """Return the streams. An empty cell gives nothing, so columns may differ in rate."""
    names = ("time", *outline.sensed, *outline.inputs)
    table = open_table(path, names)
    columns = [table.column(name) for name in names]
    for name, column in zip(names, columns, strict=True):
        if (first := names[columns.index(column)]) != name:
            raise LogError(f"{path}:{table.line}: column {column + 1} could be {first} or {name}")
    streams = Streams()
    cost = table.find("cost") if outline.signals.cost else None
    numbers, is_idle = _read_numbers(table, columns if cost is None else [*columns, cost], streams)
    numbers, costs = np.hsplit(numbers, [len(names)])
    for name, values in zip(names, numbers.T, strict=True):
        if not np.isfinite(values[~is_idle]).any():
            rows = "that is not idle " if is_idle.any() else ""
            raise LogError(f"{path}: no row {rows}has a number for {name}")
    is_timed = np.isfinite(numbers[:, 0])
    streams.messages = len(numbers)
    streams.dropped["idle"] = int(is_idle.sum())
    streams.dropped["unusable"] = int(
        ((np.isinf(numbers).any(axis=1) | ~is_timed) & ~is_idle).sum()
    )
    numbers, is_idle = numbers[is_timed], is_idle[is_timed]
    times, n = numbers[:, 0].copy(), len(outline.sensed)
    states, commands = numbers[:, 1 : 1 + n], numbers[:, 1 + n :]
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


def data_rows(table: Table, warnings: list[str]) -> Iterator[tuple[int, list[str]]]:
    """Yield the rows that hold data, each with a cell for every column of the header."""
    width, is_first = len(table.header), True
    short: tuple[int, int] | None = None
    for line, cells in table.rows():
        if short:
            raise _wrong_width(table, *short)
        if is_first and not any(map(is_number, cells)):
            warnings.append(f"line {line} holds no number, and was taken for units.")
        elif len(cells) < width:
            short = line, len(cells)
        elif len(cells) > width and "".join(cells[width:]).strip():
            raise _wrong_width(table, line, len(cells))
        elif cells[1].strip() != table.header[1] or any(map(is_number, cells)):
            yield line, cells  # the others are headers of files that were joined
        is_first = False
    if short:
        warnings.append(f"the last row, on line {short[0]}, is cut short, and was left out.")


def _wrong_width(table: Table, line: int, found: int) -> LogError:
    has_commas = table.delimiter == "," and found > len(table.header)
    hint = " Decimal commas between commas are ambiguous: write points." if has_commas else ""
    return LogError(
        f"{table.path}:{line}: the row has {found} cells, but the header on line {table.line} "
        f"has {len(table.header)}.{hint}"
    )


def _read_numbers(table: Table, columns: Sequence[int], streams: Streams) -> tuple[Array, Array]:
    """Return the numbers, shape (rows, columns), and whether each row's mode is `idle`."""
    numerals, mode = Numerals(table, columns), table.find("mode")
    blocks, is_idle = [], bytearray()
    lines: list[int] = []
    cells: list[str] = []
    for line, row in data_rows(table, streams.warnings):
        lines.append(line)
        cells += [row[column] for column in columns]
        is_idle.append(mode is not None and row[mode].strip().lower() == "idle")
        if len(cells) >= _BLOCK:
            blocks.append(numerals.convert(lines, cells))
            lines, cells = [], []
    if not is_idle:
        raise LogError(f"{table.path}: No messages. There is no row below the header.")
    blocks.append(numerals.convert(lines, cells))
    numerals.finish()
    return np.concatenate(blocks), np.frombuffer(is_idle, dtype=bool)
