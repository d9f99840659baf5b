"""What a header's cell says: a name, which may end a path, and perhaps a unit."""

import re
import unicodedata
from collections.abc import Sequence
from enum import IntEnum

_SPELLINGS = {
    "s": "s sec secs second seconds",
    "ms": "ms msec msecs millis millisecond milliseconds",
    "us": "us μs usec usecs micros microsecond microseconds",
    "ns": "ns nsec nsecs nanos nanosec nanosecond nanoseconds",
    "min": "min mins minute minutes",
    "h": "h hr hrs hour hours",
}
_TIME_UNITS = {word: unit for unit, words in _SPELLINGS.items() for word in words.split()}
_ANY_TIME_UNIT = "|".join(_TIME_UNITS)
_BRACKETED = re.compile(r"(.+?)\s*[(\[]\s*([^()\[\]]*[^()\[\]\d\s][^()\[\]]*?)\s*[)\]]")
_TIME = re.compile(rf"time(?:(?:_in_|_?/?_?)({_ANY_TIME_UNIT}))?")
_OTHER_TIME = re.compile(
    r"(?:t(?![a-zμ])|tout|(?:time_?)?stamp|date_?time|elapsed(?:_time)?|(?:sim|ros|unix)_?time)"
    rf"(?:(?:_in_|_?/?_?)({_ANY_TIME_UNIT}))?|(secs?|seconds|millis(?:econds)?|micros|minutes|hours)"
)
_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[°%].*|-|[kmcμu]?(?:m|g|N|N\W?m|V|A|W|Hz|Pa|rad|K)(?:/s\S?\d?)?|deg\S*|rpm"
)


class TimeRank(IntEnum):
    """How plainly a header names the time. The plainest comes first."""

    TIME = 0  # `time`, perhaps with a unit
    SYNONYM = 1  # another word for it, such as `t` or `stamp`
    END_OF_PATH = 2  # one of those at the end of a path


def folded(name: str) -> str:
    """Return a name without what people vary: letter case, spaces, and a guarding apostrophe."""
    return "_".join(unicodedata.normalize("NFKC", name).lstrip("'").casefold().split())


def split_unit(cell: str) -> tuple[str, str]:
    """Return `speed` and `m/s` for `speed (m/s)`. The 0 of `data[0]` is no unit."""
    found = _BRACKETED.fullmatch(unicodedata.normalize("NFKC", cell))
    return (found[1], found[2]) if found else (cell, "")


def tails(cell: str) -> list[str]:
    """Return `position`, `slider_position` and so on for `/joints/slider/position [m]`."""
    parts = [part for part in re.split(r"[/.]", folded(split_unit(cell)[0])) if part]
    return ["_".join(parts[-count:]) for count in range(1, len(parts) + 1)]


def last_part(cell: str) -> str:
    """Return `position` for `/joints/slider/position [m]`, or '' for an empty cell."""
    return next(iter(tails(cell)), "")


def matches(header: Sequence[str], name: str) -> list[int]:
    """Return the columns that are `named` so, or else those `ending_in` the name."""
    return named(header, name) or ending_in(header, name)


def named(header: Sequence[str], name: str) -> list[int]:
    """Return the columns that fit `name` best: as it is, in any case, or with a unit."""
    wanted = folded(name)
    for fits in (
        # A leading apostrophe keeps a name such as =x from being run as a formula.
        lambda cell: cell in (name, f"'{name}"),
        lambda cell: folded(cell) == wanted,
        lambda cell: split_unit(cell)[0] == name,
        lambda cell: folded(split_unit(cell)[0]) == wanted,
    ):
        found = [index for index, cell in enumerate(header) if fits(cell)]
        if found:
            return found
    return []


def ending_in(header: Sequence[str], name: str) -> list[int]:
    """Return the columns whose header is a path that ends in `name`."""
    wanted = re.sub(r"[/.]", "_", folded(name))
    return [index for index, cell in enumerate(header) if wanted in tails(cell)]


def time_rank(cell: str) -> TimeRank | None:
    """Return how plainly a header names the time, or None if it does not."""
    name = _bare(cell)
    if _TIME.fullmatch(name):
        return TimeRank.TIME
    if _OTHER_TIME.fullmatch(name):
        return TimeRank.SYNONYM
    last = last_part(cell)
    if _TIME.fullmatch(last) or _OTHER_TIME.fullmatch(last):
        return TimeRank.END_OF_PATH
    return None


def unit_in_name(cell: str) -> str:
    """Return the unit as a time column's header spells it, as in `t [ms]` or `millis`, or ''."""
    unit = split_unit(cell)[1]
    if unit:
        return unit
    for name in (_bare(cell), last_part(cell)):
        found = _TIME.fullmatch(name) or _OTHER_TIME.fullmatch(name)
        if found:
            return "".join(filter(None, found.groups()))
    return ""


def time_unit(text: str) -> str | None:
    """Return `ms` for `[msec]`, and `None` for what is no unit of time."""
    return _TIME_UNITS.get(folded(text).strip("()[]._"))


def are_units(cells: Sequence[str]) -> bool:
    """Say whether most of a row's cells are common units."""
    given = [unicodedata.normalize("NFKC", cell) for cell in cells if cell]
    return 2 * sum(bool(time_unit(cell) or _UNIT.fullmatch(cell)) for cell in given) > len(given)


def _bare(cell: str) -> str:
    return folded(split_unit(cell)[0]).strip("_%")
