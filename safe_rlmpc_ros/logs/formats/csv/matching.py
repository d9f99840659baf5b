"""The columns of a table that could hold a signal, and how good the reason is."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum

from safe_rlmpc_ros.logs.formats.csv.cells import is_number
from safe_rlmpc_ros.logs.formats.csv.fields import dotted, find_field
from safe_rlmpc_ros.logs.formats.csv.names import TimeRank, ending_in, folded, named, time_rank
from safe_rlmpc_ros.logs.formats.csv.sources import Source
from safe_rlmpc_ros.logs.formats.csv.table import Table
from safe_rlmpc_ros.logs.formats.csv.time_column import could_be_time
from safe_rlmpc_ros.logs.options import TableOptions
from safe_rlmpc_ros.problem.schema import Outline

COST = "cost"


class Reason(IntEnum):
    """Why a column is taken for a signal. The best comes first."""

    OPTION = 0  # --column names it
    NAME = 1  # its header is the signal's name
    FIELD_AND_TOPIC = 2  # its header is the field path, and it or the file's name has the topic
    FILE_NAME = 3  # the file is named after the signal, and has no other values
    FIELD = 4  # its header is the field path, with no word on the topic
    END_OF_PATH = 5  # its header is a path that ends in the signal's name
    FIELD_OF_ANOTHER_TOPIC = 6  # its header is the field path, but under another topic
    NONE = 7


@dataclass(frozen=True)
class Wanted:
    """A signal to look for.

    Attributes:
        name: Its name in the problem.
        topic: The topic on which `signals` says that it comes. Empty if that is unknown.
        path: The field path in that topic's messages.
        other_topics: The topics of the other signals.
        is_state: Whether it is a measured state.
        is_optional: Whether a log may lack it.
        needs_topic: Whether its path counts only where the header or the file's name has its topic.
    """

    name: str
    topic: str = ""
    path: str = ""
    other_topics: frozenset[str] = frozenset()
    is_state: bool = False
    is_optional: bool = False
    needs_topic: bool = False


def wanted_by(outline: Outline) -> list[Wanted]:
    """Return the measured states, the inputs, and then any measured cost."""
    signals = outline.signals
    topics = frozenset(each.topic for each in (*signals.state, *signals.command, *signals.cost))
    state_types = {each.type for each in signals.state}
    state_topics = {each.topic for each in signals.state}
    wanted = []
    for side, names, entries in (
        ("state", outline.sensed, signals.state),
        ("command", outline.inputs, signals.command),
        ("cost", (COST,), signals.cost),
    ):
        fields = [(signal, path) for signal in entries for path in signal.fields]
        for name, (signal, path) in zip(names, fields, strict=False):
            # A measured effort has the path of a commanded one, and any lone number is `data`.
            is_like_a_state = signal.type in state_types and signal.topic not in state_topics
            wanted.append(
                Wanted(
                    name=name,
                    topic=signal.topic,
                    path=path,
                    other_topics=topics - {signal.topic},
                    is_state=side == "state",
                    is_optional=side == "cost",
                    needs_topic=is_like_a_state or side == "cost",
                )
            )
    return wanted


def best_sources(
    table: Table, wanted: Wanted, options: TableOptions
) -> tuple[Reason, list[Source]]:
    """Return the best reason that any column has, and every source that has it."""
    if wanted.name in options.columns:
        found = _each(Reason.OPTION, table.find(options.columns[wanted.name]))
    else:
        found = _each(Reason.NAME, named(table.header, wanted.name))
        found += _each(Reason.END_OF_PATH, ending_in(table.header, wanted.name))
        found += _by_field(table, wanted)
        if folded(table.path.stem) == folded(wanted.name):
            found += _each(Reason.FILE_NAME, _only_values(table))
    best = min((reason for reason, _ in found), default=Reason.NONE)
    return best, [source for reason, source in found if reason == best]


def spare_columns(table: Table, used: Sequence[int]) -> list[int]:
    """Return the other columns that begin with numbers, without clocks and counters."""
    return [
        index
        for index, cells in enumerate(table.preview)
        if index not in used and any(map(is_number, cells)) and not could_be_time(table, index)
    ]


def _each(reason: Reason, columns: Sequence[int]) -> list[tuple[Reason, Source]]:
    return [(reason, Source((column,))) for column in columns]


def _by_field(table: Table, wanted: Wanted) -> list[tuple[Reason, Source]]:
    fields = find_field(table, wanted.path) if wanted.path else []
    found = [(_field_reason(table, wanted, prefix), source) for prefix, source in fields]
    worst = Reason.FIELD_AND_TOPIC if wanted.needs_topic else Reason.FIELD_OF_ANOTHER_TOPIC
    return [(reason, source) for reason, source in found if reason <= worst]


def _field_reason(table: Table, wanted: Wanted, prefix: str) -> Reason:
    """Judge a header that ends in the signal's field path, by what comes before that."""
    if f".{prefix}".endswith(f".{dotted(wanted.topic)}"):
        return Reason.FIELD_AND_TOPIC
    if prefix not in ("", "field"):
        # An Odometry's `twist.twist.linear.x` ends in a command's path, and is no command.
        is_telling = wanted.is_state and "." in wanted.path
        return Reason.FIELD_OF_ANOTHER_TOPIC if is_telling else Reason.NONE
    if _is_named_after(table, wanted.topic):
        return Reason.FIELD_AND_TOPIC
    if any(_is_named_after(table, topic) for topic in wanted.other_topics):
        return Reason.FIELD_OF_ANOTHER_TOPIC
    return Reason.FIELD


def _is_named_after(table: Table, topic: str) -> bool:
    """Say whether the file's name has the topic's last part as a word, as `run1_odom.csv` has."""
    word = re.escape(dotted(topic).rpartition(".")[2])
    return bool(re.search(rf"(?<![^\W_]){word}(?![^\W_])", folded(table.path.stem)))


def _only_values(table: Table) -> list[int]:
    """Return the one column that is not a clock, if there is just one."""
    if len(table.header) == 2:
        # These values may well rise as steadily as a clock.
        return [0 if time_rank(table.header[1]) == TimeRank.TIME else 1]
    spare = spare_columns(table, [])
    return spare if len(spare) == 1 else []
