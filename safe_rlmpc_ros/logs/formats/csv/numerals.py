"""Cells of text to numbers, with one decimal mark a file and no guess between marks."""

import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.errors import LogError
from safe_rlmpc_ros.logs.formats.csv.cells import is_moment, is_number, value_of
from safe_rlmpc_ros.logs.formats.csv.table import Table
from safe_rlmpc_ros.logs.streams import UNUSABLE

_MARKS = {".": "point", ",": "comma"}
_MAY_BE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


class Numerals:
    """Converts blocks of rows from the chosen columns of one table."""

    def __init__(self, table: Table, columns: Sequence[int]) -> None:
        self._table = table
        self._names = [table.header[column] for column in columns]
        self._first_use: dict[str, tuple[int, str]] = {}  # for each mark, a line and a cell
        # A mark is in doubt until a number shows that it does not group thousands. Between commas,
        # tabs or spaces, a point is the decimal mark unless the file also has decimal commas.
        self._doubted = {",", "."} if table.delimiter == ";" else {","}

    def convert(self, lines: Sequence[int], cells: Sequence[str]) -> Array:
        """Return shape (rows, columns): NaN for an empty cell, `UNUSABLE` for one such as `nan`.

        Args:
            lines: Each row's line number.
            cells: The rows' cells, one row after another.
        """
        width = len(self._names)
        text = "".join(cells)
        for mark in _MARKS:
            if mark in text and (mark not in self._first_use or mark in self._doubted):
                self._note_mark(mark, lines, cells)
        if "_" not in text:  # Python would read 1_0 as ten
            # Most blocks hold nothing but plain numbers, which convert much faster together.
            with suppress(ValueError):
                plain = [cell.replace(",", ".") for cell in cells] if "," in text else cells
                values = np.fromiter(map(float, plain), float, len(cells))
                values[~np.isfinite(values)] = UNUSABLE
                return values.reshape(len(lines), width)
        numbers = [self._number(cell, lines[i // width], i % width) for i, cell in enumerate(cells)]
        return np.array(numbers).reshape(len(lines), width)

    def finish(self) -> None:
        """Refuse the file if its decimal mark is still in doubt."""
        for mark, (line, cell) in self._first_use.items():
            if mark in self._doubted:
                raise LogError(
                    f"{self._table.path}:{line}: {cell!r} is ambiguous: the {_MARKS[mark]} may "
                    "mark decimals or thousands. Save with commas between columns and decimal "
                    "points, without thousands separators."
                )

    def _note_mark(self, mark: str, lines: Sequence[int], cells: Sequence[str]) -> None:
        """Note how the cells use a mark, and refuse a file that uses both marks."""
        for index, cell in enumerate(cells):
            if mark not in cell or not is_number(cell) or is_moment(cell):
                continue
            self._first_use.setdefault(mark, (lines[index // len(self._names)], cell))
            if not _MAY_BE_THOUSANDS.fullmatch(cell.strip()):
                self._doubted.discard(mark)
            if mark not in self._doubted:
                break
        if len(self._first_use) > 1:
            (line, cell), (later, other) = sorted(self._first_use.values())
            raise LogError(
                f"{self._table.path}:{later}: {other!r} here and {cell!r} on line {line} make the "
                "decimal mark ambiguous. Use one mark throughout, and no thousands separators."
            )

    def _number(self, cell: str, line: int, column: int) -> float:
        value = value_of(cell)
        if value is None:
            raise LogError(
                f"{self._table.path}:{line}: {self._names[column]}: {cell[:40]!r} is not a number. "
                "Write plain numbers, without units or thousands separators."
            )
        return value
