"""Which columns of a table hold a problem's signals, or else the options that would say so."""

import difflib
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from safe_rlmpc_ros.errors import LogError
from safe_rlmpc_ros.logs.formats.csv.matching import Wanted, best_sources, spare_columns
from safe_rlmpc_ros.logs.formats.csv.names import folded, last_part, split_unit
from safe_rlmpc_ros.logs.formats.csv.sources import Source
from safe_rlmpc_ros.logs.formats.csv.table import Table, numbered
from safe_rlmpc_ros.logs.formats.csv.time_column import TimeColumn, find_time
from safe_rlmpc_ros.logs.options import TableOptions


class UnmatchedError(LogError):
    """Some signals have no column. `guess` has the headers that seem to be meant, by signal."""

    guess: Mapping[str, str]


@dataclass(frozen=True)
class Layout:
    """A table's time, if it has one, and each signal's source.

    Attributes:
        time: The time column, or None if the rows are one sample time apart.
        signals: The source of each signal, by name.
        receipt: The column of the recorder's own time, in the unit of `time`, if it is to be used.
    """

    time: TimeColumn | None
    signals: Mapping[str, Source]
    receipt: int | None = None

    def assumptions(self, table: Table) -> list[str]:
        """Return a sentence for each choice that the header did not spell out."""
        lines = ["there is no time column, so the rows are taken to be one sample_time apart."]
        if self.time is not None:
            is_plain = table.header[self.time.columns[0]] == "time" and self.time.unit == "s"
            lines = [] if is_plain else [self.time.describe(table)]
        for name, source in self.signals.items():
            words = source.describe(table.header)
            if folded(words) != folded(name):
                unit = ", and its unit is not converted" if split_unit(words)[1] else ""
                lines.append(f"{name} is {words}{unit}.")
        return lines


def find_layout(table: Table, signals: Sequence[Wanted], options: TableOptions) -> Layout:
    """Return a source for each signal, unless it is optional and has none.

    Raises:
        LogError: If a signal has no column or several. It gives the options to add.
    """
    check_options(table, signals, options)
    sources = {
        name: Source((table.chosen(f"--column {name}", text),))
        for name, text in options.columns.items()
    }
    for wanted in signals:
        if wanted.name not in sources:
            sources |= _only_source(table, wanted, options)
    used = [column for source in sources.values() for column in source.columns]
    time = find_time(table, options, used)
    clock = time.columns if time else ()
    owners = {Source((column,)): "time" for column in clock}
    for name, source in sources.items():
        if owners.setdefault(source, name) != name:
            cause = f"column {source.columns[0] + 1} could be {owners[source]} or {name}"
            raise table.error(f"{cause}. Give each its own with --column NAME=HEADER.")
    required = [wanted.name for wanted in signals if not wanted.is_optional]
    missing = [name for name in required if name not in sources]
    if missing:
        raise _unmatched(table, required, missing, spare_columns(table, [*clock, *used]))
    return Layout(time, {each.name: sources[each.name] for each in signals if each.name in sources})


def check_options(table: Table, signals: Sequence[Wanted], options: TableOptions) -> None:
    """Raise `LogError` if `--column` names what is not one of the signals."""
    names = [wanted.name for wanted in signals]
    for name in options.columns:
        if name not in names:
            cause = f"the problem has no signal {name}. It has {', '.join(names)}."
            raise table.error(f"--column {name}: {cause}")


def _only_source(table: Table, wanted: Wanted, options: TableOptions) -> dict[str, Source]:
    """Return the signal's source under its name, or nothing if it has none."""
    _, sources = best_sources(table, wanted, options)
    if len(sources) > 1:
        found = [source.columns[0] for source in sources]
        cause = f"columns {numbered(found)} could each be {wanted.name}"
        if len(sources[0].columns) > 1:
            whole = "vector" if sources[0].angle is None else "quaternion"
            raise table.error(f"{cause}, as the start of a {whole}. Name its topic in signals.")
        choices = (_options(table, {wanted.name: index}) for index in found[:5])
        raise table.error(f"{cause}. Add {' or '.join(choices)}")
    return {wanted.name: sources[0]} if sources else {}


def _unmatched(
    table: Table, names: Sequence[str], missing: Sequence[str], spare: list[int]
) -> UnmatchedError:
    """Return the error that says which signals are missing, and which options would give them."""
    guess = _guess_columns(table, missing, spare)
    sentences = [f"no column is named {', '.join(missing)}."]
    if any("\ufffd" in cell for cell in table.header):
        sentences.append("The header is neither UTF-8 nor UTF-16. Save it as UTF-8.")
    else:
        sentences.append(table.listing())
    unguessed = [name for name in missing if name not in guess]
    if unguessed:
        forms = " ".join(f"--column {shlex.quote(f'{name}=HEADER')}" for name in unguessed)
        sentences.append(f"Give a header or a column's number with {forms}.")
    if not table.has_header:
        sentences.append(f"It can be read with a header such as time,{','.join(names)}.")
    if len(missing) < len(names):
        sentences.append("If another file has the rest, name both, and they are joined by time.")
    if guess:
        meant = ", ".join(f"{name} is {table.header[index]!r}" for name, index in guess.items())
        sentences.append(f"If {meant}, in the problem's units, add: {_options(table, guess)}")
    error = UnmatchedError(str(table.error(" ".join(sentences))))
    error.guess = {name: table.label(index) for name, index in guess.items()}
    return error


def _guess_columns(table: Table, missing: Sequence[str], spare: list[int]) -> dict[str, int]:
    """Pair signals with columns of a similar name, and the rest in order if equally many remain."""
    guess: dict[str, int] = {}
    for name in missing:
        free = [index for index in spare if index not in guess.values()]
        ends = [last_part(table.header[index]) for index in free]
        near = difflib.get_close_matches(folded(name), ends, n=2, cutoff=0.75)
        if len(near) == 1:
            guess[name] = free[ends.index(near[0])]
    rest = [name for name in missing if name not in guess]
    free = [index for index in spare if index not in guess.values()]
    if len(rest) == len(free):
        guess |= zip(rest, free, strict=True)
    return {name: guess[name] for name in missing if name in guess}


def _options(table: Table, columns: Mapping[str, int]) -> str:
    labels = {name: table.label(index) for name, index in columns.items()}
    return shlex.join(TableOptions(columns=labels).words())
