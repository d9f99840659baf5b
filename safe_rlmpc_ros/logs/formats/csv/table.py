"""A CSV file whose header is known, as rows of text."""

import csv
import io
import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import islice
from pathlib import Path

from safe_rlmpc_ros.errors import LogError
from safe_rlmpc_ros.logs.formats.csv.cells import is_number
from safe_rlmpc_ros.logs.formats.csv.names import matches

MAX_LINE = 2**20  # characters
PREVIEW = 200  # rows


@dataclass(frozen=True)
class Table:
    """A CSV file whose layout has been found.

    Attributes:
        path: The file.
        delimiter: The character between cells.
        line: The number of the line after which the rows begin.
        header: The columns' names. Without a header, they are `column1` and so on.
        has_header: Whether the file itself names its columns.
    """

    path: Path
    delimiter: str
    line: int
    header: tuple[str, ...]
    has_header: bool = True

    def error(self, cause: str) -> LogError:
        """Return an error about the header."""
        line = self.line if self.has_header else self.line + 1
        return LogError(f"{self.path}:{line}: {cause}")

    def find(self, text: str) -> list[int]:
        """Return the columns that an option may mean: a header or a number, perhaps after FILE:."""
        if text not in self.header:
            text = text.removeprefix(f"{self.path.name}:")
        if text.isdecimal() and text not in self.header:
            return [int(text) - 1] if 1 <= int(text) <= len(self.header) else []
        return matches(self.header, text) or matches(self.header, text.lstrip("#% "))

    def chosen(self, option: str, text: str) -> int:
        """Return the index of the one column that an option gives."""
        found = self.find(text)
        if len(found) == 1:
            return found[0]
        if found:
            cause = f"columns {numbered(found)} could each be {text}. Give the column's number."
            raise self.error(f"{option}: {cause}")
        raise self.error(f"{option}: there is no column {text}. {self.listing()}")

    def listing(self) -> str:
        """Return a sentence that names the columns."""
        if not self.has_header:
            return f"The file has no header, and columns 1 to {len(self.header)}."
        return f"The header has {', '.join(self.header)[:400]}."

    def label(self, index: int) -> str:
        """Return what an option must say to choose a column."""
        cell = self.header[index]
        is_plain = self.has_header and cell.isprintable() and cell[:1] not in ("", "-")
        return cell if is_plain and matches(self.header, cell) == [index] else str(index + 1)

    @cached_property
    def units(self) -> list[str]:
        """The row below the header if it holds no number, or else empty cells."""
        _, cells = next(self._rows(), (0, []))
        cells = [] if any(map(is_number, cells)) else cells
        return [cell.strip() for cell in cells] + [""] * (len(self.header) - len(cells))

    @cached_property
    def preview(self) -> list[list[str]]:
        """Each column's first cells that are not empty."""
        rows = [cells for _, cells in islice(self.data_rows([]), PREVIEW)]
        columns = ([row[index].strip() for row in rows] for index in range(len(self.header)))
        return [[cell for cell in column if cell] for column in columns]

    def data_rows(self, warnings: list[str]) -> Iterator[tuple[int, list[str]]]:
        """Yield the line number and the cells of each row of data, with one for every column."""
        width = len(self.header)
        is_first = True
        # A short row, as its line and its width, is an error unless it turns out to be the last.
        short: tuple[int, int] | None = None
        for line, cells in self._rows():
            if short:
                raise self._wrong_width(*short)
            if is_first and not any(map(is_number, cells)):
                warnings.append(f"line {line} holds no number, and was taken for units.")
            elif len(cells) < width:
                short = line, len(cells)
            elif len(cells) > width and "".join(cells[width:]).strip():
                raise self._wrong_width(line, len(cells))
            elif cells[1].strip() != self.header[1] or any(map(is_number, cells)):
                # A row that fails this test repeats the header, as in concatenated files.
                yield line, cells
            is_first = False
        if short:
            warnings.append(f"the last row, on line {short[0]}, is cut short, and was left out.")

    def _rows(self) -> Iterator[tuple[int, list[str]]]:
        lines: Iterator[str] = islice(read_lines(self.path), self.line, None)
        if self.delimiter == " ":
            lines = (line.strip() for line in lines)
        reader = csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True)
        try:
            for cells in reader:
                starts_with_digit = cells and cells[0][:1].isdigit()  # the usual case, and quick
                if starts_with_digit or not self._is_filler(cells):
                    yield self.line + reader.line_num, cells
        except csv.Error as error:
            line = self.line + reader.line_num
            raise LogError(f"{self.path}:{line}: not valid CSV: {error}") from None

    def _is_filler(self, cells: Sequence[str]) -> bool:
        """Say whether a row is blank or a comment. A full row that starts with #N/A is neither."""
        if not "".join(cells).strip(" \t\x1a\0"):
            return True
        is_full = len(cells) == len(self.header)
        return cells[0].startswith("# " if is_full else "#")

    def _wrong_width(self, line: int, found: int) -> LogError:
        has_commas = self.delimiter == "," and found > len(self.header)
        hint = " Decimal commas between commas are ambiguous: write points." if has_commas else ""
        first = f"the header on line {self.line}" if self.has_header else "the first"
        return LogError(
            f"{self.path}:{line}: the row has {found} cells, but {first} has "
            f"{len(self.header)}.{hint}"
        )


def numbered(indices: Sequence[int]) -> str:
    """Return `2 and 4` for the indices 1 and 3."""
    return " and ".join(str(index + 1) for index in indices)


def read_lines(path: Path) -> Iterator[str]:
    """Yield the lines of a file in UTF-8, UTF-16 or UTF-32."""
    try:
        with path.open("rb") as raw:
            # Numbers are ASCII in every code page, so a title or a note in one does no harm.
            file = io.TextIOWrapper(raw, json.detect_encoding(raw.peek(4)), errors="replace")
            for number, line in enumerate(iter(partial(file.readline, MAX_LINE), ""), start=1):
                if len(line) == MAX_LINE:
                    cause = f"the line is over the limit of {MAX_LINE:,} characters"
                    raise LogError(f"{path}:{number}: {cause}")
                yield line
    except OSError as error:
        raise LogError(f"{path}: cannot be read: {error.strerror}") from None
