"""One cell of text to a number. Dates and times of day become seconds."""

import math
import re
from datetime import datetime, timezone

from safe_rlmpc_ros.logs.streams import UNUSABLE

_NOT_NUMBERS = {"na", "n/a", "#n/a", "null", "none", "-", "#num!", "#div/0!", "#value!"}
_DATE = re.compile(r"(\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d)([.,]\d+)?(Z|[-+]\d\d:\d\d)?")
_TIME_OF_DAY = re.compile(r"(\d{1,6}):([0-5]\d):([0-5]\d(?:[.,]\d+)?)")


def is_number(cell: str) -> bool:
    """Return whether a cell holds a finite number or a moment, with either decimal mark."""
    value = value_of(cell)
    return value is not None and math.isfinite(value)


def is_moment(cell: str) -> bool:
    """Return whether a cell holds a date or a time of day, which needs no unit."""
    text = _plain(cell)
    return bool(_DATE.fullmatch(text) or _TIME_OF_DAY.fullmatch(text))


def value_of(cell: str) -> float | None:
    """Return NaN for an empty cell, `UNUSABLE` for one such as `nan`, and `None` for text."""
    text = _plain(cell)
    if not text:
        return math.nan
    if text.lower() in _NOT_NUMBERS:
        return UNUSABLE
    try:
        date = _DATE.fullmatch(text)
        if date:
            moment = datetime.fromisoformat(date[1] + (date[3] or "").replace("Z", ""))
            seconds = moment.replace(tzinfo=moment.tzinfo or timezone.utc).timestamp()
            return seconds + float((date[2] or "0").replace(",", "."))
        time = _TIME_OF_DAY.fullmatch(text)
        if time:
            return 3600 * int(time[1]) + 60 * int(time[2]) + float(time[3].replace(",", "."))
        # Python would read 1_0 as ten.
        value = float(text.replace(",", ".").replace("_", "?"))
    except ValueError:
        return None
    return value if math.isfinite(value) else UNUSABLE


def _plain(cell: str) -> str:
    """Remove a spreadsheet's guarding apostrophe, and replace the typographic minus sign."""
    return cell.strip().lstrip("'").replace("−", "-")
