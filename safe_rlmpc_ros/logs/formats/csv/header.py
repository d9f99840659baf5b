"""A CSV file's delimiter and header, found from the file alone so that all commands agree."""

import csv
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path

from safe_rlmpc_ros.errors import LogError
from safe_rlmpc_ros.logs.formats.csv.cells import is_number, value_of
from safe_rlmpc_ros.logs.formats.csv.names import TimeRank, are_units, time_rank
from safe_rlmpc_ros.logs.formats.csv.table import Table, read_lines

MAX_TITLE_LINES = 200
DELIMITERS = (",", ";", "\t", "|", " ")
ROWS_SEEN = 10  # below a line, to judge whether it heads them


@dataclass(frozen=True)
class _Row:
    """One line, split at one delimiter.

    Attributes:
        line: Its number, from 1.
        cells: Its cells, without the empty ones at the end.
        width: How many cells it has, with those.
    """

    line: int
    cells: tuple[str, ...]
    width: int

    @cached_property
    def numbers(self) -> set[int]:
        """The indices of the cells that hold a number."""
        return {index for index, cell in enumerate(self.cells) if is_number(cell)}

    @cached_property
    def names_time(self) -> bool:
        return any(time_rank(cell) in (TimeRank.TIME, TimeRank.SYNONYM) for cell in self.cells)

    @cached_property
    def is_heading(self) -> bool:
        words = sum(value_of(cell) is None for cell in self.cells)
        # Names may be numbers, but then the first cell says `time`.
        is_timed = time_rank(self.cells[0]) == TimeRank.TIME
        return len(self.cells) > 1 and (is_timed or (words > 1 and not self.numbers))

    def has_width(self, width: int) -> bool:
        return len(self.cells) <= width <= self.width


def open_table(path: Path) -> Table:
    """Find the header: the line that heads the most columns of numbers. There may be none."""
    lines = list(islice(read_lines(path), MAX_TITLE_LINES + ROWS_SEEN))
    if not any(line.strip() for line in lines):
        raise LogError(f"{path}: No messages. The file is empty.")
    if "\0" in lines[0]:
        raise LogError(f"{path}: neither a bag nor a CSV file. Export a spreadsheet as CSV.")
    found = [each for mark in DELIMITERS for each in _candidates(path, lines, mark)]
    if not found:
        raise LogError(
            f"{path}: neither a bag nor a CSV file with columns of numbers. The header must be "
            f"within the first {MAX_TITLE_LINES} lines."
        )
    _, table = max(found, key=lambda candidate: candidate[0])
    if not any(table.preview):
        raise LogError(f"{path}: No messages. There is no row below the header.")
    return table


def _candidates(
    path: Path, lines: Sequence[str], delimiter: str
) -> Iterator[tuple[tuple[int, ...], Table]]:
    """Yield a rank and a table for each line at which the table could begin. The highest wins."""
    rows = [_split_line(number, line, delimiter) for number, line in enumerate(lines, start=1)]
    rows = [row for row in rows if row.cells]
    begun: set[int] = set()  # the widths of the tables whose numbers have begun
    for place, row in enumerate(rows):
        if row.line > MAX_TITLE_LINES:
            return
        width = len(row.cells) if row.is_heading else row.width
        if width < 2 or width in begun:
            continue
        data = (each for each in rows[place + 1 :] if each.numbers and not each.is_heading)
        below = list(islice(data, ROWS_SEEN))
        fitting = [each for each in below if each.has_width(width)]
        is_table = 2 * len(fitting) > len(below)
        columns = len(set().union(*(each.numbers for each in fitting))) if is_table else 0
        if row.is_heading and (columns > 1 or row.names_time):
            # Of a title, a header and a row of units, the header is the last that is no units.
            rank = (row.names_time, not are_units(row.cells), row.line)
            yield (columns > 1, columns, *rank), Table(path, delimiter, row.line, row.cells)
        elif columns > 1 and row.numbers and rows[place + 1] is below[0]:
            # These are the first numbers. Unless a header is just above them, there is none.
            begun.update(range(len(row.cells), row.width + 1))
            above = rows[place - 1] if place else None
            if not (above and above.is_heading and above.names_time):
                names = tuple(f"column{index + 1}" for index in range(width))
                table = Table(path, delimiter, line=row.line - 1, header=names, has_header=False)
                yield (True, columns), table


def _split_line(number: int, line: str, delimiter: str) -> _Row:
    text = line.strip(" \n\ufeff")
    plain = text.lstrip("#% ")  # numpy and rostopic mark their headers
    try:
        cells = next(csv.reader([plain], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        cells = []
    width = len(cells)
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    is_comment = text.startswith("# ") and any(map(is_number, cells))
    return _Row(number, () if is_comment else tuple(cells), width)
