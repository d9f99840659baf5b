"""A CSV file as people save it: its encoding, its delimiter, its header and its rows of text."""

import csv
import difflib
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from safe_rlmpc_ros.errors import LogError
from safe_rlmpc_ros.files import detect_encoding

MAX_LINE = 2**20  # characters
MAX_TITLE_LINES = 200
DELIMITERS = (",", ";", "\t", "|", " ")

_NUMERIC = re.compile(r"[-+−]?[.,]?\d")
_SECONDS = re.compile(r"time_?[(\[]?(s|sec|secs|seconds)[)\]]?")


@dataclass(frozen=True)
class Table:
    """A CSV file whose header, on line `line`, has been found."""

    path: Path
    delimiter: str
    line: int
    header: tuple[str, ...]

    def find(self, name: str) -> int | None:
        """Return a column's index. Letter case and spaces matter only to tell two apart."""
        found = _matches(self.header, name)
        if len(found) > 1:
            columns = " and ".join(str(index + 1) for index in found)
            raise LogError(f"{self.path}:{self.line}: columns {columns} could each be {name}")
        return found[0] if found else None

    def column(self, name: str) -> int:
        """Return a column's index, or say which columns there are."""
        index = self.find(name)
        if index is not None:
            return index
        hint = f"The header has {', '.join(self.header)[:200]}."
        if any("\ufffd" in cell for cell in self.header):
            hint = "The header is neither UTF-8 nor UTF-16, so it is ambiguous. Save it as UTF-8."
        elif nearest := difflib.get_close_matches(name, self.header, n=1):
            hint += f" If {nearest[0]!r} is meant, and its unit is right, rename it."
        raise LogError(f"{self.path}:{self.line}: no column is named {name}. {hint}")

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """Yield the line number and the cells of each row below the header that is not blank."""
        lines: Iterator[str] = islice(_lines(self.path), self.line, None)
        if self.delimiter == " ":
            lines = (line.strip() for line in lines)
        reader = csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True)
        try:
            for cells in reader:
                if (cells and cells[0][:1].isdigit()) or not self._is_filler(cells):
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


def open_table(path: Path, names: Sequence[str] = ("time",)) -> Table:
    """Find the header: the line above the numbers that has most of `names`, and most cells."""
    best, best_score = None, (0, 1)
    lines = list(islice(_lines(path), MAX_TITLE_LINES))
    if not any(line.strip() for line in lines):
        raise LogError(f"{path}: No messages. The file is empty.")
    if "\0" in lines[0]:
        raise LogError(f"{path}: neither a bag nor a CSV file. Export a spreadsheet as CSV.")
    for number, line in enumerate(lines, start=1):
        for delimiter in DELIMITERS:
            cells = _header_cells(line, delimiter)
            words = [cell for cell in cells if cell and not _NUMERIC.match(cell)]
            named = sum(bool(_matches(cells, name)) for name in names)
            is_above_numbers = _numbers_follow(lines[number:], delimiter, len(cells))
            score = (2 * named + is_above_numbers, len(cells))
            if (named or 2 * len(words) > len(cells)) and len(cells) > 1 and score > best_score:
                best, best_score = Table(path, delimiter, number, cells), score
        if best_score[0] > 2 * len(names):
            break
    if best is None or not best_score[0]:
        raise LogError(
            f"{path}: neither a bag nor a CSV file with a header such as {','.join(names)}"
        )
    return best


def _lines(path: Path) -> Iterator[str]:
    try:
        with path.open("rb") as raw:
            encoding = detect_encoding(raw.read(256))
        # Numbers are ASCII in every code page, so a title or a note in one does no harm.
        with path.open(encoding=encoding, errors="replace") as file:
            for number, line in enumerate(iter(lambda: file.readline(MAX_LINE), ""), start=1):
                if len(line) == MAX_LINE:
                    cause = f"the line is over the limit of {MAX_LINE:,} characters"
                    raise LogError(f"{path}:{number}: {cause}")
                yield line
    except OSError as error:
        raise LogError(f"{path}: cannot be read: {error.strerror}") from None


def _header_cells(line: str, delimiter: str) -> tuple[str, ...]:
    text = line.strip(" \n\ufeff").lstrip("#% ")  # numpy and rostopic mark their headers
    try:
        cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return ()
    while cells and not cells[-1].strip():
        cells.pop()
    return tuple(cell.strip() for cell in cells)


def _numbers_follow(lines: Sequence[str], delimiter: str, width: int) -> bool:
    """Return whether one of the next two rows, since the first may give units, holds numbers."""
    for line in islice((line for line in lines if line.strip(" \n\t,;")), 2):
        cells = _header_cells(line, delimiter)
        if len(cells) <= width and sum(bool(_NUMERIC.match(cell)) for cell in cells) > 1:
            return True
    return False


def _matches(header: Sequence[str], name: str) -> list[int]:
    # A leading apostrophe keeps a name such as =x from being run as a formula.
    exact = [index for index, cell in enumerate(header) if cell in (name, f"'{name}")]
    if exact:
        return exact
    folded = [_folded(cell) for cell in header]
    return [
        index
        for index, cell in enumerate(folded)
        if cell == _folded(name) or (name == "time" and _SECONDS.fullmatch(cell))
    ]


def _folded(name: str) -> str:
    return "_".join(unicodedata.normalize("NFKC", name).lstrip("'").casefold().split())
