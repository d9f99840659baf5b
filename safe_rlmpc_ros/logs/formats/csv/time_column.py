"""Which column of a table is its time, and in what unit."""

import re
import shlex
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from safe_rlmpc_ros.arrays import Array
from safe_rlmpc_ros.logs.formats.csv.cells import is_moment, is_number, value_of
from safe_rlmpc_ros.logs.formats.csv.names import (
    TimeRank,
    folded,
    last_part,
    matches,
    time_rank,
    time_unit,
    unit_in_name,
)
from safe_rlmpc_ros.logs.formats.csv.table import Table, numbered
from safe_rlmpc_ros.logs.options import NO_TIME, SECONDS_IN, TableOptions

SINCE_1970 = (1e9, 4e9)  # seconds: the years 2001 to 2096
ROSTOPIC_STAMP = "field.header.stamp"
_SUFFIXED = re.compile(r"[-+\d.,eE]*\d(\s*[^\W\d]+)")
_COUNTERS = re.compile(r"|#|i|k|n|no\.?|nr\.?|id|idx|index|row|sample|seq|step|count|unnamed:_0")


@dataclass(frozen=True)
class TimeColumn:
    """A table's time.

    Attributes:
        columns: One index, or those of a stamp's seconds and nanoseconds.
        unit: A key of `SECONDS_IN`.
        reason: How the unit is known, in words. Empty if seconds are merely assumed.
        suffix: What follows the number in each cell, as MATLAB writes it.
    """

    columns: tuple[int, ...]
    unit: str
    reason: str
    suffix: str = ""

    def seconds(self, numbers: Array) -> Array:
        """Return shape (rows,) from the columns' numbers, shape (rows, len(columns))."""
        whole = numbers[:, 0] * SECONDS_IN[self.unit]
        return whole if len(self.columns) == 1 else whole + 1e-9 * numbers[:, 1]

    def describe(self, table: Table) -> str:
        """Return one sentence for the user to check."""
        names = " and ".join(table.header[index] for index in self.columns)
        return f"the time is {names}, in {self.unit} ({self.reason or 'no unit is stated'})."


def find_time(table: Table, options: TableOptions, taken: Collection[int]) -> TimeColumn | None:
    """Return the table's time, or None if it has none. The columns in `taken` are signals.

    Raises:
        LogError: If the column or its unit is ambiguous. It gives the options that decide.
    """
    if options.time_column == NO_TIME and NO_TIME not in table.header:
        return None
    if options.time_column:
        index: int | None = table.chosen("--time-column", options.time_column)
    else:
        index = _search(table, [i for i in range(len(table.header)) if i not in taken])
    if index is None:
        return None
    if _begins_stamp(table, index) and options.time_unit in (None, "s"):
        return TimeColumn((index, index + 1), unit="s", reason="a stamp's seconds and nanoseconds")
    if any(map(is_moment, table.preview[index])):
        return TimeColumn((index,), unit="s", reason="dates or times of day")
    suffix = _suffix(table, index)
    if options.time_unit:
        unit, reason = options.time_unit, "from --time-unit"
    else:
        unit, reason = _stated_unit(table, index, suffix) or _implied_unit(table, index)
    return TimeColumn((index,), unit=unit, reason=reason, suffix=suffix)


def receipt_column(table: Table, time: TimeColumn) -> int | None:
    """Return the column in which rostopic noted each arrival, if `time` is the message's stamp."""
    is_stamp = folded(table.header[time.columns[0]]) == ROSTOPIC_STAMP
    return 0 if is_stamp and folded(table.header[0]) == "time" else None


def could_be_time(table: Table, index: int) -> bool:
    """Say whether a column is named like a time, or rises as steadily as a clock or a counter."""
    steps = np.diff(_first_numbers(table, index))
    if time_rank(table.header[index]) is not None or "time" in folded(table.header[index]):
        return bool(len(steps) and (steps >= 0).mean() >= 0.9 and steps.any())
    usual = np.median(steps) if len(steps) > 2 else 0.0
    return bool(usual > 0 and (np.abs(steps - usual) <= usual / 2).mean() >= 0.9)


def _search(table: Table, free: list[int]) -> int | None:
    """Return the one of the `free` columns that is the time, or None if the table has none."""
    header = table.header
    for index in matches(header, ROSTOPIC_STAMP):
        if could_be_time(table, index):
            return index  # as in a bag, the stamp comes before the receipt
    if not table.has_header and _begins_stamp(table, 0):
        return 0
    for rank in TimeRank:
        found = [i for i in free if time_rank(header[i]) == rank]
        # `T` may be a temperature, so only `time` itself is believed whatever its numbers.
        if rank != TimeRank.TIME:
            found = [i for i in found if could_be_time(table, i) or _begins_stamp(table, i)]
        exact = [i for i in found if header[i] == "time"]
        found = exact or found
        if len(found) > 1:
            raise table.error(
                f"columns {numbered(found)} could each be time. Add "
                f"{' or '.join(_option(table, index) for index in found)}"
            )
        if found:
            return found[0]
    for index in free:
        if could_be_time(table, index) and not _COUNTERS.fullmatch(folded(header[index])):
            raise table.error(
                f"no column is named time, but {header[index]} rises like one. If the rows are one "
                f"sample_time apart, say so with --time-column {NO_TIME}. If it is the time, add: "
                f"{_option(table, index)}"
            )
    return None


def _option(table: Table, index: int) -> str:
    return shlex.join(TableOptions(time_column=table.label(index)).words())


def _begins_stamp(table: Table, index: int) -> bool:
    """Say whether a column and the next hold a ROS stamp, as `ros2 topic echo --csv` writes it."""
    if index + 1 == len(table.header):
        return False
    if table.has_header:
        has_seconds = re.fullmatch(r"(.*_)?secs?", last_part(table.header[index]))
        has_nanoseconds = re.fullmatch(r"(.*_)?n(ano)?secs?", last_part(table.header[index + 1]))
        return bool(has_seconds and has_nanoseconds)
    whole, part = table.preview[index : index + 2]
    if len(whole) != len(part) or not all(cell.isdecimal() for cell in (*whole, *part)):
        return False
    nanoseconds = np.array(part, dtype=float)
    steps = np.diff(np.array(whole, dtype=float)) + 1e-9 * np.diff(nanoseconds)
    return bool(1e6 <= nanoseconds.max() < 1e9 and len(steps) and (steps >= 0).mean() >= 0.9)


def _suffix(table: Table, index: int) -> str:
    """Return the unit that follows the number in a column's cells, as in `0.1 sec`, or ''."""
    found = _SUFFIXED.fullmatch(next(iter(table.preview[index]), ""))
    return found[1] if found and time_unit(found[1]) else ""


def _stated_unit(table: Table, index: int, suffix: str) -> tuple[str, str] | None:
    """Return the unit that the file states and where it does, or None if it states none."""
    in_name = unit_in_name(table.header[index])
    places = {"its header": in_name, "the row of units": table.units[index], "its cells": suffix}
    stated = {}
    for place, text in places.items():
        unit = time_unit(text)
        if unit:
            stated[unit] = place
    ask = f"Add --time-unit with one of {', '.join(SECONDS_IN)}."
    if len(stated) > 1:
        both = " and ".join(f"in {unit} by {place}" for unit, place in stated.items())
        raise table.error(f"the time is {both}. {ask}")
    if in_name and not stated:
        raise table.error(f"{in_name!r}, in {table.header[index]}, is no unit of time. {ask}")
    return next(((unit, f"from {place}") for unit, place in stated.items()), None)


def _implied_unit(table: Table, index: int) -> tuple[str, str]:
    """Return the unit that the exporting tool or the numbers' size implies, and the reason."""
    header = [folded(cell) for cell in table.header]
    is_field = [bool(re.match(r"field\b|field\d", cell)) for cell in header[1:]]
    # Other columns may have been pasted beside rostopic's, whose stamps are whole numbers.
    is_whole_stamp = header[index] == ROSTOPIC_STAMP and all(
        map(str.isdecimal, table.preview[index])
    )
    is_rostopic = header[0] == "time" and (all(is_field) or is_whole_stamp)
    if is_rostopic and header[index] in ("time", ROSTOPIC_STAMP):
        return "ns", "as rostopic writes it"
    if {"timestamp", "timestamp_sample"} <= set(header) and header[index].startswith("timestamp"):
        return "us", "as PX4 writes it"
    if header[index] == "__time":
        return "s", "as PlotJuggler writes it"
    numbers = _first_numbers(table, index)
    if len(numbers):
        for unit in ("s", "ms", "us", "ns"):
            if SINCE_1970[0] <= np.median(numbers) * SECONDS_IN[unit] <= SINCE_1970[1]:
                return unit, "since that makes it a date"
    return "s", ""


def _first_numbers(table: Table, index: int) -> Array:
    suffix = _suffix(table, index)
    cells = (cell.removesuffix(suffix) for cell in table.preview[index])
    return np.array([value_of(cell) for cell in cells if is_number(cell)], dtype=float)
