"""Numbers and lists as engineers type them: `-Inf`, `pi/4` and `[1 0.1; 0 0.95]`."""

import math
import operator
import re
from collections.abc import Callable
from typing import Any

from safe_rlmpc_ros.problem.equations.expressions import (
    FUNCTIONS,
    ExpressionError,
    parse_expression,
)

_INFINITY = re.compile(r"([-+]?)\s*(?:\.?inf|infinity|∞)", re.IGNORECASE)
_LEADING_ZERO = re.compile(r"(?<![\w.])(?<![eE][-+])0\d")
_OPERATIONS: dict[str, Callable[..., float]] = {
    **{name: getattr(math, name) for name in FUNCTIONS if hasattr(math, name)},
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": math.pow,
    "negate": operator.neg,
    "number": float,
    "abs": abs,
    "min": min,
    "max": max,
    "sign": lambda x: float((x > 0) - (x < 0)),
}
# A space separates two entries unless an operator binds them. As in MATLAB, `1 -2` is two.
_BETWEEN_ENTRIES = re.compile(r"(?<=[^-+*/^\s])\s+(?=[^-+*/^\s]|[-+]\S)")


def constant(text: str) -> float:
    """Return the value of an infinity, or of an expression without names.

    Raises:
        ExpressionError: With the cause.
    """
    text = text.strip().replace("−", "-").replace("π", "pi")
    infinity = _INFINITY.fullmatch(text)
    if infinity:
        return -math.inf if infinity[1] == "-" else math.inf
    if _LEADING_ZERO.search(text):
        raise ExpressionError("a number does not begin with 0 and another digit")
    try:
        return float(parse_expression(text, ["pi"]).evaluate({"pi": math.pi}, _OPERATIONS))
    except ExpressionError:
        raise
    except (ArithmeticError, ValueError):
        raise ExpressionError("it has no finite value") from None


def as_lists(value: Any) -> Any:
    """Return MATLAB's row as a list, and its matrix as a list of rows. All else stays as it is.

    YAML has cut such a text at its commas, so the pieces are first joined again.

    Raises:
        ExpressionError: If a comma could separate entries, or mark decimals.
    """
    bracketed = re.fullmatch(r"\s*\[([^\[\]]*)\]\s*", value) if isinstance(value, str) else None
    if bracketed:
        pieces: Any = [bracketed[1]]
    elif isinstance(value, (list, tuple)) and any(map(_has_several, value)):
        pieces = value
    else:
        return value
    if not all(piece is None or isinstance(piece, (str, int, float)) for piece in pieces):
        return value
    text = ",".join("null" if piece is None else str(piece) for piece in pieces)
    rows = [_entries(row) for row in text.split(";") if row.strip(", ")]
    return rows[0] if len(rows) == 1 else rows


def _has_several(piece: Any) -> bool:
    """Say whether what YAML took for one entry is several in MATLAB's notation."""
    return isinstance(piece, str) and (";" in piece or len(_split(piece, _BETWEEN_ENTRIES)) > 1)


def _entries(row: str) -> list[Any]:
    groups = [_split(part, _BETWEEN_ENTRIES) for part in _split(row.strip(", "), re.compile(","))]
    if len(groups) > 1 and any(len(group) > 1 for group in groups):
        raise ExpressionError(
            f"{row.strip()[:40]!r} has both commas and spaces between its entries. Use one or the "
            "other. Decimals are written with a point, not a comma"
        )
    return [_entry(entry) for group in groups for entry in group]


def _entry(text: str) -> Any:
    if re.fullmatch(r"[-+]?((0|[1-9]\d*)(\.\d*)?|\.\d+)([eE][-+]?\d+)?", text):
        return int(text) if text.lstrip("+-").isdecimal() and len(text) < 19 else float(text)
    return None if text in ("null", "~") else text


def _split(text: str, separator: re.Pattern[str]) -> list[str]:
    """Cut at each separator that is outside round brackets."""
    text = text.strip()
    parts = []
    start = 0
    depth = 0
    seen = 0
    for found in separator.finditer(text):
        depth += text.count("(", seen, found.start()) - text.count(")", seen, found.start())
        seen = found.start()
        if not depth:
            parts.append(text[start : found.start()].strip())
            start = found.end()
    return [*parts, text[start:].strip()]
