"""Which columns of a table hold a problem's signals, or else the options that would say so."""

import difflib
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from safe_rlmpc_ros.errors import LogError
from safe_rlmpc_ros.logs.formats.csv.cells import is_number
from safe_rlmpc_ros.logs.formats.csv.names import folded, matches, split_unit, tails
from safe_rlmpc_ros.logs.formats.csv.table import Table, numbered
from safe_rlmpc_ros.logs.formats.csv.time_column import TimeColumn, could_be_time, find_time
from safe_rlmpc_ros.logs.options import TableOptions


class UnmatchedError(LogError):
    """Some signals have no column. `guess` has the headers that seem to be meant, if any do."""

    guess: Mapping[str, str]


@dataclass(frozen=True)
class Layout:
    """A table's time, if it has one, and each signal's column."""

    time: TimeColumn | None
    signals: Mapping[str, int]

    def assumptions(self, table: Table) -> list[str]:
        """Return a sentence for each choice that the header did not spell out."""
        lines = ["there is no time column, so the rows are taken to be one sample_time apart."]
        if self.time is not None:
            is_plain = table.header[self.time.columns[0]] == "time" and self.time.unit == "s"
            lines = [] if is_plain else [self.time.describe(table)]
        for name, index in self.signals.items():
            if folded(cell := table.header[index]) != folded(name):
                unit = ", and its unit is not converted" if split_unit(cell)[1] else ""
                lines.append(f"{name} is {cell}{unit}.")
        return lines


def find_layout(
    table: Table, names: Sequence[str], options: TableOptions, optional: Sequence[str] = ()
) -> Layout:
    """Return a column for each of `names`, and for those of `optional` that have one.

    Raises:
        LogError: If a name has no column or several. It gives the options to add.
    """
    for name in options.columns:
        if name not in (*names, *optional):
            cause = f"the problem has no signal {name}. It has {', '.join([*names, *optional])}."
            raise table.error(f"--column {name}: {cause}")
    signals = {
        name: table.chosen(f"--column {name}", text) for name, text in options.columns.items()
    }
    for name in (*names, *optional):
        if name not in signals and (index := _named(table, name)) is not None:
            signals[name] = index
    time = find_time(table, options, set(signals.values()))
    owners = dict.fromkeys(time.columns if time else (), "time")
    for name, index in signals.items():
        if owners.setdefault(index, name) != name:
            cause = f"column {index + 1} could be {owners[index]} or {name}"
            raise table.error(f"{cause}. Give each its own with --column NAME=HEADER.")
    if missing := [name for name in names if name not in signals]:
        raise _unmatched(table, names, missing, spare_columns(table, list(owners)))
    return Layout(time, {name: signals[name] for name in (*names, *optional) if name in signals})


def spare_columns(table: Table, used: Sequence[int]) -> list[int]:
    """Return the other columns that begin with numbers, without clocks and counters."""
    return [
        index
        for index, cells in enumerate(table.preview)
        if index not in used and any(map(is_number, cells)) and not could_be_time(table, index)
    ]


def _named(table: Table, name: str) -> int | None:
    found = matches(table.header, name)
    if len(found) > 1:
        choices = (_options(table, {name: index}) for index in found[:5])
        cause = f"columns {numbered(found)} could each be {name}"
        raise table.error(f"{cause}. Add {' or '.join(choices)}")
    return found[0] if found else None


def _unmatched(
    table: Table, names: Sequence[str], missing: Sequence[str], spare: list[int]
) -> UnmatchedError:
    guess = _likely(table, missing, spare)
    sentences = [f"no column is named {', '.join(missing)}.", table.listing()]
    if not table.has_header:
        sentences.append(f"It can be read with a header such as time,{','.join(names)}.")
    if any("\ufffd" in cell for cell in table.header):
        sentences[1] = "The header is neither UTF-8 nor UTF-16. Save it as UTF-8."
    if guess:
        meant = ", ".join(f"{name} is {table.header[index]!r}" for name, index in guess.items())
        sentences.append(f"If {meant}, in the problem's units, add: {_options(table, guess)}")
    if open_names := [name for name in missing if name not in guess]:
        forms = " ".join(f"--column {shlex.quote(f'{name}=HEADER')}" for name in open_names)
        sentences.insert(2, f"Give a header or a column's number with {forms}.")
    error = UnmatchedError(str(table.error(" ".join(sentences))))
    error.guess = {name: table.label(index) for name, index in guess.items()}
    return error


def _likely(table: Table, missing: Sequence[str], spare: list[int]) -> dict[str, int]:
    """Pair names with columns of a like name, and the rest in order if their numbers agree."""
    guess: dict[str, int] = {}
    for name in missing:
        free = [index for index in spare if index not in guess.values()]
        ends = [(tails(table.header[index]) or [""])[0] for index in free]
        if len(near := difflib.get_close_matches(folded(name), ends, 2, 0.75)) == 1:
            guess[name] = free[ends.index(near[0])]
    rest = [name for name in missing if name not in guess]
    free = [index for index in spare if index not in guess.values()]
    if len(rest) == len(free):
        guess |= zip(rest, free, strict=True)
    return {name: guess[name] for name in missing if name in guess}


def _options(table: Table, columns: Mapping[str, int]) -> str:
    labels = {name: table.label(index) for name, index in columns.items()}
    return shlex.join(TableOptions(columns=labels).words())
