"""CSV files that only some runs have, and what they share with those that every run has."""

import csv
from collections.abc import Sequence
from pathlib import Path
from typing import IO

from safe_rlmpc_ros.arrays import Array


class SideTable:
    """Values for some rows of `trajectory.csv`. The file appears with its first row.

    Args:
        path: The file.
        names: Its columns after `time` and `step`.
        append: Carry on an earlier run's file, which is otherwise removed.
    """

    def __init__(self, path: Path, names: Sequence[str], append: bool) -> None:
        self._path, self._names = path, names
        self._file: IO[str] | None = None
        if append:
            drop_partial_line(path)
        else:
            path.unlink(missing_ok=True)

    def write(self, time: float, step: int, values: Array) -> None:
        """Add the values for the row `step`, counted from zero."""
        if self._file is None:
            self._file = self._path.open("a", encoding="utf-8", newline="")
            self._writer = csv.writer(self._file, lineterminator="\n")
            if not self._file.tell():
                self._writer.writerow(["time", "step", *map(as_text, self._names)])
        self._writer.writerow([time, step, *values.tolist()])

    def flush(self) -> None:
        """Hand the rows so far to the operating system."""
        if self._file is not None:
            self._file.flush()

    def close(self) -> None:
        """Close the file, if there is one."""
        if self._file is not None:
            self._file.close()
            self._file = None


def as_text(name: str) -> str:
    """Keep a spreadsheet from running a name as a formula."""
    return f"'{name}" if name.startswith(("=", "+", "-", "@")) else name


def drop_partial_line(path: Path) -> None:
    """Cut off what a kill left of the last line, which would otherwise read as a wrong number."""
    if path.exists():
        with path.open("rb+") as file:
            start = max(file.seek(0, 2) - 2**24, 0)
            file.seek(start)
            file.truncate(start + file.read().rfind(b"\n") + 1)
